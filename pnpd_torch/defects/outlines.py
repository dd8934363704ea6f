"""How the picture goes on where an area of one value ends."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pnpd_torch.defects.noise import Noise
from pnpd_torch.defects.planes import Planes

LONG = 48
"""So many sudden steps along an edge are no accident."""

# After a sudden step of one pixel, or of two, the picture goes on by less than this share of it.
_SETTLED, _SETTLED_LATER = 0.3, 0.25
_FURTHER = np.arange(6, 32, 3)


class Outline(NamedTuple):
    """Each step out of an area along an axis, from a row and column of the padded plane."""

    row: NDArray
    column: NDArray
    axis: NDArray
    judged: NDArray
    """Enough pixels follow to tell."""
    step: NDArray
    """The picture differs from the area here, suddenly or not."""
    hard: NDArray
    """The next pixel is the picture's."""
    soft: NDArray
    """The one after it is at the latest, as beside an interpolated edge."""
    mixed: NDArray
    """The next pixel lies well between the area and the picture."""
    varies: NDArray
    """The next two pixels differ."""
    returns: NDArray
    """The area's value comes again further on, as paper does between lines of text."""


def trace(planes: Planes, plane: int, mask: NDArray, value: float, noise: Noise) -> Outline:
    """The outline of a padded plane's `mask`, whose pixels have this `value`."""
    flat, parts = mask.ravel(), []
    for axis, step in enumerate(planes.steps[:2]):
        changes = np.flatnonzero(flat[step:] != flat[:-step])
        leaves = flat[changes]
        inner = np.where(leaves, changes, changes + step)
        parts.append((inner, np.where(leaves, step, -step), np.full(len(inner), axis)))
    inner, steps, axes = map(np.concatenate, zip(*parts, strict=True))
    beyond = np.arange(1, 7)[:, None] * steps + inner
    profiles = planes.padded[plane].ravel()[beyond]
    absent = np.isnan(profiles)
    # What follows another part of the area, or a gap, says nothing of this step.
    ended = np.logical_or.accumulate(flat[beyond] | absent, axis=0)
    distances = np.where(ended, np.nan, np.abs(profiles - value))
    first, second, third, fourth = distances[:4]
    level = np.nan_to_num(profiles[1], nan=value)
    least, slack = noise.least_step(level), 2 * noise.usual(level)
    clear = 0.75 * least
    hard = (first > clear) & (np.abs(second - first) < _SETTLED * first + slack)
    further = np.fmax(np.abs(third - second), np.abs(fourth - second) / 2)
    soft = hard | ((second > clear) & (further < _SETTLED_LATER * second + slack))
    step = ~ended[1] & (np.fmax.reduce(distances) > least)
    row, column = np.divmod(inner, mask.shape[1])
    judged, mixed = ~absent[:2].any(axis=0), step & (first < 0.8 * second - slack)
    returns = flat.take(_FURTHER[:, None] * steps + inner, mode="clip").any(axis=0)
    hard, soft = hard & step, soft & step
    return Outline(row, column, axes, judged, step, hard, soft, mixed, first != second, returns)
