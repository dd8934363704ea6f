"""Frames, letterboxes and empty planes: whole lines of one value, from a side to a sudden step.

They are judged line by line, so they need not be exactly flat, and JPEG does not hide them.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pnpd_torch.defects.noise import Noise
from pnpd_torch.defects.planes import quantile

_SAMPLES, _SHORTEST = 192, 16
# A line is judged by one of these quantiles. A bar may meet a picture that is mostly of its own
# value, and may hold subtitles.
_SHARES = 0.92, 0.7
# The picture lies this many times further from the bar's value than JPEG's ringing in the bar.
_JUMP = 4
# A sudden step is this many times the picture's next ones, and an interpolated one the second.
_SUDDEN, _INTERPOLATED = 2, 5
_LINES_BEYOND = 4
_NESTED = 3
# Of so many lines beyond a frame, less than the first share has its value. More than the second
# differs from its neighbour, or the picture is a drawing.
_NEAR, _GROUND, _VARYING = 32, 0.15, 0.25
# JPEG's ringing stays within a block of this side.
_BLOCK = 16
# At a tile's side within the picture, a thinner bar may be a bad column.
_THICK = 4


def _step(lines: NDArray, share: float, least: float, ringing: float) -> int | None:
    """0 if a sudden step follows the first of the lines, and 1 if it is interpolated over one."""
    first, second, *later = quantile(np.abs(np.diff(lines, axis=0)), share)
    both = quantile(np.abs(lines[2] - lines[0]), share)
    is_clear = both > max(_INTERPOLATED * max(later), least)
    mixed = quantile(np.abs(lines[1] - lines[0]) / np.abs(lines[2] - lines[0]), 0.5)
    if is_clear and first > ringing and 0.1 < mixed < 0.9:
        return 1
    return 0 if first > max(_SUDDEN * max(second, *later), least) else None


def _is_margin(beyond: NDArray, value: float) -> bool:
    """Whether a bar's value is the ground of the lines beyond it, as paper or an empty sky is."""
    near, spread = beyond[:_NEAR], beyond[:: len(beyond) // _NEAR + 1]
    # The bars of the two other sides do not count.
    between = (near != value).any(axis=0) | ((spread != value).mean(axis=0) > _GROUND)
    if between.sum() < _SHORTEST or np.mean(near[:, between] == value) > _GROUND:
        return True
    return max(np.mean(np.diff(x[:, between]) != 0) for x in (near, spread)) < _VARYING


def _thickness(lines: NDArray, noise: Noise, blurred: bool) -> int:
    """Of the bar with which the (lines, length) values begin; 0 if there is none."""
    lines = lines[:, :: lines.shape[1] // _SAMPLES + 1]
    known = np.flatnonzero(~np.isnan(lines[:, ::8]).all(axis=1))
    if len(known) <= _LINES_BEYOND or lines.shape[1] < _SHORTEST:
        return 0
    start, lines = int(known[0]), lines[known[0] :]
    value = float(quantile(lines[0], 0.5))
    if not quantile(np.abs(lines[0] - value), _SHARES[-1]) <= noise.least_step(value):
        return 0
    thickness = _before_step(lines, value, noise, blurred) or _before_noise(lines, value)
    return thickness and start + thickness


def _before_noise(lines: NDArray, value: float) -> int:
    """How many lines have exactly the value, if the picture's noise then sets in at once.

    That shows a bar even beside a picture of its own brightness.
    """
    if (np.abs(lines[0] - value) > 0).any():
        return 0
    end = int((np.abs(lines - value) > 0).any(axis=1).argmax())
    distances = np.nan_to_num(np.abs(lines[end : end + _NEAR] - value))
    if len(distances) < _BLOCK or (distances > 0).mean(axis=1).min() < _VARYING:
        return 0
    means, varies = distances.mean(axis=1), (np.diff(distances[0]) != 0).mean() > _VARYING
    return end if varies and means[0] > means[:_BLOCK].max() / 2 else 0


def _before_step(lines: NDArray, value: float, noise: Noise, blurred: bool) -> int:
    """How many lines lie near the value, if a sudden step follows them."""
    least = float(noise.least_step(value))
    low = max(4 * float(noise.usual(value)), 8 * noise.quantum)
    for share in _SHARES:
        distances = quantile(np.abs(lines[:16] - value), share)
        while distances.max() <= least and len(distances) < len(lines):
            more = lines[len(distances) : 4 * len(distances)]
            distances = np.append(distances, quantile(np.abs(more - value), share))
        ripple = np.maximum.accumulate(distances)[:-1]
        # Beside a bar without noise, even a low step is certain.
        floor = np.maximum(_JUMP * ripple, np.where(ripple == 0, low, least))
        # An interpolated line may lie too near the bar's value to count as the picture.
        jumps = np.maximum(distances[1:], np.append(distances[2:], 0)) > floor
        for end in np.flatnonzero(jumps)[:3] + 1:
            beyond = lines[end - 1 : end + _LINES_BEYOND]
            if len(beyond) <= _LINES_BEYOND:
                break
            least_rise = floor[end - 1] - ripple[end - 1]
            if share < _SHARES[0] and (np.abs(lines[:end] - value) > least).any():
                least_rise = max(least_rise, 2 * least)  # what the bar holds may be the scene
            lines_on = _step(beyond, share, least_rise, _JUMP * ripple[end - 1])
            if lines_on is None or _is_margin(lines[end + lines_on :], value):
                continue
            is_flat = distances[0] == 0
            varies = np.mean(np.diff(beyond[2]) != 0) > _VARYING * (1 if blurred else 2)
            # A noisy "bar" may be an empty sky, and what follows it the frame.
            if blurred and (is_flat or (varies and end <= _BLOCK)):
                return int(end) + lines_on
            # In a sharp picture, only a bar without noise beside a line with it is no scene.
            if is_flat and varies and not lines_on:
                return int(end)
    return 0


def inside_bars(
    plane: NDArray, noise: Noise, blurred: Sequence[bool], outer: Sequence[Sequence[bool]]
) -> tuple[slice, slice]:
    """What the bars leave of a plane.

    For each axis, `blurred` says whether the picture has no sudden steps of its own, and `outer`
    whether the plane's two ends are the picture's.
    """
    box = [[0, size] for size in plane.shape]
    for _ in range(_NESTED):
        before = [list(ends) for ends in box]
        for axis, end in np.ndindex(2, 2):
            rest = plane[slice(*box[0]), slice(*box[1])]
            lines = (rest.T if axis else rest)[:: -1 if end else 1]
            thickness = _thickness(lines, noise, blurred[axis])
            if outer[axis][end] or thickness >= _THICK:
                box[axis][end] += -thickness if end else thickness
        if box == before:
            break
    return slice(*box[0]), slice(*box[1])


def has_flat_side(planes: NDArray) -> NDArray:
    """For each of the planes, whether most of a side is one value."""
    sides = planes[:, 0], planes[:, -1], planes[:, :, 0], planes[:, :, -1]
    flat = [
        (side[:, 1:] == side[:, :-1]).sum(axis=1) > _SHARES[-1] * side.shape[1] for side in sides
    ]
    return np.any(flat, axis=0)


def empty_planes(volume: NDArray, noise: Noise) -> NDArray:
    """For each plane, whether it has one value, which the nearest plane with a picture lacks."""
    few = volume[:, ::4, ::4].reshape(len(volume), -1)
    empty = few.min(axis=1) == few.max(axis=1)
    for plane in np.flatnonzero(empty):
        empty[plane] = volume[plane].min() == volume[plane].max()
    others = np.flatnonzero(~empty)
    if not len(others):
        return ~empty
    for plane in np.flatnonzero(empty):
        value, nearest = few[plane, 0], others[np.abs(others - plane).argmin()]
        empty[plane] = quantile(np.abs(few[nearest] - value), 0.25) > 3 * noise.usual(value)
    return empty
