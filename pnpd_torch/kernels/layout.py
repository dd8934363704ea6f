"""Where `passes` finds its numbers: the sizes of a frame and of its strips, and the FFT's tables.

With L lanes to a vector, an item is L complex numbers. The spectrum of a plane is (bands, rows) of
items, with the rows filled up to whole groups of 2L. Those of its strips follow it. A volume's
spectrum is kept with the depth as its last axis.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pnpd_torch.kernels import fourier
from pnpd_torch.kernels.lanes import VECTOR_BYTES

RUN = 1024 // (2 * VECTOR_BYTES)
"""So many items of each plane of a volume are fetched together, which the prefetcher can follow."""

# With so many planes each, workers take whole ones even if they cannot share them evenly.
_MANY_PLANES = 8


class Strip(NamedTuple):
    """Along one axis, `size` places of the frame that wrap round its end and hold its margin."""

    size: int
    start: int
    margin: range
    """Within the strip."""


class Shared(NamedTuple):
    """The start of a layout's `table`. The `Sizes` of the frame and of its strips follow it."""

    channels: Any
    depth: Any
    plane: Any
    """The numbers from one plane's spectrum to the next."""
    is_whole: Any
    """Whether a worker takes whole planes through all passes of a phase."""
    is_private: Any
    """Whether it then has one spectrum for all of them."""
    deep: Any
    deep_roots: Any
    sides: Any
    """Where in a plane's spectrum the groups of the side strip lie, once they are pixels again."""
    first_unseen: Any
    unseen: Any
    """The margin's rows in the end strip."""


class Sizes(NamedTuple):
    """Of the frame, or of a strip of it."""

    height: Any
    width: Any
    groups: Any
    bands: Any
    start: Any
    """In a plane's spectrum."""
    row_split: Any
    early_rows: Any
    late_rows: Any
    """Row y is the frame's row y + `early_rows` before the split, and y + `late_rows` from it."""
    column_split: Any
    early_columns: Any
    late_columns: Any
    places: Any
    across: Any
    across_roots: Any
    down: Any
    down_roots: Any
    """Where each part of the plans begins, in `table` or in `roots`."""


class Layout(NamedTuple):
    shared: Shared
    parts: tuple[Sizes, ...]
    table: NDArray
    roots: NDArray
    item: int
    """2L"""
    buffer: int
    """The numbers that a worker needs for itself."""


@lru_cache(maxsize=16)
def plans_for(first: int, second: int, dtype: np.dtype) -> tuple[NDArray, ...]:
    """Both plans, and for each band of the first axis the places of ± each frequency.

    The last band is filled up with a spare place.
    """
    lanes, places, half = VECTOR_BYTES // dtype.itemsize, fourier.places(first), first // 2 + 1
    pairs = np.full((-(-half // lanes) * lanes, 2), first, np.intp)
    pairs[:half] = places[np.outer(np.arange(half), [1, -1])]
    return *fourier.plan(first, dtype), *fourier.plan(second, dtype), pairs.reshape(-1, 2 * lanes)


def _axis(whole: int, strip: Strip | None, is_psf: bool) -> tuple[int, int, int, int]:
    """Its size and its split, and the two shifts. A PSF keeps its centre in the corner."""
    if strip is None:
        return whole, whole, 0, 0
    if is_psf:
        return strip.size, -(-strip.size // 2), 0, whole - strip.size
    return strip.size, whole - strip.start, strip.start, strip.start - whole


@lru_cache(maxsize=64)
def lay_out(
    shape: tuple[int, ...],
    dtype: np.dtype,
    workers: int,
    strips: tuple[Strip, Strip] | None,
    is_kept: bool = False,
    is_psf: bool = False,
) -> Layout:
    """`strips` are along the rows and the columns. A spectrum that `is_kept` is not private."""
    _, channels, *deep, height, width = shape
    depth, planes, item = math.prod(deep), math.prod(shape[:-2]), 2 * VECTOR_BYTES // dtype.itemsize
    cuts = [(None, None)] + ([(None, strips[1]), (strips[0], None)] if strips else [])
    head = np.empty(len(Shared._fields) + len(cuts) * len(Sizes._fields), np.intp)
    integers, roots = [head], list[NDArray]()

    def placed(array: NDArray) -> int:
        arrays = integers if array.dtype == np.intp else roots
        arrays.append(array.ravel())
        return sum(map(len, arrays[:-1]))

    parts, items = [], 0
    for ends, sides in cuts:
        (rows, *down), (columns, *across) = _axis(height, ends, is_psf), _axis(width, sides, is_psf)
        *plans, places = plans_for(columns, rows, dtype)
        groups, tables = -(-rows // item), map(placed, (places, *plans))
        parts.append(
            Sizes(rows, columns, groups, len(places), items * item, *down, *across, *tables)
        )
        items += len(places) * groups * item
    kept, unseen = items * item, strips[0].margin if strips else range(0)
    if strips:
        items += parts[1].groups * (parts[1].width + 1)
    if deep:  # planes that are an odd number of runs apart do not compete for the cache's sets
        items = (-(-items // RUN) | 1) * RUN
    is_whole = planes % workers == 0 or planes >= _MANY_PLANES * workers
    sharing = is_whole, is_whole and not (deep or is_kept)
    stages, twiddles = fourier.plan(depth, dtype)
    plan = placed(stages), placed(twiddles)
    shared = Shared(channels, depth, items * item, *sharing, *plan, kept, unseen.start, len(unseen))
    head[:] = [*shared, *(number for part in parts for number in part)]
    buffer = max(width + 1, RUN * (depth + 1) * bool(deep)) * item
    return Layout(
        shared, tuple(parts), np.concatenate(integers), np.concatenate(roots), item, buffer
    )
