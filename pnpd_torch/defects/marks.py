"""All that was drawn over a channel's planes, or cut from them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pnpd_torch.defects.areas import find_areas
from pnpd_torch.defects.bars import has_flat_side, inside_bars
from pnpd_torch.defects.brinks import Brinks
from pnpd_torch.defects.columns import find_columns
from pnpd_torch.defects.lettering import find_lettering
from pnpd_torch.defects.noise import Noise
from pnpd_torch.defects.planes import Planes, corners
from pnpd_torch.defects.sharpness import Shoulders
from pnpd_torch.defects.wedges import find_wedges

# The share of a line's steps that lie beside plain letters, if it consists of those.
_EXPLAINED = 0.75


@dataclass(frozen=True)
class Channel:
    """What is known of one channel of the whole picture."""

    noise: Noise
    blurred: tuple[bool, ...]
    """For each direction, whether the picture has no sudden steps of its own."""
    limits: Shoulders
    """A ridge with a lower shoulder was not blurred."""
    lines: tuple[float, ...]
    """The same for whole rows, and for whole columns."""
    core: tuple[tuple[bool, ...], ...]
    """The shape that a bright lamp would clip."""
    smooth: bool
    """Whether the picture's own edges are too gentle to pass for smoothed lettering."""
    grounds: tuple[float, ...]
    """The values of the frames and wedges in the samples."""


class Marks(NamedTuple):
    kept: NDArray
    filled: NDArray
    grounds: tuple[float, ...]
    """The values of the marks at the planes' corners."""
    drawn: float
    """The share of the pixels that lie in lettering, or in areas away from the corners."""


def take_marks(
    planes: Planes,
    kinks: NDArray,
    channel: Channel,
    outer: Sequence[Sequence[bool]],
    is_volume: bool,
) -> Marks:
    """Find the marks, and leave them out of the `planes`.

    `outer` says for each axis whether the planes' two ends are the picture's.
    """
    values, noise, blurred = planes.values, channel.noise, channel.blurred
    kept, filled = np.zeros(values.shape, bool), np.zeros(values.shape, bool)
    at_corners, drawn = corners(values), 0
    # A volume has many planes, and no JPEG's ringing.
    for n in np.flatnonzero(has_flat_side(values)) if is_volume else range(len(values)):
        inside = inside_bars(values[n], noise, blurred, outer)
        if values[n][inside].size < values[n].size:
            kept[n] = True
            kept[n][inside] = False
            values[n][kept[n]] = np.nan
    texts = find_lettering(planes, kinks, noise) if channel.smooth and not is_volume else []
    brinks = Brinks(planes, kinks, noise)
    for n, value in brinks.exact_values():
        found = find_areas(planes, n, value, noise, blurred, np.array(channel.core))
        if found is not None:
            kept[n] |= found[0]
            filled[n] |= found[1]
            drawn += 0 if corners(found[0]).any() else int(found[0].sum())
            values[n][found[0] | found[1]] = np.nan
    for n, value, places in brinks.corner_values() if any(blurred[:2]) else ():
        # The edges of exact wedges have been followed to the pixel already.
        wedges = find_wedges(values[n], places[~kept[n][*places.T]], value, noise)
        kept[n] |= wedges
        values[n][wedges] = np.nan
    for box, text, steps in texts:
        # Plain letters have been found to the pixel already.
        beside = kept[box] | np.roll(kept[box], -1, 1)
        if beside[steps].mean() < _EXPLAINED:
            kept[box] |= text
            drawn += int(text.sum())
            filled[box] &= ~text
            values[box][text] = np.nan
    for n, axis in np.ndindex(len(values), 2):
        turn = np.transpose if axis == 0 else np.asarray
        lines = find_columns(turn(values[n]), noise, channel.lines[axis])
        if lines is not None:
            filled[n] |= turn(lines) & ~kept[n]
            values[n][filled[n]] = np.nan
    grounds = np.unique(at_corners[corners(kept) & ~np.isnan(at_corners)])
    return Marks(kept, filled, tuple(grounds.tolist()), drawn / values.size)
