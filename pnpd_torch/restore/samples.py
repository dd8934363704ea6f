"""The parts of a picture from which its noise and scale are estimated."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch

from pnpd_torch.defects.search import find
from pnpd_torch.defects.survey import Survey
from pnpd_torch.masks import either
from pnpd_torch.restore.source import Source
from pnpd_torch.restore.tiles import Window

# More pixels than this cost time and no longer improve the estimates.
_PIXELS = 2**20
_PSF_WIDTHS = 3
_LEAST_SIDE = 256


class Sample(NamedTuple):
    """A (C, *spatial) part of a picture, and where it lies."""

    source: Source
    window: Window

    @property
    def is_flat(self) -> bool:
        return bool(torch.eq(*self.source.read()[0].aminmax()))

    def without_defects(self, survey: Survey | None, shape: Sequence[int]) -> Source:
        """With those pixels missing that the blur never touched; itself if there are none."""
        if survey is None:
            return self.source
        values, missing = self.source.read()
        if (defects := either(*find(values, missing, survey, self.window, shape))) is None:
            return self.source
        return Source(values, either(missing, defects).numpy(force=True))


def sample_windows(shape: Sequence[int], psf_shape: Sequence[int]) -> list[list[slice]]:
    """For each axis, the windows of a grid of equal samples that is spread over the picture.

    They depend on the two shapes alone, so whole, tiled and lazy runs see the same samples. For a
    series, `shape` begins with the axes of the stack.
    """
    if math.prod(shape) <= _PIXELS:
        return [[slice(0, size)] for size in shape]
    # A volume is measured in its planes, so thin samples serve, and spread further.
    sides = [1] * (len(shape) - 2) + [
        min(size, max(_LEAST_SIDE, _PSF_WIDTHS * extent))
        for size, extent in zip(shape[-2:], psf_shape[-2:], strict=True)
    ]
    counts = [1] * len(shape)
    while True:
        total = math.prod(counts) * math.prod(sides)
        roomy = [
            axis
            for axis, count in enumerate(counts)
            if (count + 1) * sides[axis] <= shape[axis] and total + total // count <= _PIXELS
        ]
        if not roomy:
            break
        counts[max(roomy, key=lambda axis: math.sqrt(shape[axis]) / counts[axis])] += 1
    return [_spread(*axis) for axis in zip(shape, sides, counts, strict=True)]


def _spread(size: int, side: int, count: int) -> list[slice]:
    starts = [((2 * n + 1) * size // count - side) // 2 for n in range(count)]
    return [slice(start, start + side) for start in starts]
