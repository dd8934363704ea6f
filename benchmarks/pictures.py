"""Blurring a scene as a camera does, and scoring what comes back."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import signal


def photograph(
    scene: NDArray, psf: ArrayLike, noise: float, rng: np.random.Generator
) -> tuple[NDArray, NDArray]:
    """The truth and its blurred, noisy view in 8-bit levels from 0 to 1. Channels come last.

    Both are windows on the scene, so light from outside the frame comes in. The PSF's size is odd.
    """
    psf = np.asarray(psf)
    kernel = psf.reshape(psf.shape + (1,) * (scene.ndim - psf.ndim))
    blurred = signal.fftconvolve(scene, kernel, "valid")
    stored = np.round(255 * (blurred + rng.normal(0, noise, blurred.shape)).clip(0, 1)) / 255
    window = tuple(slice(k // 2, n - k // 2) for n, k in zip(scene.shape, psf.shape, strict=False))
    return scene[window].astype(np.float32), stored.astype(np.float32)


def psnr(image: ArrayLike, truth: NDArray) -> float:
    """In dB, for intensities from 0 to 1, to which both are clipped."""
    error = np.asarray(image).clip(0, 1) - truth.clip(0, 1)
    return -10 * float(np.log10(np.mean(error**2, dtype=float) + 1e-12))
