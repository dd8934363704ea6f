"""Cutting a picture into overlapping tiles that fit a memory budget."""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pnpd_torch.operators.frame import open_frame
from pnpd_torch.restore.memory import format_memory

# It keeps the images of a TV tile under 32 MiB. Past that, glibc maps fresh pages for each new one.
DEFAULT_MEMORY = 512 * 2**20
# Smaller tiles of a volume would be mostly overlap.
VOLUME_MEMORY = 2560 * 2**20

# The inverse is regularised as for a picture with little noise, and followed until this share of
# its energy is left. The prior carries an error a few pixels further.
_SHIFT = 3e-3
_TAIL = 1e-4
_PRIOR_REACH = 8
# With a multiple of this cut off each end, a tile's cells fall where the whole picture's do.
_PERIOD = 8


Window = tuple[slice, ...]
Grid = list[list[slice]]
"""Windows along each axis. A tile is one of each."""


class Footprint(NamedTuple):
    """What a method needs for a tile."""

    bytes_per_pixel: int
    """The working memory for each pixel of the solver's frame."""
    extents: tuple[int, ...]
    """By about this much the frame is larger than the tile. Mostly they are the PSF's."""
    margins: tuple[int, ...] | None
    """How far a tile's edge spoils its result. None if the picture wraps round, and is one tile."""
    aligned: bool = False
    """Whether it has a network, whose result depends on where the cells of its coarse grid fall."""

    def window(self, core: Window, shape: Sequence[int]) -> Window:
        """What is read in order to restore the `core` of a picture of this shape."""
        window, period = [], _PERIOD if self.aligned else 1
        for part, margin, size in zip(core, self.margins or shape, shape, strict=True):
            before, after = max(part.start - margin, 0), max(size - part.stop - margin, 0)
            window.append(slice(before - before % period, size - after + after % period))
        return tuple(window)


class Memory(NamedTuple):
    """Limits in bytes."""

    given: int | None = None
    """The user's. Without it, a default holds that gives way where it cannot be kept."""
    free: int | None = None
    """That of a GPU."""
    installed: float = math.inf
    """That of the computer."""

    @property
    def limit(self) -> float:
        return min((each for each in self[:2] if each is not None), default=math.inf)


def whole(shape: Sequence[int]) -> Window:
    return tuple(slice(0, size) for size in shape)


def sizes(window: Window) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in window)


def within(inner: Window, outer: Window) -> Window:
    """A window, counted from the start of another."""
    pairs = zip(inner, outer, strict=True)
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in pairs)


def widened(window: Window, shape: Sequence[int], by: Sequence[int]) -> Window:
    """By so many rows and columns at each end, within a picture of this shape. Never narrowed."""
    axes = zip(window[-2:], shape[-2:], (max(each, 0) for each in by), strict=True)
    return (
        *window[:-2],
        *(slice(max(a.start - n, 0), min(a.stop + n, size)) for a, size, n in axes),
    )


def least_memory(shape: Sequence[int], footprint: Footprint) -> int:
    """That of the smallest tile."""
    frame = (
        shape if footprint.margins is None else [min(a.options()) for a in _axes(shape, footprint)]
    )
    return footprint.bytes_per_pixel * math.prod(frame)


def check_memory(shape: Sequence[int], footprint: Footprint, memory: Memory, what: str) -> None:
    """Refuse a limit below the smallest tile. `what` is to run on it."""
    if memory.limit == math.inf or (least := least_memory(shape, footprint)) <= memory.limit:
        return
    cause = f"one tile of {what} with this psf; "
    if footprint.margins is None:
        cause = "boundary='periodic', which cannot work in tiles; use boundary='open', or "
    if memory.limit != memory.given:
        raise ValueError(
            f"device has {memory.free} bytes free, too few for {cause}use device='cpu'"
        )
    raise ValueError(
        f"memory is {memory.given} bytes, too little for {cause}give at least "
        f"memory='{format_memory(least)}'"
    )


def budget(shape: Sequence[int], footprint: Footprint, memory: Memory) -> float:
    """The most that a tile may take. The default grows until a tile keeps half of each side.

    It passes a volume's default only if no tile at all would fit.
    """
    if footprint.margins is None:
        return least_memory(shape, footprint)
    if memory.given is not None:
        return memory.limit
    roomy = math.prod(a.frame(a.count(2 * a.margin)) for a in _axes(shape, footprint))
    grown = max(
        min(footprint.bytes_per_pixel * roomy, VOLUME_MEMORY), least_memory(shape, footprint)
    )
    return min(max(DEFAULT_MEMORY if len(shape) == 2 else VOLUME_MEMORY, grown), memory.limit)


