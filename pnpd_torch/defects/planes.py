"""A channel's planes, laid out so that any pixel's neighbours are a fixed offset away."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

DIRECTIONS = (1, 0), (0, 1), (1, 1), (1, -1)
MARGIN = 8
# So many values stay in the cache, with their differences.
_STRIP = 2**15


class Planes:
    """A copy of (planes, H, W) values with NaN around each plane and at every pixel left out.

    A comparison with NaN is false, so such a pixel is evidence of nothing. An index is a position
    in `flat`.
    """

    def __init__(self, values: NDArray, missing: NDArray | None = None) -> None:
        count, height, width = values.shape
        shape = count, height + 2 * MARGIN, width + 2 * MARGIN
        self.padded = np.full(shape, np.nan, values.dtype)
        self.flat = self.padded.reshape(-1)
        self.values = self.padded[:, MARGIN:-MARGIN, MARGIN:-MARGIN]
        self.values[...] = values
        if missing is not None:
            self.values[missing] = np.nan
        self.steps = [down * shape[2] + right for down, right in DIRECTIONS]

    def along(self, indices: NDArray, step: int | NDArray, offsets: Sequence[int]) -> NDArray:
        """(offsets, indices): the values so many steps from each index."""
        return self.flat[np.asarray(offsets)[:, None] * step + indices]

    def square(self, radius: int) -> NDArray:
        """The offsets of a square's pixels from its centre."""
        span = np.arange(-radius, radius + 1)
        return (span[:, None] * self.steps[0] + span).ravel()

    def locate(self, indices: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The plane, row and column in `values`."""
        plane, row, column = np.unravel_index(indices, self.padded.shape)
        return plane, row - MARGIN, column - MARGIN

    def scattered(self, count: int) -> NDArray:
        """About `count` pixels, or all. They are drawn, since a grid could follow a pattern."""
        if self.values.size <= count:
            return np.flatnonzero(~np.isnan(self.flat))
        stride = len(self.flat) / count
        indices = ((np.arange(count) + np.random.default_rng(0).random(count)) * stride).astype(int)
        return indices[~np.isnan(self.flat[indices])]

    def bends(self, least: Callable[[NDArray], NDArray | float]) -> Iterator[tuple[NDArray, ...]]:
        """Strip by strip, the pixels whose second difference along an axis is large, with it.

        `least` gives the threshold for a strip's values.
        """
        flat, row = self.flat, self.steps[0]
        for start in range(row, len(flat) - row, _STRIP):
            stop = min(start + _STRIP, len(flat) - row)
            twice = 2 * flat[start:stop]
            down, right = (
                flat[start - step : stop - step] + flat[start + step : stop + step]
                for step in (row, 1)
            )
            for bend in down, right:
                np.abs(np.subtract(bend, twice, out=bend), out=bend)
            found = np.flatnonzero(np.fmax(down, right, out=down) > least(flat[start:stop]))
            if len(found):
                yield found + start, down[found]


def corners(planes: NDArray) -> NDArray:
    return planes[..., [0, 0, -1, -1], [0, -1, 0, -1]]


def quantile(values: NDArray, share: float) -> NDArray:
    """Along the last axis, without NaN. NumPy's own goes through the rows one by one."""
    ordered = np.sort(values, axis=-1)
    rank = (share * (np.count_nonzero(~np.isnan(ordered), axis=-1) - 1)).round().astype(int)
    return np.take_along_axis(ordered, rank[..., None], axis=-1)[..., 0]
