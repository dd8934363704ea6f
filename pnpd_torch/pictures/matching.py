"""Matching a PSF to the picture: the size of its pixels, and its extent."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

import pnpd_torch
from pnpd_torch.files.picture import Picture
from pnpd_torch.files.psfs.psf import Psf
from pnpd_torch.files.sampling import Sampling
from pnpd_torch.operators.nodes import on_larger_pixels
from pnpd_torch.psfs.cropping import crop_psf

_SAME_GRID = 0.01  # resampling costs more accuracy than this difference does
_MOST_OVERSAMPLING = 32


def _by_axis(values: Sequence[float], form: str = "") -> str:
    return " x ".join(format(value, form) for value in values)


def _is_placeholder(sampling: Sampling) -> bool:
    """Software that was never calibrated writes a pixel size of exactly 1."""
    return sampling.unit == "µm" and sampling.along("YX") == [1, 1]


def _from_headers(psf: Psf, picture: Picture, doubted: bool) -> list[float]:
    axes, own, wanted = psf.spatial_axes, psf.sampling, Sampling.of(picture)
    shared = own.steps.keys() & wanted.steps.keys() & set(axes) if own.unit == wanted.unit else ()
    if not shared:
        return [1.0 if axis == "Z" else psf.oversampling or 1.0 for axis in axes]
    ratios = [wanted.steps[axis] / own.steps[axis] if axis in shared else 1.0 for axis in axes]
    factors = [1.0 if abs(ratio - 1) <= _SAME_GRID else ratio for ratio in ratios]
    is_wild = max(*factors, 1 / min(factors)) > _MOST_OVERSAMPLING
    if set(factors) != {1} and (doubted or is_wild or any(map(_is_placeholder, (own, wanted)))):
        option = ",".join(f"{factor:.4g}" for factor in factors)
        warnings.warn(
            f"by their headers the PSF has pixels of {own.describe(axes)} and the picture of "
            f"{wanted.describe(axes)}; the PSF is taken as it is, but if they are right, give "
            f"--psf-oversampling {option}",
            stacklevel=2,
        )
        return [1.0] * len(axes)
    return factors


def resampled(
    psf: Psf,
    picture: Picture,
    oversampling: Sequence[float] | None,
    report: Callable[[str], None],
    *,
    doubt_headers: bool,
) -> Psf:
    """On the picture's grid: by the given `oversampling`, or else by the headers of both files."""
    axes = psf.spatial_axes
    if oversampling is None:
        factors = _from_headers(psf, picture, doubt_headers)
    elif len(oversampling) in (1, len(axes)):
        factors = [*oversampling] * (len(axes) // len(oversampling))
    else:
        raise ValueError(
            f"--psf-oversampling has {len(oversampling)} values, but the PSF has the axes {axes}; "
            "give one, or one for each"
        )
    if set(factors) == {1}:
        return psf
    psf = psf.relisted(np.stack([pnpd_torch.resample_psf(each, factors) for each in psf.listed]))
    reason = " by the headers" * (oversampling is None)
    report(f"the PSF is resampled for an oversampling of {_by_axis(factors, '.4g')}{reason}")
    if psf.grid is None or psf.grid.positions is None:
        return psf
    positions = on_larger_pixels(psf.grid.positions, factors)
    return replace(psf, grid=psf.grid._replace(positions=positions))


def doubt_the_grid(psf: Psf, picture: Picture) -> None:
    """Warn if a field was made for a frame of another size, since their offset is not known."""
    if psf.grid is None or psf.grid.positions is None:
        return
    for axis, places in zip(psf.spatial_axes, psf.grid.positions, strict=True):
        size, first, last = picture.length(axis), places[0], places[-1]
        # A grid may stop short of the edges, but by as much on both sides.
        if len(places) > 1 and not -0.02 * size - 1 <= size - 1 - last <= first + 0.02 * size + 1:
            warnings.warn(
                f"the field's nodes run from {first:g} to {last:g} along {axis}, and the picture "
                f"has {size} pixels; they are taken to count from its first, which is wrong for "
                "a crop that begins elsewhere",
                stacklevel=2,
            )
            return


def cropped(psf: Psf, picture: Picture, periodic: bool, report: Callable[[str], None]) -> Psf:
    shape = [picture.pixels.shape[picture.axes.index(axis)] for axis in psf.spatial_axes]
    values = crop_psf(psf.values, shape, periodic=periodic)
    if values.shape != psf.values.shape and not periodic:
        before, after = (_by_axis(each.shape[-len(shape) :]) for each in (psf.values, values))
        share = np.abs(values).sum() / np.abs(psf.values).sum()
        report(f"the PSF is cut from {before} to {after}, which hold {share:.1%} of its light")
    return replace(psf, values=values)
