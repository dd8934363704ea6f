"""What belongs to the scene is left alone, however much it looks like a defect."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from pnpd_torch import disk_psf, gaussian_psf, motion_psf
from tests.defects.scenes import (
    PSF,
    SHAPE,
    blurred,
    caption,
    finds_nothing,
    jpeg,
    photograph,
    scene,
    stars,
)

PSFS = [PSF, disk_psf(4).numpy(), motion_psf(11, 0).numpy(), motion_psf(13, 30).numpy()]
each_psf = pytest.mark.parametrize("psf", PSFS, ids=["Gaussian", "disk", "level", "slanted"])


def page(lines=8):
    rows = [caption(True, (15, 10 + 18 * n), "The quick brown fox") for n in range(lines)]
    return 1 - np.max(rows, axis=0)


@pytest.mark.parametrize("sigma", [0.45, 0.6, 1.5])
@pytest.mark.parametrize("widened", [1, 2, 4, None])
def test_stars(sigma, widened):
    psf = widened and gaussian_psf(sigma * widened).numpy()
    assert finds_nothing(stars(sigma, 150), psf)


@pytest.mark.parametrize("mean", [0.003, 0.3, 10])
@pytest.mark.parametrize("camera", ["counting", "amplified", "multiplying"])
def test_few_photons(mean, camera):
    rng = np.random.default_rng(0)
    counts = rng.poisson(2 * mean * blurred(scene()))
    frames = {
        "counting": counts,
        "amplified": 40 * counts + rng.normal(100, 2, SHAPE),
        "multiplying": rng.gamma(counts + 1e-9, 300) + rng.normal(500, 10, SHAPE),
    }
    assert finds_nothing(frames[camera].round())


@each_psf
def test_clipped_lamps_and_a_clipped_sky(psf):
    lit = scene() * 1.6 - 0.4
    lit[20::30, 15::45] += np.geomspace(5, 3000, 25).reshape(5, 5)
    picture = photograph(lit, psf)
    assert (picture == 0).mean() > 0.05
    assert (picture == 255).mean() > 0.005
    assert finds_nothing(picture, psf)
    assert finds_nothing(picture, None)


@each_psf
@pytest.mark.parametrize("noise", [0, 0.01])
def test_white_paper(psf, noise):
    picture = photograph(1.05 * page(), psf, noise)
    assert finds_nothing(picture, psf)
    assert finds_nothing(picture, None)


@each_psf
def test_shapes_and_points_without_noise(psf):
    sharp = np.zeros(SHAPE)
    sharp[40:100, 30:170], sharp[130, 20:180], sharp[15::50, 10::60] = 1, 2, 30
    assert finds_nothing(blurred(sharp, psf).round(9), psf)


@pytest.mark.parametrize("quality", [20, 60, 95])
def test_jpeg(quality):
    assert finds_nothing(jpeg(photograph(noise=0.03), quality))


def test_a_mosaic_of_colours():
    gains = np.tile([[0.5, 1], [1, 0.7]], np.divide(SHAPE, 2).astype(int))
    assert finds_nothing(photograph() * gains)


@pytest.mark.parametrize("psf", [None, gaussian_psf(3.0).numpy()], ids=["no psf", "too wide"])
def test_sharp_pictures(psf):
    rng = np.random.default_rng(0)
    code = np.pad(np.kron(rng.random((25, 25)) < 0.5, np.ones((5, 5))), 20, constant_values=1)
    scan = 0.8 * page() + rng.normal(0.1, 0.01, SHAPE)
    for picture in scene(), page(), page() > 0.5, scan, code, data.text() / 255:
        assert finds_nothing(np.round(255 * picture), psf)


def test_a_blurred_line_is_no_bad_column():
    sharp = scene().copy()
    sharp[:, 90] += 1
    assert finds_nothing(photograph(sharp))
    upright = ndimage.rotate(motion_psf(11, 0).numpy(), 90, order=0)
    assert finds_nothing(photograph(sharp, upright), upright)
