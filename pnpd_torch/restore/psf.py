"""The user's PSF, made ready for the solvers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from pnpd_torch.masks import split_mask
from pnpd_torch.operators.field import PlacedField, PSFField, place_field
from pnpd_torch.psfs.cropping import crop_psf
from pnpd_torch.restore.arrays import check_array, is_lazy, to_numpy

# A sum this far below that of the absolute values is a zero with rounding errors.
_LEAST_SUM = 1e-6


def prepare_psf(value: Any) -> NDArray:
    """The PSF as (1, 1|C, *spatial) in float64, with each channel's sum 1 and no empty border."""
    value, hidden = split_mask(value.compute() if is_lazy(value) else value)
    psf = to_numpy(check_array("psf", value)).astype(np.float64)
    psf = psf if hidden is None else np.where(hidden, 0, psf)
    if not 2 <= psf.ndim <= 5 or (psf.ndim > 3 and psf.shape[0] != 1):
        raise ValueError(
            f"psf has shape {psf.shape}; give (h, w) or (d, h, w), or with one for each channel "
            "(1, C, h, w) or (1, C, d, h, w)"
        )
    if count := np.count_nonzero(~np.isfinite(psf)):
        raise ValueError(f"psf holds {count} NaN or infinite values; replace them with 0")
    psf = psf[None, None] if psf.ndim < 4 else psf
    spatial = tuple(range(2, psf.ndim))
    where = " in a channel" if psf.shape[1] > 1 else ""
    peak = np.abs(psf).max(spatial, keepdims=True)
    if not peak.all():
        raise ValueError(f"psf is all zero{where}; give one that holds light")
    psf = _crop(psf / peak)
    total = psf.sum(spatial, keepdims=True)
    if (total <= _LEAST_SUM * np.abs(psf).sum(spatial, keepdims=True)).any():
        raise ValueError(
            f"psf sums to zero or less{where}, so it cannot be scaled to sum 1; give the picture "
            "of a bright point on black"
        )
    return np.ascontiguousarray(psf / total)


def fit_psf(psf: NDArray, shape: Sequence[int], periodic: bool, has_channels: bool) -> NDArray:
    """What matters of a prepared PSF to a picture of this shape, which may be smaller."""
    try:
        fitted = crop_psf(psf, shape, periodic=periodic)
    except ValueError as error:
        hint = ", or see that channel_axis names the axis of the channels" * has_channels
        raise ValueError(f"{error}{hint}") from None
    return psf if fitted.shape == psf.shape else prepare_psf(fitted)


def prepare_field(
    field: PSFField, shape: Sequence[int], periodic: bool
) -> tuple[NDArray, PlacedField | None]:
    """The mean of its PSFs, and the field with each prepared and fitted, unless they are equal.

    `shape` is the picture's, (C, *spatial).
    """
    placed = place_field(field, shape, "image")
    placed = placed.map(lambda psfs: psfs.detach().cpu().double()).normalised()
    prepared = prepare_psf(placed.listed.flatten(1, 2))
    listed = torch.from_numpy(fit_psf(prepared, shape[1:], periodic, has_channels=False))
    placed = placed.map(lambda psfs: listed.reshape(*psfs.shape[: listed.ndim], *listed.shape[2:]))
    return placed.mean().numpy(), None if placed.is_uniform() else placed


def typical_psfs(psf: NDArray, field: PlacedField | None) -> NDArray:
    """For figures that average over the channels, or take the worst of them."""
    return psf if field is None else field.sample().numpy()


def _crop(psf: NDArray) -> NDArray:
    """The smallest part that holds all the light of a PSF with peak 1, and has the same centre."""
    lit = np.nonzero((np.abs(psf) > np.finfo(psf.dtype).eps).any(axis=(0, 1)))
    window = []
    for places, whole in zip(lit, psf.shape[2:], strict=True):
        centre = whole // 2
        size = max(2 * (centre - places.min()), 2 * (places.max() - centre) + 1)
        window.append(slice(centre - size // 2, centre - size // 2 + size))
    return psf[:, :, *window]
