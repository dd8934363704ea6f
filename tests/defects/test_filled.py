"""A sensor's defects are found, among stars too."""

import numpy as np
import pytest
from scipy import ndimage

from pnpd_torch import motion_psf
from tests.defects.scenes import PSF, SHAPE, photograph, search, stars

SPECKS = np.random.default_rng(1).random(SHAPE) < 1e-3


def ray(start, end):
    mask = np.zeros(SHAPE, bool)
    mask[tuple(np.linspace(start, end, 60).round().astype(int).T)] = True
    return mask


@pytest.mark.parametrize("psf", [PSF, None], ids=["psf", "no psf"])
@pytest.mark.parametrize("change", [-4000, 1500])
def test_dead_and_hot_pixels_are_found_among_stars(change, psf):
    kept, filled = search(stars(1.5, 20) + 4000 + change * SPECKS, psf)
    assert filled[SPECKS].mean() > 0.9
    assert not (filled & ~SPECKS).any()
    assert not kept.any()


def test_a_dead_pixel_is_found_in_an_empty_sky():
    frame = stars(1.5, 0, sky=6000)
    frame[70, 90] = 0
    assert np.array_equal(search(frame)[1], frame == 0)


@pytest.mark.parametrize("psf", [PSF, motion_psf(9, 0).numpy(), motion_psf(9, 45).numpy()])
def test_stuck_pixels_are_found_in_a_photograph(psf):
    clean = photograph(psf=psf)
    stuck = np.where(clean > 127, 0, 255)
    filled = search(np.where(SPECKS, stuck, clean), psf)[1]
    assert filled[SPECKS].mean() > 0.9
    assert not (filled & ~SPECKS).any()


def test_cosmic_rays_are_found_in_any_direction():
    rays = ray((20, 20), (20, 32)) | ray((50, 60), (58, 68)) | ray((90, 30), (110, 37))
    rays |= ndimage.binary_dilation(ray((130, 100), (130, 110)), np.ones((2, 1)))
    charge = np.random.default_rng(2).uniform(1000, 2000, SHAPE)
    assert np.array_equal(search(stars(1.5, 20) + rays * charge)[1], rays)


def test_a_dead_cluster_is_filled():
    frame = stars(1.5, 20) + 4000
    frame[70:73, 90:93] = 0
    kept, filled = search(frame)
    assert np.array_equal(filled, frame == 0)
    assert not kept.any()


@pytest.mark.parametrize("line", [np.s_[:, 77], np.s_[:, 77:79], np.s_[33], np.s_[64:, 120]])
@pytest.mark.parametrize("change", [-40_000, 80], ids=["dead", "four deviations warm"])
def test_a_bad_column_is_filled(line, change):
    frame, bad = stars(1.5, 20, sky=400) + 3000, np.zeros(SHAPE, bool)
    bad[line] = True
    kept, filled = search((frame + change * bad).clip(0))
    assert filled[bad].mean() > 0.97
    assert (filled & ~bad).sum() <= 16
    assert not kept.any()
