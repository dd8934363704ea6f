"""The parts of a picture from which its noise and scale are estimated."""

import math
from collections.abc import Sequence

# More pixels than this cost time and no longer improve the estimates.
_PIXELS = 2**20
_PSF_WIDTHS = 3
# A volume's samples are narrower, or a single one would use up all the pixels.
_LEAST_SIDES = {2: (256, 256), 3: (32, 64, 64)}


def sample_windows(shape: Sequence[int], psf_shape: Sequence[int]) -> list[list[slice]]:
    """For each axis, the windows of a grid of equal samples that is spread over the picture.

    They depend on the two shapes alone, so whole, tiled and lazy runs see the same samples.
    """
    if math.prod(shape) <= _PIXELS:
        return [[slice(0, size)] for size in shape]
    sides = [
        min(size, max(least, _PSF_WIDTHS * extent))
        for size, extent, least in zip(shape, psf_shape, _LEAST_SIDES[len(shape)], strict=True)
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
        counts[max(roomy, key=lambda axis: shape[axis] / (counts[axis] * sides[axis]))] += 1
    return [_spread(*axis) for axis in zip(shape, sides, counts, strict=True)]


def _spread(size: int, side: int, count: int) -> list[slice]:
    # Starts at multiples of 8 keep the blocks of a JPEG in the same place in every sample.
    starts = [((2 * n + 1) * size // count - side) // 16 * 8 for n in range(count)]
    return [slice(start, start + side) for start in starts]