def excess(shape: Sequence[int], footprint: Footprint, memory: Memory) -> str:
    """A warning if a tile will take more than any default; or an error if none can fit."""
    if memory.limit < math.inf or (least := least_memory(shape, footprint)) <= VOLUME_MEMORY:
        return ""
    cause = f"one tile needs about {least / 2**30:.1f} GiB of memory with this psf"
    remedy = "crop the psf or the image" + ", or use boundary='open'" * (footprint.margins is None)
    if least > memory.installed:
        raise ValueError(f"{cause}, and the computer has {memory.installed / 2**30:.1f}; {remedy}")
    return f"{cause}; for less, {remedy}"


def cut(region: Window, shape: Sequence[int], footprint: Footprint, memory: Memory) -> Grid:
    """The cores of the tiles that restore a region with the least work, among those that fit."""
    if footprint.margins is None:
        return [[part] for part in region]
    window, grid = footprint._replace(aligned=False).window(region, shape), []
    seams = _seams(sizes(window), footprint, budget(shape, footprint, memory))
    for part, outer, places in zip(region, window, seams, strict=True):
        inside = [at for place in places if part.start < (at := outer.start + place) < part.stop]
        grid.append([slice(*ends) for ends in itertools.pairwise([part.start, *inside, part.stop])])
    return grid


@lru_cache(maxsize=64)  # the pictures of a stack mostly share their tiles
def _seams(shape: tuple[int, ...], footprint: Footprint, room: float) -> list[list[int]]:
    axes = _axes(shape, footprint)
    if footprint.bytes_per_pixel * math.prod(axis.frame(1) for axis in axes) <= room:
        return [[] for _ in axes]
    options = [axis.options() for axis in axes]
    frames = reduce(np.multiply.outer, [np.array(list(each), float) for each in options])
    counts = reduce(np.multiply.outer, [np.array(list(each.values())) for each in options])
    fits = frames <= max(room / footprint.bytes_per_pixel, frames.min())
    best = np.unravel_index(np.where(fits, frames * counts, np.inf).argmin(), fits.shape)
    return [a.seams(list(each.values())[n]) for a, each, n in zip(axes, options, best, strict=True)]


def margins(psf: NDArray) -> tuple[int, ...]:
    """How far the edge of a tile spoils its result, along each axis of a (1, 1|C, *spatial) PSF.

    That is about as far as the PSF's regularised inverse reaches: about a Gaussian's own
    width, but many widths of a disk or a streak, whose spectra have zeros.
    """
    reaches = []
    for axis, extent in enumerate(psf.shape[2:], start=2):
        profiles = np.moveaxis(psf[0], axis - 1, 1).reshape(psf.shape[1], extent, -1).sum(axis=2)
        length = 64 * extent
        centred = np.roll(np.pad(profiles, [(0, 0), (0, length - extent)]), -(extent // 2), axis=1)
        transfer = np.fft.rfft(centred)
        energy = np.fft.irfft(transfer.conj() / (np.abs(transfer) ** 2 + _SHIFT)) ** 2
        inwards = (energy + energy[:, ::-1])[:, length // 2 :].cumsum(axis=1)
        reach = int((inwards > _TAIL * inwards[:, -1:]).sum(axis=1).max())
        reaches.append(reach + extent // 2 + _PRIOR_REACH)
    return tuple(reaches)


class _Axis(NamedTuple):
    size: int
    extent: int
    margin: int

    def count(self, core: int) -> int:
        """The most tiles that each keep at least `core` pixels."""
        return max(1, (self.size - 2 * self.margin) // core)

    def width(self, count: int) -> int:
        return -(-(self.size + 2 * self.margin * (count - 1)) // count)

    def frame(self, count: int) -> int:
        return open_frame([self.width(count)], [self.extent])[0]

    @lru_cache(maxsize=64)  # noqa: B019 (an axis is three numbers)
    def options(self) -> dict[int, int]:
        """The fewest tiles for each size of frame."""
        return {self.frame(count): count for count in range(self.count(self.margin), 0, -1)}

    def seams(self, count: int) -> list[int]:
        width = self.width(count)
        starts = [(self.size - width) * n // max(count - 1, 1) for n in range(count)]
        return [(a + width + b) // 2 for a, b in itertools.pairwise(starts)]


def _axes(shape: Sequence[int], footprint: Footprint) -> list[_Axis]:
    return list(map(_Axis, shape, footprint.extents, footprint.margins or shape))
