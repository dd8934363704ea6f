"""Cutting a picture into overlapping tiles that fit a memory budget."""

import itertools
import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pnpd_torch.operators.frame import open_frame
from pnpd_torch.restore.tiling.memory import format_memory

# It keeps the images of a TV tile under 32 MiB. Past that, glibc maps fresh pages for each new one.
DEFAULT_MEMORY = 512 * 2**20
# Smaller tiles of a volume would be mostly overlap.
VOLUME_MEMORY = 2560 * 2**20

# The inverse is regularised as for a picture with little noise, and followed until this share of
# its energy is left. The prior carries an error a few pixels further.
_SHIFT = 3e-3
_TAIL = 1e-4
_PRIOR_REACH = 8


class Span(NamedTuple):
    """A tile along one axis: what it reads, and the part of that whose result is kept."""

    window: slice
    core: slice

    @property
    def kept(self) -> slice:
        """The core, counted from the start of the window."""
        return slice(self.core.start - self.window.start, self.core.stop - self.window.start)


Tiling = list[list[Span]]
"""The spans along each axis. A tile is one span of each, and all tiles have one shape."""


def tiles_of(tiling: Tiling) -> list[tuple[Span, ...]]:
    return list(itertools.product(*tiling))


def untiled(shape: Sequence[int]) -> Tiling:
    return [[Span(slice(0, size), slice(0, size))] for size in shape]


def cut(
    shape: Sequence[int], psf: NDArray, bytes_per_pixel: int, memory: int | None, periodic: bool
) -> Tiling:
    """The tiling with the least work among those that fit `memory`.

    Without a `memory` of the user's, the default gives way where it cannot be kept.
    """
    extents = psf.shape[2:]
    whole = bytes_per_pixel * math.prod(shape if periodic else open_frame(shape, extents))
    budget = memory or (DEFAULT_MEMORY if len(shape) == 2 else VOLUME_MEMORY)
    if whole <= budget or (periodic and memory is None):
        return untiled(shape)
    if periodic:
        raise ValueError(
            f"boundary='periodic' cannot work in tiles, and memory is only {budget} bytes; "
            f"use boundary='open', or give at least memory='{format_memory(whole)}'"
        )

    axes = [_Axis(*axis) for axis in zip(shape, extents, margins(psf), strict=True)]
    if memory is None:
        roomy = math.prod(axis.frame(axis.count(2 * axis.margin)) for axis in axes)
        budget = max(budget, bytes_per_pixel * roomy)
    options = [axis.options() for axis in axes]
    frames = reduce(np.multiply.outer, [np.array(list(each), float) for each in options])
    counts = reduce(np.multiply.outer, [np.array(list(each.values())) for each in options])
    fits = bytes_per_pixel * frames <= budget
    if not fits.any():
        raise ValueError(
            f"memory is {budget} bytes, too little for one tile with a psf of {extents}; give at "
            f"least memory='{format_memory(bytes_per_pixel * frames.min())}'"
        )
    best = np.unravel_index(np.where(fits, frames * counts, np.inf).argmin(), fits.shape)
    chosen = [list(each.values())[index] for each, index in zip(options, best, strict=True)]
    return [axis.spans(count) for axis, count in zip(axes, chosen, strict=True)]


def margins(psf: NDArray) -> list[int]:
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
    return reaches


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

    def options(self) -> dict[int, int]:
        """The fewest tiles for each size of frame."""
        return {self.frame(count): count for count in range(self.count(self.margin), 0, -1)}

    def spans(self, count: int) -> list[Span]:
        width = self.width(count)
        starts = [(self.size - width) * n // max(count - 1, 1) for n in range(count)]
        cuts = [0, *((a + width + b) // 2 for a, b in itertools.pairwise(starts)), self.size]
        cores = itertools.starmap(slice, itertools.pairwise(cuts))
        return [Span(slice(a, a + width), core) for a, core in zip(starts, cores, strict=True)]
