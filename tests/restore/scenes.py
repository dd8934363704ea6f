"""Small blurred scenes whose truth is known."""

import numpy as np
from scipy import signal

from pnpd_torch import gaussian_psf

GAUSSIAN = gaussian_psf(1.2, size=7).double().numpy()
# Asymmetric and of even height, so that a flip, a transposition or a shift shows.
STREAK = np.array([[0, 0, 1, 3, 2], [0, 2, 4, 1, 0], [1, 3, 2, 0, 0], [2, 1, 0, 0, 0]]) / 22


def boxes(shape, seed=0):
    """Overlapping boxes with levels from 0.1 to 0.9."""
    rng = np.random.default_rng(seed)
    scene = np.full(shape, 0.5)
    for _ in range(8 + scene.size // 150):
        corner, sides = rng.integers(-4, shape), rng.integers(5, 20, len(shape))
        box = tuple(slice(max(a, 0), a + side) for a, side in zip(corner, sides, strict=True))
        scene[box] = rng.uniform(0.1, 0.9)
    return scene


def photograph(shape, psf=STREAK, noise=0.01, seed=0):
    """The truth and a blurred, noisy view of it, both windows on a larger scene."""
    scene = boxes([size + extent - 1 for size, extent in zip(shape, psf.shape, strict=True)], seed)
    starts = [(extent - 1) - extent // 2 for extent in psf.shape]
    truth = scene[tuple(slice(a, a + size) for a, size in zip(starts, shape, strict=True))]
    grain = np.random.default_rng(seed + 1).normal(0, noise, shape)
    return truth, signal.fftconvolve(scene, psf, "valid") + grain


def colour_photograph(shape, psf=STREAK):
    truth, observed = zip(*(photograph(shape, psf, seed=n) for n in range(3)), strict=True)
    return np.stack(truth, -1), np.stack(observed, -1)


def psnr(image, truth):
    return -10 * np.log10(np.mean((np.asarray(image, float) - truth) ** 2))
