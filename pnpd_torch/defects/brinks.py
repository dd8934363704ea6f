"""Which values are worth tracing: those that recur along a sudden step."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from pnpd_torch.defects.noise import Noise
from pnpd_torch.defects.planes import Planes

_MOST_VALUES = 4
_SETTLED = 0.2
# Brinks are counted in cells. A letter has some in one cell, and a wedge's edge crosses several.
_CELL, _IN_LETTER, _IN_CLUSTER = 16, 10, 4
_ACROSS, _CELLS_CROSSED = 8, 3
_CORNER = 4


class Brinks:
    """The kinks from which the picture drops or leaps, and then settles."""

    def __init__(self, planes: Planes, kinks: NDArray, noise: Noise) -> None:
        own = planes.flat[kinks]
        least = noise.least_step(own)
        hard, level, rippled = np.zeros((3, len(kinks)), bool)
        for step in (sign * step for step in planes.steps[:2] for sign in (1, -1)):
            drop = np.abs(planes.flat[kinks + 2 * step] - own)
            at = np.flatnonzero(drop > least)
            *behind, first, second, third = planes.along(kinks[at], step, (-3, -2, -1, 1, 2, 3))
            drop, slope = drop[at], np.fmax.reduce(np.abs(behind - own[at]), initial=0)
            hard[at] |= np.abs(second - first) < _SETTLED * drop
            soft = np.abs(third - second) < _SETTLED * drop
            level[at] |= soft & (slope == 0)
            rippled[at] |= soft & (slope < _SETTLED * drop)
        chosen = hard | rippled
        self._planes, self._noise, self._own = planes, noise, own[chosen]
        self._hard, self._level, self._rippled = hard[chosen], level[chosen], rippled[chosen]
        self._plane, row, column = planes.locate(kinks[chosen])
        self._places = np.stack([row, column], axis=1)
        self._cell = row // _CELL * planes.steps[0] + column // _CELL

    def _crosses_cells(self, chosen: NDArray) -> bool:
        counts = np.unique(self._cell[chosen], return_counts=True)[1]
        return bool(np.count_nonzero(counts >= _ACROSS) >= _CELLS_CROSSED)

    def exact_values(self) -> Iterator[tuple[int, float]]:
        """Planes, with the values that many brinks close together have in them."""
        exact = self._hard | self._level
        for plane in np.flatnonzero(np.bincount(self._plane[exact]) >= _IN_CLUSTER):
            here = exact & (self._plane == plane)
            values, counts = np.unique(self._own[here], return_counts=True)
            for n in np.argsort(-counts, kind="stable")[:_MOST_VALUES]:
                if counts[n] < _IN_CLUSTER:
                    break
                value, own = float(values[n]), here & (self._own == values[n])
                most = np.unique(self._cell[own & self._hard], return_counts=True)[1].max(initial=0)
                if (
                    most >= _IN_LETTER
                    or (most >= _IN_CLUSTER and not (self._planes.values[plane] < value).any())
                    or self._crosses_cells(own)
                ):
                    yield int(plane), value

    def corner_values(self) -> Iterator[tuple[int, float, NDArray]]:
        """Planes, the value of a flat corner, and the places of many brinks near that value."""
        enough = _ACROSS * _CELLS_CROSSED
        for plane in np.flatnonzero(np.bincount(self._plane[self._rippled]) >= enough):
            values, here = self._planes.values[plane], self._rippled & (self._plane == plane)
            ends, seen = (slice(_CORNER), slice(-_CORNER, None)), np.empty(0)
            for corner in (values[rows, columns] for rows in ends for columns in ends):
                value = float(np.sort(corner, axis=None)[corner.size // 2])
                near = self._noise.least_step(value)
                if np.mean(corner == value) < 0.3 or (np.abs(seen - value) < near).any():
                    continue
                own = here & (np.abs(self._own - value) < 1.5 * near)
                if self._crosses_cells(own):
                    seen = np.append(seen, value)
                    yield int(plane), value, self._places[own]
