import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data

from pnpd_torch import deblur, disk_psf, gaussian_psf
from pnpd_torch.blind.crispness import crispness
from tests.blind.shots import SCENE, SHAKE, STREAK, shot


def of(picture):
    return crispness(torch.from_numpy(picture).float()[None, None])


@pytest.mark.parametrize("noise", [0, 0.01, 0.08])
@pytest.mark.parametrize("psf", [SHAKE, STREAK, gaussian_psf(1.5)], ids=["shake", "line", "soft"])
def test_blur_leaves_no_crisp_edges_and_noise_adds_none(psf, noise):
    assert of(shot(psf, noise=noise)[1]) < 0.55 < 0.66 < of(SCENE)


def test_a_stamp_does_not_make_a_picture_crisp():
    picture = shot(SHAKE)[1]
    picture[-20:-10, 10:50] = np.repeat([0.1, 0.9] * 2, 10)
    assert of(picture) < 0.55


def test_a_sharp_subject_before_a_defocused_background_stays_as_it_is():
    picture = ndimage.convolve(data.camera() / 255, disk_psf(6).numpy())
    picture[60:290, 140:370] = SCENE
    np.testing.assert_array_equal(deblur(picture), picture)
