"""Blurred pictures as cameras and microscopes spoil them, with PSFs as people measure them."""

import io
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from scipy import ndimage, signal

from pnpd_torch.learning.random_psfs import FAMILIES, random_psf
from pnpd_torch.restore.features import psf_features
from pnpd_torch.restore.statistics import standard_features
from training.scenes import Scenes


class Example(NamedTuple):
    """Pictures are standardised as `deblur` does it, and the levels are the `Estimator`'s goal."""

    observed: torch.Tensor
    sharp: torch.Tensor
    psf: torch.Tensor
    scale: torch.Tensor
    picture_features: torch.Tensor
    psf_features: torch.Tensor
    levels: torch.Tensor


def psf_size(rng: np.random.Generator, largest: int) -> int:
    """An odd size from 3 on; half of them lie between 11 and 31."""
    low, high = (11, 31) if rng.random() < 0.4 else (2.5, largest + 1)
    return int(np.exp(rng.uniform(np.log(low), np.log(high)))) // 2 * 2 + 1


def mismeasure(psf: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A PSF that is uneven, softer and a little wider or narrower than `psf`."""
    amount = np.exp(rng.uniform(np.log(0.25), np.log(1.5)))
    zoom, centre = 1 + amount * rng.normal(0, 0.035), len(psf) // 2
    wrong = ndimage.affine_transform(psf, [zoom, zoom], centre * (1 - zoom), mode="grid-constant")
    wrong = ndimage.gaussian_filter(wrong.clip(0), 0.25 + amount * rng.uniform(0, 0.2))
    uneven = ndimage.gaussian_filter(rng.normal(size=psf.shape), rng.uniform(0, 1.5))
    wrong *= np.exp(amount * 0.15 * uneven / uneven.std())
    wrong += amount * rng.uniform(0, 0.08) * rng.exponential(size=psf.shape) / psf.size
    return (wrong / wrong.sum()).astype(np.float32)


def record(blurred: np.ndarray, sigma: float, rng: np.random.Generator) -> np.ndarray:
    """Add noise, at times a sensor's or a demosaicked one, and often store in 8 bits or as JPEG."""
    noise, kind = rng.normal(size=blurred.shape), rng.random()
    if kind < 0.1:
        noise *= np.sqrt(0.1 + 0.9 * blurred.clip(0) / max(blurred.mean(), 1e-3))
    elif kind < 0.2:
        noise = ndimage.gaussian_filter(noise, rng.uniform(0.35, 0.7))
        noise /= noise.std()
    noisy, storage = blurred + sigma * noise, rng.random()
    if storage < 0.35:
        return noisy
    stored = np.round(noisy.clip(0, 1) * 255).astype(np.uint8)
    if storage > 0.92:
        file = io.BytesIO()
        Image.fromarray(stored).save(file, "JPEG", quality=int(rng.integers(60, 97)))
        stored = np.asarray(Image.open(file))
    return stored / 255


def example(scenes: Scenes, size: int, extent: int, rng: np.random.Generator) -> Example:
    """A size² picture, blurred by a PSF of extent² pixels."""
    if extent <= 7 and rng.random() < 0.2:
        psf = np.pad(np.ones((1, 1), np.float32), extent // 2)
        clean = rng.random() < 0.6
    else:
        psf = random_psf(rng.choice(FAMILIES, p=(0.2, 0.17, 0.18, 0.45)), extent, rng).numpy()
        clean = rng.random() < 0.07
    low, high = (0.006, 0.07) if rng.random() < 0.5 else (0.0007, 0.14)
    sigma = 0.0 if clean else np.exp(rng.uniform(np.log(low), np.log(high)))

    # An error in the PSF matters only where the noise does not hide it.
    exact = psf.max() == 1 or rng.random() > (0.6 if 0 < sigma < 0.005 else 0.15)
    true = psf if exact else mismeasure(psf, rng)
    if rng.random() < 0.3:
        psf, true = true, psf
    scene = scenes.crop(size + extent - 1, rng)
    if rng.random() < 0.05:
        scene = scene * np.float32(rng.uniform(1.1, 1.6))  # highlights that the sensor clips
    blurred = signal.fftconvolve(scene, true, mode="valid").clip(0, 1)
    assumed = signal.fftconvolve(scene, psf, mode="valid")
    observed = record(blurred, sigma, rng).astype(np.float32)
    sharp = scene[extent // 2 :, extent // 2 :][:size, :size]

    tensors = [torch.from_numpy(array)[None] for array in (observed, sharp.copy(), psf)]
    features, offset, scale = standard_features(tensors[0][None], tensors[2][None])
    gradient = np.hypot(np.diff(sharp, axis=0)[:, 1:], np.diff(sharp, axis=1)[1:])
    noise, misfit, rms = (
        np.sqrt(np.mean(a**2)) for a in (observed - blurred, assumed - blurred, gradient)
    )
    levels = np.array([noise, misfit, gradient.mean(), rms]) / scale + (1e-4, 5e-3, 1e-3, 1e-3)
    return Example(
        (tensors[0] - offset) / scale,
        (tensors[1] - offset) / scale,
        tensors[2],
        torch.tensor(scale),
        features,
        psf_features(tensors[2][None]),
        torch.tensor(np.log(levels), dtype=torch.float32),
    )


def batch(examples: list[Example]) -> Example:
    return Example(*map(torch.stack, zip(*examples, strict=True)))
