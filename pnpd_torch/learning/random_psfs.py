"""Random PSFs to train on."""

import numpy as np
import torch
from torch import Tensor

from pnpd_torch.operators.psfs import disk_psf, gaussian_psf, motion_psf
from pnpd_torch.validation import check_choice, check_count

FAMILIES = ("gaussian", "disk", "motion", "shake")

_STEPS = 400


def _shake(size: int, rng: np.random.Generator) -> np.ndarray:
    """The trace of a smooth random path whose speed varies, drawn with a slightly soft pen."""
    harmonics = np.arange(1, 13)[:, None]
    amplitudes = rng.normal(size=(2, 12, 1)) / harmonics ** rng.uniform(1.2, 2.2)
    phases = np.pi * harmonics * np.linspace(0, 1, _STEPS) + rng.uniform(0, 7, (2, 12, 1))
    path = (amplitudes * np.cos(phases)).sum(axis=1)
    path -= (path.max(axis=1, keepdims=True) + path.min(axis=1, keepdims=True)) / 2
    path *= max(size / 2 - 1.5, 0.7) / np.abs(path).max()
    offsets = np.arange(size) - size // 2
    pen = np.exp(-(((offsets - path[..., None]) / rng.uniform(0.35, 0.75)) ** 2) / 2)
    pen /= pen.sum(axis=2, keepdims=True)
    return pen[0].T @ pen[1] / _STEPS


def random_psf(family: str, size: int, rng: np.random.Generator) -> Tensor:
    """A PSF of one of the `FAMILIES` that about fills size × size pixels and sums to 1."""
    check_choice("family", family, FAMILIES)
    reach = max((check_count("size", size) - 1) // 2, 0.1) * rng.uniform(0.75, 1)
    if family == "gaussian":
        return gaussian_psf(reach / 3 + 0.15, size)
    if family == "disk":
        return disk_psf(reach, size)
    if family == "motion":
        return motion_psf(2 * reach + 1, rng.uniform(0, 180), size)
    return torch.from_numpy(_shake(size, rng)).to(torch.get_default_dtype())
