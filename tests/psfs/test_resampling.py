import numpy as np
import pytest
import torch
from scipy.special import erf

from pnpd_torch import gaussian_psf, resample_psf


def gaussian_in_pixels(sigma, size):
    edges = (np.arange(size + 1) - size // 2 - 0.5) / (sigma * 2**0.5)
    profile = np.diff(erf(edges))
    return np.outer(profile, profile) / profile.sum() ** 2


@pytest.mark.parametrize(("factor", "size"), [(4, 64), (3, 45), (1.3, 21), (0.5, 13)])
def test_the_light_goes_to_the_pixels_that_it_falls_on(factor, size):
    sigma = 1.5 / min(factor, 1)
    psf = resample_psf(gaussian_in_pixels(sigma * factor, size), factor)
    assert psf.min() >= 0
    np.testing.assert_allclose(psf, gaussian_in_pixels(sigma, len(psf)), atol=0.01 * psf.max())


def test_planes_are_picked_and_not_summed_and_a_tensor_stays_one():
    psf = resample_psf(gaussian_psf((3, 1, 1)), (3, 1, 1))
    torch.testing.assert_close(psf, gaussian_psf((1, 1, 1)))


@pytest.mark.parametrize(
    ("psf", "factor", "message"),
    [(np.eye(5), 0, "above 0"), (np.eye(5), 1e-6, "too large"), (np.zeros((5, 5)), 2, "sum to")],
)
def test_a_bad_argument_is_named(psf, factor, message):
    with pytest.raises(ValueError, match=message):
        resample_psf(psf, factor)
