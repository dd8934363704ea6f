"""`psf_from_points`: the average of the stars or beads that show the PSF and nothing else."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from pnpd_torch.operators.psfs import for_each_axis
from pnpd_torch.psfs import stamps
from pnpd_torch.psfs.arrays import in_kind_of, real_array
from pnpd_torch.psfs.spots import Spots, around, find_spots, is_hot, scatter, typical_widths
from pnpd_torch.validation import check_count

_MOST_POINTS = 50
_KEPT = 0.998  # of the light, along each axis
_CONE = 20  # pixels, for the light that a widefield microscope throws out of focus
# In widths (FWHM) of a point.
_REACH, _ELBOW_ROOM, _NEIGHBOUR_RADIUS = 5.0, 2.5, 2.0
# As shares of a point's height.
_CROWDING, _MASKED, _ROUGH_GROUND = 0.05, 0.01, 0.08
_FAINTEST = 0.03  # of the brightest point in use
_LEAST_SIGNAL = 12  # times the noise
_ALIKE, _UNLIKE = 0.05, 0.25  # misfits


def psf_from_points(
    image: ArrayLike | Tensor,
    size: int | Sequence[int] | None = None,
    *,
    report: Callable[[str], object] | None = None,
) -> Any:
    """Measure the PSF on the stars or beads of a picture or a stack.

    Points that are clipped, crowded, cut by the edge or unlike the rest are left out. Up to 50 of
    the brightest others are freed of their background, aligned below a pixel and averaged.

    Args:
        image: one channel, as (h, w) or (d, h, w). NaN marks a pixel that was not observed.
        size: of the PSF in pixels, for all axes or for each. By default it ends where its light
            sinks into the noise, or at about 5 widths (FWHM) from the centre.
        report: called once, with a line that says how many points were used and left out.

    Returns:
        The PSF, centred, without negative values and of sum 1: a tensor if `image` is one, and
        otherwise a NumPy array.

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

    field = _Field(array)
    radii = np.ceil(_REACH * field.widths).astype(int)
    radii = np.maximum(radii, (0, _CONE, _CONE) if array.ndim == 3 else 0)
    radii = np.minimum(radii, np.array(array.shape) // 2)
    # A small size must not bring the point's own wings into the background.
    chosen, fluxes = field.choose(radii if sizes is None else np.maximum(radii, sizes // 2))
    psf = stamps.without_noise(stamps.average(chosen, fluxes), field.widths).astype(np.float64)
    middle = np.array(psf.shape) // 2
    if psf[tuple(middle)] <= 0:
        raise ValueError("the image's spots vanish in their background; give brighter points")
    if sizes is None:
        sizes = np.array([_extent(psf, axis) for axis in range(psf.ndim)])
        sizes[-2:] = np.minimum(sizes[-2:].max(), psf.shape[-2:])
    psf = psf[tuple(map(slice, middle - sizes // 2, middle - sizes // 2 + sizes))]
    if report is not None:
        left_out = f"; left out {field.reasons()}" * bool(field.left_out)
        doubt = ", too few to tell a point from a pair or a galaxy" * (len(chosen) < 3)
        report(f"used {len(chosen)} point{'s' * (len(chosen) > 1)}{doubt}{left_out}")
    return in_kind_of(image, psf / psf.sum())


def _extent(psf: NDArray, axis: int) -> int:
    """The odd size that holds nearly all of the light; a larger one only slows the restoring."""
    light = np.moveaxis(psf, axis, 0).reshape(psf.shape[axis], -1).sum(axis=1)
    within = np.bincount(np.abs(np.arange(len(light)) - len(light) // 2), light).cumsum()
    return 2 * int(np.searchsorted(within, _KEPT * within[-1])) + 1


def _is_clipped(values: NDArray) -> bool:
    """Whether the highest value is the detector's limit, which noise would not hit thrice."""
    top = values.max()
    is_full_scale = top >= 255 and math.log2(float(top) + 1).is_integer()
    # Without noise, a point between pixels has up to eight equal ones, and points may be equal.
    is_noisy = scatter(np.diff(values[: 10**6].astype(np.float64))) > 1e-6 * abs(float(top))
    return bool(is_full_scale or (is_noisy and np.count_nonzero(values == top) >= 3))


def _level(plane: NDArray) -> float:
    """The mean without the outliers. The median of a few photons would move in whole steps."""
    values = plane[~np.isnan(plane)]
    if values.size == 0:
        return 0.0
    for _ in range(8):
        values = values[np.abs(values - values.mean()) <= 3 * values.std() + 1e-7]
    return float(values.mean())


class _Field:
    """The spots of one picture, and the reasons for which some are left out."""

    def __init__(self, array: NDArray) -> None:
        self.left_out: Counter[str] = Counter()
        known = np.isfinite(array)
        values = array[known]
        if values.size == 0 or values.min() == values.max():
            raise ValueError("image is blank; give one of stars or beads")
        # From 0 at the sky to 1 at the top, so that float32 serves any offset and any scale.
        sky = float(np.median(values))
        span = float(values.max()) - sky or sky - float(values.min())
        self.image = ((array - sky) / span).astype(np.float32)
        self.image[~known] = np.nan
        glow = 0.0
        if array.ndim == 3:  # a cover slip glows in some planes only
            levels = np.array([_level(plane) for plane in self.image], np.float32)
            self.image -= levels[:, None, None]
            glow = levels.max()
        self.ceiling = 0.98 - glow if _is_clipped(values) else math.inf
        filled = self.image if known.all() else np.nan_to_num(self.image)
        widths = typical_widths(filled, self.ceiling)
        if widths is None or (3 * widths[-2:] > array.shape[-2:]).any():
            raise ValueError(
                "found no small bright points that stand out from the noise; give stars or beads "
                "on a dark ground" + ", with planes above and below their focus" * (array.ndim == 3)
            )
        self.widths: NDArray = widths
        self.spots: Spots = find_spots(filled, widths)

    def reasons(self) -> str:
        return ", ".join(f"{count} {reason}" for reason, count in self.left_out.most_common())

    def _fault(self, index: int) -> str | None:
        place, room = self.spots.places[index], np.ceil(self.widths).astype(int)
        core = self.image[around(place, room)]
        if core.shape != tuple(2 * room + 1) or np.isnan(core).any():
            return "at an edge"
        if is_hot(self.image, place):
            return "too sharp"
        if core.max() >= self.ceiling:
            return "clipped"
        return "crowded" if (self._neighbours(index, _CROWDING)[1] < _ELBOW_ROOM).any() else None

    def _neighbours(self, index: int, share: float) -> tuple[NDArray, NDArray]:
        """The offsets of the spots above `share` of its height, and their distances in widths."""
        matters = self.spots.heights > share * self.spots.heights[index]
        matters[index] = False
        offsets = self.spots.places[matters] - self.spots.places[index]
        return offsets, np.linalg.norm(offsets / self.widths, axis=1)

    def _stamp(self, index: int, radii: NDArray) -> NDArray | None:
        """Without the neighbours and the background; None if that is too rough to be taken off."""
        place = self.spots.places[index]
        stamp = stamps.cut_out(self.image, place, radii)
        middle = np.array(stamp.shape) // 2
        # Out of focus, a bead's own rings are brighter than a faint neighbour.
        offsets, apart = self._neighbours(index, _MASKED if stamp.ndim == 2 else _CROWDING)
        offsets = offsets[apart >= _ELBOW_ROOM]  # a faint one that is nearer may be its own ring
        own = stamps.from_middle(stamp.shape, self.widths)
        for offset in offsets[(np.abs(offsets) < middle + 2 * self.widths).all(axis=1)]:
            other = stamps.distances(stamp.shape, middle + offset, self.widths)
            stamp[other < np.minimum(own, _NEIGHBOUR_RADIUS)] = np.nan
        ground = stamps.outskirts(stamp.shape, self.widths) & ~np.isnan(stamp)
        if not ground.any():
            return None
        stamp -= np.median(stamp[ground])
        height = np.nanmean(stamp[own <= 0.5])
        if stamps.roughness(stamp, own >= _NEIGHBOUR_RADIUS) >= _ROUGH_GROUND * height:
            return None
        return stamps.centred(stamp, self.widths)

    def choose(self, radii: NDArray) -> tuple[NDArray, NDArray]:
        """The stamps to average, scaled to flux 1, and their fluxes."""
        chosen: list[NDArray] = []
        least = _LEAST_SIGNAL * self.spots.noise
        for index, height in enumerate(self.spots.heights):
            if height < least or len(chosen) == _MOST_POINTS:
                self.left_out["fainter"] = len(self.spots.heights) - index
                break
            fault = self._fault(index)
            if fault is None and (stamp := self._stamp(index, radii)) is not None:
                chosen.append(stamp)
                least = max(least, _FAINTEST * height)
            else:
                self.left_out[fault or "crowded"] += 1
        if not chosen:
            raise ValueError(
                f"found no point to use ({self.reasons() or 'all are too faint'}); give a picture "
                "of separate stars or beads that are bright but not clipped"
            )
        stack = np.stack(chosen)
        misfits = stamps.misfits(stack, self.widths)
        if np.median(misfits) > _UNLIKE:
            raise ValueError(
                f"the image's {len(stack)} brightest spots differ in shape, so they are no points; "
                "give one of stars or beads, or crop it to some of them"
            )
        alike = misfits <= max(_ALIKE, 2.5 * np.median(misfits))
        self.left_out += Counter({"of another shape": int(np.count_nonzero(~alike))})
        core = stamps.from_middle(stack.shape[1:], self.widths) <= 0.75
        fluxes = np.nansum(stack[alike][:, core], axis=1)
        return stack[alike] / fluxes.reshape(-1, *[1] * self.image.ndim), fluxes
