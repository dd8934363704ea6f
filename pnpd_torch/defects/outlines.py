"""How the picture goes on where an area of one value ends."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pnpd_torch.defects.noise import Noise
from pnpd_torch.defects.planes import Planes, corners

LONG = 48
"""So many sudden steps along an edge are no accident."""

_MOST_VALUES, _FEWEST_BRINKS = 4, 4
# After a sudden step of one pixel, or of two, the picture goes on by less than this share of it.
_SETTLED, _SETTLED_LATER = 0.3, 0.25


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


def trace(planes: Planes, plane: int, mask: NDArray, value: float, noise: Noise) -> Outline:
    """The outline of a padded plane's `mask`, whose pixels have about this `value`."""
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
    # Within an area that is not exactly flat, a slope may have begun already.
    begun = np.where(flat[inner - steps], planes.padded[plane].ravel()[inner - steps] - value, 0)
    clear = np.maximum(0.75 * least, 5 * np.abs(begun))
    hard = (first > clear) & (np.abs(second - first) < _SETTLED * first + slack)
    further = np.fmax(np.abs(third - second), np.abs(fourth - second) / 2)
    soft = hard | ((second > clear) & (further < _SETTLED_LATER * second + slack))
    step = ~ended[1] & (np.fmax.reduce(distances) > least)
    row, column = np.divmod(inner, mask.shape[1])
    judged, mixed = ~absent[:2].any(axis=0), step & (first < 0.8 * second - slack)
    return Outline(
        row, column, axes, judged, step, hard & step, soft & step, mixed, first != second
    )


def brinks(planes: Planes, kinks: NDArray, noise: Noise) -> NDArray:
    """Those of the kinks from which the picture drops or leaps, and then settles."""
    own, sudden = planes.flat[kinks], np.zeros(len(kinks), bool)
    least = noise.least_step(own)
    for step in (sign * step for step in planes.steps[:2] for sign in (1, -1)):
        near, far = planes.along(kinks, step, (2, 3))
        drop = np.abs(near - own)
        sudden |= (drop > least) & (np.abs(far - near) < _SETTLED_LATER * drop)
    return kinks[sudden]


def recurring_values(planes: Planes, brinks: NDArray) -> Iterator[tuple[int, float]]:
    """Planes, with the values that several neighbours share in them at the brink of a step."""
    own = planes.flat[brinks]
    shared = sum(planes.flat[brinks + offset] == own for offset in planes.square(1)) >= 3
    plane, own = planes.locate(brinks[shared])[0], own[shared]
    for each in np.unique(plane):
        values, counts = np.unique(own[plane == each], return_counts=True)
        for n in np.argsort(-counts, kind="stable")[:_MOST_VALUES]:
            if counts[n] >= max(_FEWEST_BRINKS, counts.max() / 50):
                yield int(each), float(values[n])


def corner_values(planes: Planes, brinks: NDArray, noise: Noise) -> Iterator[tuple[int, float]]:
    """Planes, with the values of their corners near which many brinks lie."""
    plane, own = planes.locate(brinks)[0], planes.flat[brinks]
    for each in np.flatnonzero(np.bincount(plane) >= LONG):
        seen: list[float] = []
        for value in corners(planes.values[each]).tolist():
            near = noise.least_step(value)
            is_new = all(abs(value - other) > near for other in seen)
            if is_new and np.count_nonzero(np.abs(own[plane == each] - value) < near) >= LONG:
                seen.append(value)
                yield int(each), value
