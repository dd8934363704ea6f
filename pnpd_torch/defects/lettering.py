"""Captions that were smoothed, outlined or compressed: lines of strokes with steep sides."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy  # loads a submodule at first use, which keeps the command's start short
from numpy.typing import NDArray

from pnpd_torch.defects.noise import Noise
from pnpd_torch.defects.planes import Planes

# A stroke's side takes this share of the range around it in one step; a smoothed one, the second.
_STEEP, _SMOOTHED = 0.62, 0.42
# Lettering is meant to be read, so it stands out by this share of the picture's range.
_LEGIBLE = 0.15
_LEAST_SIDES, _LOWEST = 30, 6
# Strokes are grouped on grids of these cells, across gaps of so many cells.
_CELLS, _GAP = (2, 5, 12), 7
# A row of a line of text crosses so many sides of strokes at least, and at most so many for each
# height's worth of its length.
_CROSSINGS, _DENSEST = 3.5, 7
# The spread of the ink's value as a share of its contrast; and that of thin, smoothed strokes.
_EVEN, _EVEN_IF_THIN = 0.2, 0.45
# Steep steps around a line, as a share of those in it, beyond which it is a patch of a texture.
_ALONE = 0.35
# The share of the sides that go on in the next row.
_UPRIGHT = 0.3

Box = tuple[slice, slice]


class Line(NamedTuple):
    box: tuple[int, slice, slice]
    """Where it lies in the planes."""
    mask: NDArray
    steps: NDArray
    """The pixels of the box from which a steep step leads across."""


class _Steps(NamedTuple):
    """Steps between neighbours, by the first of the two pixels."""

    plane: NDArray
    row: NDArray
    column: NDArray
    across: NDArray
    steep: NDArray
    high: NDArray
    low: NDArray

    def take(self, chosen: NDArray) -> "_Steps":
        return _Steps(*(each[chosen] for each in self))

    def inside(self, box: Box, margin: int = 0) -> NDArray:
        rows, columns = (
            (at >= part.start - margin) & (at < part.stop + margin)
            for at, part in zip((self.row, self.column), box, strict=True)
        )
        return rows & columns


def _steps(planes: Planes, kinks: NDArray, noise: Noise) -> _Steps:
    found = []
    for axis, step in enumerate(planes.steps[:2]):
        before = np.concatenate([kinks, kinks - step])
        rise = np.abs(planes.flat[before + step] - planes.flat[before])
        before = np.unique(before[rise > _LEGIBLE / 1.5 * noise.span])
        profiles = planes.along(before, step, range(-3, 5))
        rise = np.abs(profiles[4] - profiles[3])
        share = rise / (np.fmax.reduce(profiles) - np.fmin.reduce(profiles))
        high, low = np.fmax.reduce(profiles[2:6]), np.fmin.reduce(profiles[2:6])
        steep = (share > _STEEP) & (rise > _LEGIBLE * noise.span)
        steps = _Steps(*planes.locate(before), np.full(len(before), axis == 1), steep, high, low)
        found.append(steps.take((share > _SMOOTHED) & (rise > noise.least_step(low))))
    return _Steps(*map(np.concatenate, zip(*found, strict=True)))


def _boxes(sides: _Steps) -> Iterator[Box]:
    """Around the groups of strokes that stand side by side."""
    for cell in _CELLS:
        row, column = ((at - at.min()) // cell for at in (sides.row, sides.column))
        grid = np.zeros((row.max() + 1, column.max() + _GAP + 1), bool)
        for shift in range(_GAP + 1):
            grid[row, column + shift] = True
        groups = scipy.ndimage.label(grid, np.ones((3, 3)))[0][row, column]
        for group in np.flatnonzero(np.bincount(groups) >= _LEAST_SIDES):
            rows, columns = sides.row[groups == group], sides.column[groups == group]
            # A few stray steps do not make the line higher.
            top, bottom = np.sort(rows)[[len(rows) // 50, -1 - len(rows) // 50]]
            if max(_LOWEST, 3 * cell) <= bottom - top + 1 <= 2 * _GAP * max(cell, 3):
                yield slice(top, bottom + 1), slice(columns.min(), columns.max() + 2)


def _has_even_ink(pixels: NDArray, steep: _Steps, contrast: float) -> bool:
    """Whether one side of the steps has one value, and that side is not just an even ground."""
    quartiles = np.percentile([steep.high, steep.low], (25, 50, 75), axis=1)
    spreads = (quartiles[2] - quartiles[0]) / contrast
    even = spreads.argmin()
    is_ground = np.mean(np.abs(pixels - quartiles[1, even]) < _EVEN * contrast) > 0.5
    return bool(spreads[even] < _EVEN and (not is_ground or spreads.max() < _EVEN_IF_THIN))


def _is_text(plane: NDArray, steps: _Steps, box: Box) -> bool:
    height, width = (part.stop - part.start for part in box)
    steps = steps.take(steps.inside(box, 1))
    steep = steps.take(steps.steep)
    sides = np.count_nonzero(steep.across)
    if width < 1.3 * height or not _CROSSINGS * height <= sides <= _DENSEST * width:
        return False
    contrast = np.median(steep.high - steep.low)
    strong = np.count_nonzero(steps.high - steps.low > contrast / 2)
    if len(steep.row) < max(strong / 2, 1.2 * sides):
        return False
    # Strokes stand upright, where photons and stars are points.
    places = (steep.row * plane.shape[1] + steep.column)[steep.across]
    if np.isin(places + plane.shape[1], places).mean() < _UPRIGHT:
        return False
    if not _has_even_ink(plane[box], steep, contrast):
        return False
    # Letters fill the line's height all along it, unlike a string of lamps.
    filled = np.zeros((width // height + 2, height + 2), bool)
    filled[(steep.column - box[1].start + 1) // height, steep.row - box[0].start + 1] = True
    return bool(np.median(filled.sum(axis=1)[filled.any(axis=1)]) >= 0.6 * height)


def _line(plane: int, steps: _Steps, box: Box, shape: tuple[int, ...]) -> Line:
    """With the letters' tails, and with faint letters at its ends."""
    height = box[0].stop - box[0].start
    rows, columns = (
        slice(max(part.start - extra, 0), min(part.stop + extra, size))
        for part, extra, size in zip(box, (3 + height // 3, 2 * height), shape, strict=True)
    )
    # Above and below the letters, the gentler steps are mostly the picture's or JPEG's.
    near = steps.inside((rows, columns)) & (steps.steep | steps.inside((box[0], columns)))
    steps = steps.take(near)
    every, steep = np.zeros((2, rows.stop - rows.start, columns.stop - columns.start), bool)
    row, column = steps.row - rows.start, steps.column - columns.start
    sides = steps.steep & steps.across
    every[row, column] = steep[row[sides], column[sides]] = True
    # A step lies between a pixel and the next. The pixels beyond both hold JPEG's ringing.
    covered = scipy.ndimage.binary_fill_holes(scipy.ndimage.maximum_filter(every, 4))
    return Line((plane, rows, columns), covered, steep)


def find_lettering(planes: Planes, kinks: NDArray, noise: Noise) -> list[Line]:
    if len(kinks) < 2 * _LEAST_SIDES:
        return []
    everywhere, lines = _steps(planes, kinks, noise), []
    counts = np.bincount(everywhere.plane[everywhere.steep & everywhere.across])
    for plane in np.flatnonzero(counts >= _LEAST_SIDES):
        steps = everywhere.take(everywhere.plane == plane)
        boxes = list(_boxes(steps.take(steps.steep & steps.across)))
        boxes = [box for box in boxes if _is_text(planes.values[plane], steps, box)]
        stray = steps.steep.copy()
        for box in boxes:
            stray &= ~steps.inside(box, 2 + (box[0].stop - box[0].start) // 3)
        for box in boxes:
            around = np.count_nonzero(stray & steps.inside(box, 16 + box[0].stop - box[0].start))
            if around <= _ALONE * np.count_nonzero(steps.steep & steps.inside(box)):
                lines.append(_line(int(plane), steps, box, planes.values.shape[1:]))
    return lines
