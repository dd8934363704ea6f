import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from pnpd_torch import deblur
from tests.restore.scenes import STREAK, colour_photograph, photograph, psnr

TRUTH, COLOUR = colour_photograph((32, 40))
BLOB = STREAK * np.array([0.3, 0.5, 0.2])[:, None, None]


@pytest.mark.parametrize("kind", [np.asarray, torch.from_numpy])
@pytest.mark.parametrize("axis", [0, 1, -2, np.int64(2)])
def test_channels_may_lie_on_any_axis(axis, kind):
    result = deblur(kind(np.moveaxis(COLOUR, -1, axis)), STREAK, channel_axis=axis)
    assert_array_equal(np.moveaxis(np.asarray(result), axis, -1), deblur(COLOUR, STREAK, -1))


def test_each_plane_of_a_stack_is_restored_as_if_alone():
    planes = [10**n * photograph((24, 32), noise=0.01 * (n + 1), seed=n)[1] for n in range(4)]
    result = deblur(np.reshape(planes, (2, 2, 24, 32)), STREAK)
    assert_array_equal(result.reshape(4, 24, 32), [deblur(plane, STREAK) for plane in planes])


def test_channels_may_come_before_the_stack():
    film = np.stack([COLOUR, 50 * COLOUR[::-1]])
    result = deblur(np.moveaxis(film, -1, 0), STREAK, channel_axis=0)
    assert_array_equal(np.moveaxis(result, 0, -1), [deblur(frame, STREAK, -1) for frame in film])


def test_each_channel_may_have_its_own_psf():
    psfs = [STREAK, STREAK[::-1], STREAK[:, ::-1]]
    truth, observed = np.stack([photograph((32, 40), psf) for psf in psfs], -1)
    weighted = np.stack(psfs)[None] * np.array([1, 20, 0.1])[:, None, None]
    assert psnr(deblur(observed, weighted, -1), truth) > psnr(observed, truth) + 6


def test_a_volume_gains_from_its_3d_psf():
    # Like a microscope's, this PSF is longest along the depth.
    psf = np.einsum("i,j,k->ijk", [0.1, 0.3, 0.35, 0.2, 0.05], *[[0.1, 0.8, 0.1]] * 2)
    truth, observed = photograph((24, 16, 20), psf, noise=0.005)
    by_plane = psnr(deblur(observed, psf.sum(0), noise=0.005), truth)
    assert (
        psnr(deblur(observed, psf, noise=0.005), truth) > max(by_plane, psnr(observed, truth)) + 2
    )


def test_a_series_of_volumes_with_channels_goes_volume_by_volume():
    series = np.stack([photograph((6, 12, 14), BLOB, seed=n)[1] for n in range(4)])
    series = series.reshape(2, 2, 6, 12, 14).swapaxes(1, 2)
    result = deblur(series, np.stack([BLOB, BLOB])[None], channel_axis=2)
    assert_allclose(result[1], deblur(series[1], BLOB, channel_axis=1), atol=1e-4)


def test_spacing_follows_the_axes():
    observed = photograph((10, 12, 14), BLOB)[1]
    result = deblur(observed, BLOB, spacing=(3, 1, 1), lam=0.02, iterations=8)
    turned = deblur(observed.T, BLOB.T, spacing=(1, 1, 3), lam=0.02, iterations=8)
    assert_allclose(turned.T, result, atol=1e-9)
    assert np.abs(result - deblur(observed, BLOB, lam=0.02, iterations=8)).max() > 0.02
    assert np.abs(deblur(observed, BLOB, spacing=(3, 1, 1)) - deblur(observed, BLOB)).max() > 0.01


def test_a_stack_of_narrow_planes_is_possible_as_its_error_says():
    stack = COLOUR[:6, :, :]
    with pytest.raises(ValueError, match=r"image\[\.\.\., None\]"):
        deblur(stack, STREAK[:, 2:3])
    result = deblur(stack[..., None], STREAK[:, 2:3], channel_axis=-1)
    assert_array_equal(result[5, ..., 0], deblur(stack[5], STREAK[:, 2:3]))
