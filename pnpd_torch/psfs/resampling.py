"""A PSF on pixels of another size."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.interpolate import CubicSpline
from torch import Tensor

from pnpd_torch.operators.psfs import for_each_axis
from pnpd_torch.psfs.arrays import in_kind_of, real_array
from pnpd_torch.validation import check_number

_MOST_VALUES = 2**27


def _rebinned(psf: NDArray, axis: int, factor: float) -> NDArray:
    """The light in each new pixel: the rise of the running sum between its edges."""
    size = psf.shape[axis]
    edges = np.arange(size + 1) - size // 2 - 0.5
    radius = math.ceil(-edges[0] / factor - 0.5)
    new_edges = (np.arange(-radius, radius + 2) - 0.5) * factor
    running = CubicSpline(edges, np.insert(psf.cumsum(axis), 0, 0, axis), axis)
    return np.diff(running(new_edges.clip(edges[0], edges[-1])), axis=axis)


def _refocused(psf: NDArray, factor: float) -> NDArray:
    """Planes have no thickness, so they are interpolated where pixels are summed."""
    if len(psf) == 1:
        return psf
    depths = np.arange(len(psf)) - len(psf) // 2
    radius = math.floor(-depths[0] / factor + 1e-9)
    new_depths = np.arange(-radius, radius + 1) * factor
    return np.nan_to_num(CubicSpline(depths, psf, extrapolate=False)(new_depths))


def resample_psf(psf: ArrayLike | Tensor, oversampling: float | Sequence[float]) -> Any:
    """Bring a PSF that was sampled on another grid to the picture's. It is centred and sums to 1.

    Args:
        psf: (h, w) or (d, h, w), centred at size // 2. An array gives an array, a tensor a tensor.
        oversampling: how many of its pixels span one of the picture, for all axes or for each.
            Below 1 its pixels are the larger ones.
    """
    values = real_array("psf", psf).astype(np.float64)
    factors = for_each_axis("oversampling", oversampling, values.ndim)
    factors = [check_number("oversampling", factor) for factor in factors]
    if not (np.isfinite(values).all() and values.sum() > 0):
        raise ValueError("psf must be finite and sum to more than 0; give a bright point on black")
    if values.size > _MOST_VALUES * math.prod(min(factor, 1) for factor in factors):
        raise ValueError(
            f"an oversampling of {min(factors):g} makes the PSF too large; give the picture's "
            "pixel size divided by the PSF's"
        )
    has_negatives = values.min() < 0
    for axis, factor in enumerate(factors, start=-values.ndim):
        if factor != 1:
            values = _refocused(values, factor) if axis == -3 else _rebinned(values, axis, factor)
    values = values if has_negatives else values.clip(min=0)  # a spline undershoots beside a peak
    if values.sum() <= 0:
        raise ValueError("the PSF's light lies between the picture's planes; centre it")
    return in_kind_of(psf, values / values.sum())
