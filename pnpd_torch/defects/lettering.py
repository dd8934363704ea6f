"""Captions that were smoothed, outlined or compressed: lines of strokes with steep sides."""

import numpy as np
import scipy  # loads a submodule at first use, which keeps the command's start short
from numpy.typing import NDArray

from pnpd_torch.defects.noise import Noise
from pnpd_torch.defects.planes import Planes

# A stroke's side takes this share of the range around it in one step; a smoothed one, the second.
_STEEP, _SMOOTHED = 0.62, 0.42
# Lettering is meant to be read, so it stands out by this share of the picture's range.
_LEGIBLE = 0.15
_LEAST_STEPS = 60
_HEIGHTS = range(5, 65)
_WORD_GAP = 17
# A line of text is this many times as wide as high, and a row crosses so many sides of strokes.
_ASPECT, _CROSSINGS = 2, 5


def _steps(planes: Planes, kinks: NDArray, noise: Noise, axis: int) -> tuple[NDArray, ...]:
    """Of the steps beside the kinks: the pixels before them, and which are steep and legible."""
    step = planes.steps[axis]
    before = np.concatenate([kinks, kinks - step])
    first, second = planes.along(before, step, (0, 1))
    rise = np.abs(second - first)
    before = np.unique(before[rise > noise.least_step(np.minimum(first, second))])
    profiles = planes.along(before, step, range(-3, 5))
    rise = np.abs(profiles[4] - profiles[3])
    share = rise / (np.fmax.reduce(profiles) - np.fmin.reduce(profiles))
    chosen = (share > _SMOOTHED) & (rise > _LEGIBLE / 1.5 * noise.span)
    return before[chosen], ((share > _STEEP) & (rise > _LEGIBLE * noise.span))[chosen]


def _is_text(tops: NDArray, sides: NDArray) -> bool:
    """Of the steps down and across, in the box around them."""
    height, width = sides.shape
    if height not in _HEIGHTS or width < _ASPECT * height:
        return False
    if sides.sum() < max(_CROSSINGS * height, _LEAST_STEPS / 2) or tops.sum() < sides.sum() / 5:
        return False
    # Letters fill the line's height all along it, unlike a string of lamps.
    cells = np.array_split(tops | sides, width // height, axis=1)
    return bool(np.median([cell.any(axis=1).mean() for cell in cells]) >= 0.6)


def find_lettering(
    planes: Planes, kinks: NDArray, noise: Noise
) -> list[tuple[tuple[int, slice, slice], NDArray, NDArray]]:
    """For each line of text: its box in the planes, and there the mask of it and of its steps."""
    if len(kinks) < _LEAST_STEPS:
        return []
    steps = [_steps(planes, kinks, noise, axis) for axis in (0, 1)]
    counts = [
        np.bincount(planes.locate(before[steep])[0], minlength=len(planes.values))
        for before, steep in steps
    ]
    lines = []
    for plane in np.flatnonzero((counts[0] >= _LEAST_STEPS / 10) & (counts[1] >= _LEAST_STEPS / 2)):
        # 1 where a step is smoothed, and 2 where it is steep.
        maps = np.zeros((2, *planes.values.shape[1:]), np.uint8)
        for axis, (before, steep) in enumerate(steps):
            where, row, column = planes.locate(before)
            maps[axis, row[where == plane], column[where == plane]] = 1 + steep[where == plane]
        for box in _boxes(maps[1] == 2):
            if _is_text(*(maps[:, *box] == 2)):
                lines.append(_line(int(plane), maps, box))
    return lines


def _boxes(sides: NDArray) -> list[tuple[slice, slice]]:
    """Around the groups of upright strokes that stand side by side."""
    upright = sides.copy()
    upright[1:] &= sides[:-1]
    groups = scipy.ndimage.label(scipy.ndimage.maximum_filter(upright, (3, _WORD_GAP)))[0]
    sizes = np.bincount(groups[sides])
    boxes = scipy.ndimage.find_objects(groups * sides)
    return [boxes[n] for n in np.flatnonzero(sizes[1:] >= _LEAST_STEPS / 2)]


def _line(
    plane: int, maps: NDArray, box: tuple[slice, slice]
) -> tuple[tuple[int, slice, slice], NDArray, NDArray]:
    height = box[0].stop - box[0].start
    rows, columns = (
        slice(max(part.start - extra, 0), part.stop + extra)
        for part, extra in zip(box, (3 + height // 4, 2 * height), strict=True)
    )
    steps = maps[:, rows, columns].max(axis=0)
    # Above and below the letters, the gentler steps are mostly the picture's or JPEG's.
    distance = np.abs(np.arange(len(steps)) + rows.start - (box[0].start + box[0].stop - 2) / 2)
    steps[(distance > height / 2 + 1)[:, None] & (steps == 1)] = 0
    # A step lies between a pixel and the next. The pixels beyond both hold JPEG's ringing.
    covered = scipy.ndimage.maximum_filter(steps > 0, 4)
    return (plane, rows, columns), scipy.ndimage.binary_fill_holes(covered), steps == 2
