"""`psf_from_points`: the PSF, or the field of PSFs, that a picture's stars or beads show."""

import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from pnpd_torch.operators.field import PSFField
from pnpd_torch.operators.psfs import for_each_axis
from pnpd_torch.psfs import stamps
from pnpd_torch.psfs.arrays import in_kind_of, real_array
from pnpd_torch.psfs.selection import UNLIKE, Points
from pnpd_torch.psfs.variation import FEWEST_POINTS, find_variation
from pnpd_torch.validation import check_count

_KEPT = 0.998  # of the light, along each axis
_CONE = 20  # pixels, for the light that a widefield microscope throws out of focus
_REACH = 5.0  # widths (FWHM) of a point
_MOST_FIELD_POINTS, _MOST_FIELD_VALUES = 400, 2**24


def psf_from_points(
    image: ArrayLike | Tensor,
    size: int | Sequence[int] | None = None,
    *,
    report: Callable[[str], object] | None = None,
    field: bool = False,
) -> Any:
    """Measure the PSF on the stars or beads of a picture or a stack.

    Points that are clipped, crowded, cut by the edge or unlike the rest are left out. Up to 50 of
    the brightest others are freed of their background, aligned below a pixel and averaged.

    Args:
        image: one channel, as (h, w) or (d, h, w). NaN marks a pixel that was not observed.
        size: of the PSF in pixels, for all axes or for each. By default it ends where its light
            sinks into the noise, or at about 5 widths (FWHM) from the centre.
        report: called once, with a line that says how many points were used and left out.
        field: fit a smooth `PSFField` to up to 400 points. The report says how well it predicts
            points that were held out. With too few points or no sign of variation the result is
            one PSF, and the report says so, or without one a warning.

    Returns:
        The PSF, centred, without negative values and of sum 1: a tensor if `image` is one, and
        otherwise a NumPy array. Or a `PSFField` of such PSFs.

    Raises:
        ValueError: if no point can be used.
    """
    array = real_array("image", image)
    if min(array.shape[-2:]) < 7 or len(array) < 3:
        raise ValueError(
            f"image has shape {array.shape}, too small to show a point; give one channel, as "
            "(h, w) or (d, h, w)"
        )
    sizes = None
    if size is not None:
        sizes = np.array([check_count("size", s) for s in for_each_axis("size", size, array.ndim)])
        if (sizes > 2 * np.array(array.shape)).any():
            raise ValueError(f"size {size} is far beyond the image {array.shape}; lower it")
    if report is not None and not callable(report):
        raise TypeError(f"report must be a function such as print, not {report!r}")

    psfs, line = _field(array, sizes) if field else (None, "")
    if psfs is not None:
        result = PSFField(in_kind_of(image, psfs))
    else:
        psf, used = _one_psf(array, sizes)
        if field and report is None:
            warnings.warn(line, stacklevel=2)
        result, line = in_kind_of(image, psf), f"{line}; {used}" if field else used
    if report is not None:
        report(line)
    return result


def _radii(points: Points, sizes: NDArray | None) -> NDArray:
    radii = np.ceil(_REACH * points.widths).astype(int)
    radii = np.maximum(radii, (0, _CONE, _CONE) if len(radii) == 3 else 0)
    radii = np.minimum(radii, np.array(points.image.shape) // 2)
    # A small size must not bring the point's own wings into the background.
    return radii if sizes is None else np.maximum(radii, sizes // 2)


def _extent(psf: NDArray, axis: int) -> int:
    """The odd size that holds nearly all of the light; a larger one only slows the restoring."""
    light = np.moveaxis(psf, axis, 0).reshape(psf.shape[axis], -1).sum(axis=1)
    within = np.bincount(np.abs(np.arange(len(light)) - len(light) // 2), light).cumsum()
    return 2 * int(np.searchsorted(within, _KEPT * within[-1])) + 1


def _finished(noisy: NDArray, widths: NDArray, sizes: NDArray | None) -> NDArray:
    """(count, *spatial) PSFs without their noise, cut to one size, and of sum 1."""
    psfs = np.array([stamps.without_noise(psf, widths) for psf in noisy], np.float64)
    shape, middle = psfs.shape[1:], np.array(psfs.shape[1:]) // 2
    if min(psf[tuple(middle)] for psf in psfs) <= 0:
        raise ValueError("the image's spots vanish in their background; give brighter points")
    if sizes is None:
        sizes = np.max([[_extent(psf, axis) for axis in range(psf.ndim)] for psf in psfs], axis=0)
        sizes[-2:] = np.minimum(sizes[-2:].max(), shape[-2:])
    psfs = psfs[:, *map(slice, middle - sizes // 2, middle - sizes // 2 + sizes)]
    return psfs / psfs.sum(tuple(range(1, psfs.ndim)), keepdims=True)


def _used(count: int, points: Points) -> str:
    doubt = ", too few to tell a point from a pair or a galaxy" * (count < 3)
    left_out = f"; left out {points.reasons()}" * bool(points.left_out)
    return f"used {count} point{'s' * (count > 1)}{doubt}{left_out}"


def _one_psf(array: NDArray, sizes: NDArray | None) -> tuple[NDArray, str]:
    points = Points(array)
    chosen, fluxes = points.choose(_radii(points, sizes))
    psf = _finished(stamps.average(chosen, fluxes)[None], points.widths, sizes)[0]
    return psf, _used(len(chosen), points)


def _field(array: NDArray, sizes: NDArray | None) -> tuple[NDArray | None, str]:
    """The PSFs at the nodes and the report; or None, and the reason."""
    points = Points(array, varying=True)
    radii = _radii(points, sizes)
    most = np.clip(_MOST_FIELD_VALUES // np.prod(2 * radii + 1), 40, _MOST_FIELD_POINTS)
    chosen, places = points.everywhere(radii, int(most))
    if len(chosen) < FEWEST_POINTS:
        return None, f"a field needs {FEWEST_POINTS} usable points, so this is one PSF"
    found = find_variation(chosen, places, array.shape, points.widths)
    if found.nodes is None or found.misfit > 2 * UNLIKE:
        return None, f"{found.used} points show no sign of variation, so this is one PSF"
    points.left_out += Counter({"of another shape": len(chosen) - found.used})
    grid = found.nodes.shape[: array.ndim]
    psfs = _finished(found.nodes.reshape(-1, *chosen.shape[1:]), points.widths, sizes)
    return psfs.reshape(*grid, *psfs.shape[1:]), (
        f"a field of {' x '.join(map(str, grid))} nodes misses held-out points by "
        f"{found.misfit:.1%}, and one PSF by {found.misfit_of_one:.1%}; "
        + _used(found.used, points)
    )
