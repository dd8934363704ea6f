"""The PSFs of instruments, and those PSFs as people measure or compute them."""

import numpy as np
from scipy import ndimage, special

from pnpd_torch import confocal_psf, widefield_psf
from training.lenses import true_psf
from training.photons.scenes import Shape, spread

SHAPES = {
    2: ((9, 9), (15, 15), (21, 21), (25, 25), (33, 33)),
    3: ((7, 9, 9), (11, 15, 15), (15, 15, 15), (21, 21, 21), (21, 31, 31), (31, 37, 37)),
}


def _normalised(psf: np.ndarray) -> np.ndarray:
    return (psf.clip(0) / psf.clip(0).sum()).astype(np.float32)


def _planar(side: int, rng: np.random.Generator) -> np.ndarray:
    kind, width = rng.random(), spread(rng, max(side / 12, 1.3), side / 3)  # at half maximum
    if kind < 0.12:
        return true_psf(side, rng)
    down, across = np.indices((side, side)) - side // 2
    angle, stretch = rng.uniform(0, np.pi), np.exp(rng.normal(0, 0.15) * (rng.random() < 0.5))
    turned = (down + 1j * across) * np.exp(1j * angle)
    radius = np.hypot(turned.real * stretch, turned.imag / stretch) / width + 1e-6
    if kind < 0.45:
        airy = (special.j1(3.23 * radius) / radius) ** 2
        return ndimage.gaussian_filter(airy, width * rng.uniform(0, 0.3) * (rng.random() < 0.4))
    if kind < 0.72:
        beta = rng.uniform(1.8, 5)
        return (1 + 4 * (2 ** (1 / beta) - 1) * radius**2) ** -beta
    return np.exp(-2.77 * radius**2)


def _spatial(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    kind = rng.random() * (0.5 if shape[1] > 21 else 1)
    if kind < 0.55:
        na, index = ((0.8, 1.0), (1.1, 1.33), (1.4, 1.515))[rng.integers(3)]
        across = 0.265 / na / spread(rng, 1.2, min(shape[1] / 3.5, 6))
        along = (
            0.46 / (index - (index**2 - na**2) ** 0.5) / spread(rng, 1.2, min(shape[0] / 2.5, 8))
        )
        make = widefield_psf if kind < 0.38 else confocal_psf
        return make(na, 520, index, (along, across, across), size=shape).numpy()
    depth, down, across = (np.indices(shape).T - np.array(shape) // 2).T
    waist, length = spread(rng, 0.7, shape[1] / 7), spread(rng, 0.8, shape[0] / 4)
    down = down + depth * rng.normal(0, 0.1) * (rng.random() < 0.3)
    if kind < 0.78:
        return np.exp(-(down**2 + across**2) / (2 * waist**2) - depth**2 / (2 * length**2))
    area = waist**2 * (1 + (depth / length) ** 2)  # a beam
    fading = (depth / (length * spread(rng, 1.2, 6))) ** 2
    return np.exp(-((down**2 + across**2) / area + fading) / 2) / area


def instrument_psf(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    psf = _normalised(_planar(shape[0], rng) if len(shape) == 2 else _spatial(shape, rng))
    if len(shape) == 3 and shape[0] > 15 and rng.random() < 0.5:
        # This stands for a widefield PSF's far cones, which hold most of its light.
        haze = _normalised(ndimage.gaussian_filter(psf, shape[1] * rng.uniform(0.15, 0.4)))
        psf = _normalised(psf + spread(rng, 0.3, 4) * haze)
    return psf


def measured(psf: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A little wider or narrower, widened by its bead, noisy, and with wrong wings."""
    amount, middle = spread(rng, 0.2, 1.3), np.array(psf.shape) // 2
    shrink = np.exp(amount * (rng.normal(0, 0.06) + rng.normal(0, 0.03, psf.ndim)))
    wrong = ndimage.affine_transform(psf, shrink, middle * (1 - shrink), order=2, mode="nearest")
    wrong = ndimage.gaussian_filter(wrong.clip(0), amount * rng.uniform(0, 0.5))
    wrong = wrong / wrong.max()
    if psf.ndim == 3:  # A mismatched index makes one cone brighter than the other.
        side = np.tanh((np.arange(len(psf)) - middle[0]) / 3)[:, None, None]
        wrong = wrong * np.exp(amount * rng.normal(0, 0.3) * side * (1 - wrong))
    if rng.random() < 0.6:
        deviation = amount * spread(rng, 0.002, 0.03) * (wrong + 0.003) ** 0.5
        wrong += deviation * rng.normal(size=psf.shape)
    return _normalised(wrong + amount * rng.normal(-0.001, 0.002) * (rng.random() < 0.5))
