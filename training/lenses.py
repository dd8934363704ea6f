"""Random blurs, and their PSFs as people measure or estimate them."""

import numpy as np
from scipy import ndimage

from pnpd_torch.learning.random_psfs import FAMILIES, random_psf

LARGEST = 101


def psf_size(rng: np.random.Generator) -> int:
    """An odd size from 3 to `LARGEST`; two in three lie between 11 and 31."""
    low, high = (11, 31) if rng.random() < 0.55 else (2.5, LARGEST + 1)
    return int(np.exp(rng.uniform(np.log(low), np.log(high)))) // 2 * 2 + 1


def _normalised(psf: np.ndarray) -> np.ndarray:
    return (psf / psf.sum()).astype(np.float32)


def _uneven(psf: np.ndarray, amount: float, grain: float, rng: np.random.Generator) -> np.ndarray:
    field = ndimage.gaussian_filter(rng.normal(size=psf.shape), grain)
    return psf * np.exp(amount * (field - field.mean()) / field.std())


def _zoomed(psf: np.ndarray, zoom: float) -> np.ndarray:
    """Wider by `zoom`, about its centroid."""
    offset = np.array(ndimage.center_of_mass(psf)) * (1 - 1 / zoom)
    return ndimage.affine_transform(psf, [1 / zoom] * 2, offset, mode="grid-constant").clip(0)


def true_psf(size: int, rng: np.random.Generator) -> np.ndarray:
    """A hand lingers and hurries, and a lens scatters a faint halo."""
    family = rng.choice(FAMILIES, p=(0.11, 0.11, 0.12, 0.66))
    psf = random_psf(family, size, rng).numpy()
    if family == "shake":
        psf = _normalised(_uneven(psf ** rng.uniform(1, 1.4), rng.uniform(0, 0.7), 2.5, rng))
        if rng.random() < 0.6:
            halo = _uneven(ndimage.gaussian_filter(psf, rng.uniform(0.8, 2.5)), 0.5, 0, rng)
            psf = psf + rng.uniform(0, 0.3) * halo
    return _normalised(psf)


def mismeasured(psf: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Uneven, softer, and a little wider or narrower than `psf`."""
    amount = np.exp(rng.uniform(np.log(0.25), np.log(1.5)))
    wrong = _zoomed(psf, 1 + amount * rng.normal(0, 0.035))
    wrong = ndimage.gaussian_filter(wrong, 0.25 + amount * rng.uniform(0, 0.2))
    wrong = _uneven(wrong, 0.15 * amount, rng.uniform(0, 1.5), rng)
    return _normalised(
        wrong + amount * rng.uniform(0, 0.08) * rng.exponential(size=psf.shape) / psf.size
    )


def estimated(psf: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """As a blind method delivers it: too wide, too smooth, and without its faint parts."""
    wrong = _zoomed(psf, 1 + abs(rng.normal(0, 0.03))) ** rng.uniform(0.75, 1)
    wrong = ndimage.gaussian_filter(wrong, rng.uniform(0.3, 0.85))
    wrong = _uneven(wrong, rng.uniform(0.05, 0.3), rng.uniform(0.5, 2), rng)
    return _normalised(wrong * (wrong > rng.uniform(0.01, 0.1) * wrong.max()))


def true_and_given(
    size: int, doubt: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The PSF that blurs, and the one that the user has, which differs with probability `doubt`."""
    psf = true_psf(size, rng)
    if rng.random() >= doubt:
        return psf, psf
    kind = rng.random()
    if kind < 0.55:
        return psf, estimated(psf, rng)
    if kind < 0.7:
        other = _normalised(_zoomed(psf, rng.uniform(0.86, 0.97)))
    else:
        other = mismeasured(psf, rng)
    return (psf, other) if rng.random() < 0.5 else (other, psf)
