import numpy as np
import pytest
from scipy import ndimage

from pnpd_torch import disk_psf, gaussian_psf
from pnpd_torch.psfs.cropping import crop_psf


def test_a_deep_psf_keeps_all_that_leads_from_one_plane_to_another():
    psf = gaussian_psf((5, 1, 1)).numpy()[None]
    np.testing.assert_array_equal(crop_psf(psf, (4, 9, 30)), psf[:, 17:24])
    assert crop_psf(psf, (41, 9, 9)) is psf


def test_a_black_margin_goes_without_any_light():
    np.testing.assert_array_equal(crop_psf(np.pad(np.eye(4), 3), (4, 4)), np.eye(4))


def test_wrapping_around_changes_no_periodic_blur():
    random = np.random.default_rng(0)
    image, psf = random.random((8, 9)), random.random((13, 12)) + np.pad([[9]], [(6, 6), (6, 5)])
    fitted = crop_psf(psf, image.shape, periodic=True)
    assert fitted.shape == image.shape
    np.testing.assert_allclose(*(ndimage.convolve(image, k, mode="wrap") for k in (fitted, psf)))


@pytest.mark.parametrize(
    ("psf", "shape"),
    [(disk_psf(12), (20, 40)), (gaussian_psf((1, 1, 1), 21).roll(6, 0), (5, 30, 30))],
)
def test_a_core_that_does_not_fit_is_refused(psf, shape):
    with pytest.raises(ValueError, match="even in its bright core"):
        crop_psf(psf.numpy(), shape)
