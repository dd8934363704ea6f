"""Which of a picture's spots show the PSF and nothing else."""

import math
from collections import Counter
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from pnpd_torch.psfs import stamps
from pnpd_torch.psfs.spots import (
    Spots,
    around,
    find_spots,
    is_hot,
    scatter,
    typical_widths,
    wide_widths,
)

_MOST_POINTS = 50
_PARTS = 6  # along each axis, over which the points of a field are spread
# In widths (FWHM) of a point.
_ELBOW_ROOM, _NEIGHBOUR_RADIUS = 2.5, 2.0
# As shares of a point's height.
_CROWDING, _MASKED, _ROUGH_GROUND = 0.05, 0.01, 0.08
_FAINTEST = 0.03  # of the brightest point in use
_LEAST_SIGNAL = 12  # times the noise
_ALIKE, UNLIKE = 0.05, 0.25  # misfits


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


class Points:
    """The spots of one picture, and the reasons for which some are left out."""

    def __init__(self, array: NDArray, varying: bool = False) -> None:
        """If the PSF is `varying`, the room that a point needs is that of the wider ones."""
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
                "on a dark background"
                + ", with planes above and below their focus"
                * (array.ndim == 3)
            )
        self.spots: Spots = find_spots(filled, widths)
        self.widths: NDArray = widths
        if varying:
            clear = (n for n in self._spread_out() if self._fault(n) is None)
            places = self.spots.places[list(islice(clear, _MOST_POINTS))]
            self.widths = wide_widths(filled, places, widths)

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

    def _spread_out(self) -> list[int]:
        """The spots well above the noise: first the brightest of each part, and so on."""
        bright = np.count_nonzero(self.spots.heights >= _LEAST_SIGNAL * self.spots.noise)
        parts = self.spots.places[:bright] * _PARTS // self.image.shape
        earlier, ranks = Counter[tuple[int, ...]](), []
        for part in map(tuple, parts):
            ranks.append(earlier[part])
            earlier[part] += 1
        return np.argsort(ranks, kind="stable").tolist()

    def _usable(self, index: int, radii: NDArray) -> NDArray | None:
        """Its stamp; or None, and the reason is counted."""
        fault = self._fault(index)
        if fault is None and (stamp := self._stamp(index, radii)) is not None:
            return stamp
        self.left_out[fault or "crowded"] += 1
        return None

    def everywhere(self, radii: NDArray, most: int) -> tuple[NDArray, NDArray]:
        """Stamps of any shape from all over the picture, and their places."""
        chosen: dict[int, NDArray] = {}
        for index in self._spread_out():
            if len(chosen) < most and (stamp := self._usable(index, radii)) is not None:
                chosen[index] = stamp
        rest = len(self.spots.heights) - len(chosen) - self.left_out.total()
        self.left_out += Counter(fainter=rest)
        return np.array(list(chosen.values())), self.spots.places[list(chosen)]

    def choose(self, radii: NDArray) -> tuple[NDArray, NDArray]:
        """The stamps to average, scaled to flux 1, and their fluxes."""
        chosen: list[NDArray] = []
        least = _LEAST_SIGNAL * self.spots.noise
        for index, height in enumerate(self.spots.heights):
            if height < least or len(chosen) == _MOST_POINTS:
                self.left_out["fainter"] = len(self.spots.heights) - index
                break
            if (stamp := self._usable(index, radii)) is not None:
                chosen.append(stamp)
                least = max(least, _FAINTEST * height)
        if not chosen:
            raise ValueError(
                f"found no point to use ({self.reasons() or 'all are too faint'}); give a picture "
                "of separate stars or beads that are bright but not clipped"
            )
        stack = np.stack(chosen)
        misfits = stamps.misfits(stack, self.widths)
        if np.median(misfits) > UNLIKE:
            raise ValueError(
                f"the image's {len(stack)} brightest spots differ in shape, so they are not "
                "points; give one of stars or beads, or crop it to some of them"
            )
        alike = misfits <= max(_ALIKE, 2.5 * np.median(misfits))
        self.left_out += Counter({"of another shape": int(np.count_nonzero(~alike))})
        core = stamps.from_middle(stack.shape[1:], self.widths) <= 0.75
        fluxes = np.nansum(stack[alike][:, core], axis=1)
        return stack[alike] / fluxes.reshape(-1, *[1] * self.image.ndim), fluxes
