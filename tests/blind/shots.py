"""Small photographs under known blurs. The network was trained on none of their scenes."""

import numpy as np
from scipy import signal
from skimage import data

from pnpd_torch import motion_psf
from pnpd_torch.learning.random_psfs import random_psf

SCENE = data.camera()[60:290, 140:370] / 255
SHAKE = random_psf("shake", 15, np.random.default_rng(3)).double().numpy()
STREAK = motion_psf(11, 30).double().numpy()


def shot(psf, scene=SCENE, noise=0.005):
    """The truth, and its blurred and noisy view."""
    psf, rim = np.asarray(psf), len(psf) // 2
    blurred = signal.fftconvolve(scene, psf, "valid")
    grain = np.random.default_rng(0).normal(0, noise, blurred.shape)
    return scene[rim:-rim, rim:-rim], (blurred + grain).clip(0, 1)


def aligned_psnr(image, truth):
    """At the best shift of up to three pixels."""
    shifts = [(down, across) for down in range(-3, 4) for across in range(-3, 4)]
    errors = [(np.roll(image, shift, (0, 1)) - truth)[10:-10, 10:-10] for shift in shifts]
    return -10 * np.log10(min(np.mean(error**2) for error in errors))
