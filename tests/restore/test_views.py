"""Several views of one scene."""

import dask.array
import numpy as np
import pytest
import torch

from pnpd_torch import MultiView, deblur, gaussian_psf, motion_psf
from pnpd_torch.operators.convolution import convolve
from pnpd_torch.priors.views import Merger
from pnpd_torch.restore.views import merge_views
from tests.restore.scenes import boxes, psnr

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

STREAKS = torch.stack([motion_psf(9.0, angle, size=11) for angle in (0.0, 60.0, 120.0)]).double()
NEEDLES = torch.stack([gaussian_psf(s, 9) for s in ((2, 0.6, 0.6), (0.6, 0.6, 2))]).double()


def views_of(shape, psfs, noise):
    scene, margin = torch.from_numpy(boxes([n + 12 for n in shape])), (slice(6, -6),) * len(shape)
    views = MultiView(psfs)(scene)[:, *margin].numpy()
    grain = np.random.default_rng(0).normal(size=views.shape)
    return scene[margin].numpy(), views + np.reshape(noise, (-1, *[1] * len(shape))) * grain


TRUTH, VIEWS = views_of((48, 56), STREAKS, [0.01, 0.015, 0.02])


@pytest.mark.parametrize("psfs", [STREAKS, gaussian_psf(2.5, 31).expand(3, -1, -1)])
def test_the_merged_picture_has_its_psf_and_white_noise_of_the_stated_level(psfs):
    scene, noise = torch.from_numpy(boxes((64, 64)))[None, None], torch.tensor([1, 2, 3]) * 1e-2
    grain = noise[:, None, None] * torch.randn(3, 64, 64, generator=torch.manual_seed(0))
    merger = Merger(psfs.double()[None, None], noise.double(), (64, 64))
    rest = merger(MultiView(psfs)(scene) + grain, "periodic") - convolve(scene, merger.psf)
    assert float(rest.std()) == pytest.approx(merger.noise, rel=0.05)
    assert abs((rest * rest.roll(1, -1)).mean()) < 0.06 * rest.var()


@pytest.mark.parametrize(
    ("psfs", "truth", "views"),
    [(STREAKS, TRUTH, VIEWS), (NEEDLES, *views_of((16, 24, 24), NEEDLES, [0.01, 0.01]))],
    ids=["2D", "3D"],
)
def test_views_together_beat_the_mean_of_their_restorations(psfs, truth, views):
    apart = np.mean([deblur(*pair, prior="tv") for pair in zip(views, psfs, strict=True)], axis=0)
    assert psnr(deblur(views, psfs, prior="tv", view_axis=0), truth) > psnr(apart, truth) + 1


def test_views_of_photons_get_a_psf_without_negative_light():
    _, light = views_of((96, 96), STREAKS, [0.0] * 3)
    counts = np.random.default_rng(0).poisson(100 * light**3).astype(np.uint16)
    assert merge_views(counts, STREAKS, 0, None, None, None, {}).psf.min() == 0
    assert merge_views(VIEWS, STREAKS, 0, None, None, None, {}).psf.min() < 0


def test_a_noisy_view_counts_for_less_whether_its_noise_is_given_or_found():
    truth, views = views_of((48, 56), STREAKS, [0.01, 0.01, 0.2])
    found, given, equal = (
        psnr(deblur(views, STREAKS, prior="tv", view_axis=0, noise=noise), truth)
        for noise in (None, [0.01, 0.01, 0.2], 0.115)
    )
    assert min(found, given) > equal + 3


def test_the_axes_the_kind_and_the_dtype_are_the_users():
    colour = np.round(2e4 * np.stack([VIEWS, 1 - VIEWS], axis=-1)).astype(np.uint16)
    expected = deblur(colour, STREAKS, -1, "tv", view_axis=0)
    assert (expected.shape, expected.dtype) == ((48, 56, 2), np.uint16)
    assert psnr(expected[..., 0] / 2e4, TRUTH) > psnr(VIEWS[0], TRUTH) + 6
    moved = torch.from_numpy(colour.astype(np.int16)).permute(3, 1, 2, 0)
    np.testing.assert_allclose(
        deblur(moved, list(STREAKS), 0, "tv", view_axis=-1).permute(1, 2, 0), expected, atol=2
    )
    lazy = deblur(dask.array.from_array(colour[None], 30), STREAKS, -1, "tv", view_axis=1)
    np.testing.assert_allclose(lazy.compute()[0], expected, atol=2)


def test_tiles_of_the_merging_leave_no_seam():
    truth, views = views_of((40, 200), STREAKS, [0.01] * 3)
    whole, tiled = (
        merge_views(views, STREAKS, 0, None, None, None, {"memory": memory}).image
        for memory in (None, "3MiB")
    )
    assert 0 < np.abs(tiled - whole).max() < 0.01
    assert whole.shape == truth.shape


def test_what_one_view_lacks_is_taken_from_the_others():
    views = VIEWS.copy()
    views[0, 10:24, 10:24] = views[:, 40, 40] = np.nan
    restored = deblur(views, STREAKS, prior="tv", view_axis=0, missing="nan")
    without = deblur(VIEWS[1:], STREAKS[1:], prior="tv", view_axis=0)
    assert psnr(restored, TRUTH) > psnr(without, TRUTH) + 1
    masked = deblur(np.ma.masked_invalid(views), STREAKS, prior="tv", view_axis=0)
    np.testing.assert_allclose(masked, restored, atol=1e-6)


def test_views_of_unequal_brightness_get_a_warning():
    with pytest.warns(UserWarning, match="differ in brightness"):
        deblur(VIEWS * np.reshape([1, 1, 1.2], (3, 1, 1)), STREAKS, view_axis=0, lam=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"psf": None}, "psf must hold 3 PSFs"),
        ({"psf": STREAKS[0]}, r"psf must hold 3 PSFs.*\[11, 11\]"),
        ({"view_axis": 3}, "view_axis is 3"),
        ({"view_axis": 0.0}, "view_axis must be a whole number"),
        ({"channel_axis": -3}, "view_axis and channel_axis are both 0"),
        ({"noise": [0.1, 0.2]}, "one for each of 3 views"),
        ({"gain": 2}, "gain is for one exposure"),
        ({"image": VIEWS * np.inf}, "infinite"),
    ],
)
def test_what_does_not_fit_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        deblur(**{"image": VIEWS, "psf": STREAKS, "view_axis": 0} | options)
