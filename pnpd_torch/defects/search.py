"""The pixels of a tile that the blur never touched."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy  # loads a submodule at first use, which keeps the command's start short
import torch
from numpy.typing import NDArray
from torch import Tensor

from pnpd_torch.defects.bars import empty_planes
from pnpd_torch.defects.marks import Channel, take_marks
from pnpd_torch.defects.noise import kinks
from pnpd_torch.defects.planes import Planes
from pnpd_torch.defects.spikes import crowded, find_spikes
from pnpd_torch.defects.survey import Survey

REACH = 64
"""How far, within a plane, the pixels lie that decide on one.

Flat areas, columns and lines of text are followed further, to the tile's ends.
"""

_PIXELS_AT_ONCE = 2**20


class Defects(NamedTuple):
    """Masks of a tile's shape, each None if empty. Both are to be left out of the data."""

    kept: Tensor | None
    """Frames, wedges and captions, which come back as they were."""
    filled: Tensor | None
    """Dead and hot pixels, bad columns and cosmic rays, which are filled in."""


def find(
    tile: Tensor,
    missing: Tensor | None,
    survey: Survey,
    window: Sequence[slice],
    shape: Sequence[int],
    tick: Callable[[], object] | None = None,
) -> Defects:
    """Search a (C, *spatial) tile, which is the `window` of a picture of that `shape`."""
    values = tile.numpy(force=True)
    values = values.reshape(len(values), -1, *values.shape[-2:])
    gaps = None
    if missing is not None:
        gaps = np.broadcast_to(missing.numpy(force=True), tile.shape).reshape(values.shape)
    spans = [range(size)[part] for part, size in zip(window[-2:], shape[-2:], strict=True)]
    outer = [(x.start == 0, x.stop == size) for x, size in zip(spans, shape[-2:], strict=True)]
    kept, filled = np.zeros(values.shape, bool), np.zeros(values.shape, bool)
    depth = max(_PIXELS_AT_ONCE // values[0, 0].size, 1)
    with np.errstate(all="ignore"):
        for n, channel in enumerate(survey.channels):
            if channel is None:
                continue
            for start in range(0, values.shape[1], depth):
                if tick is not None:
                    tick()
                part = n, slice(start, start + depth)
                planes = Planes(values[part], None if gaps is None else gaps[part])
                _search(planes, channel, outer, tile.ndim == 4, kept[part], filled[part])
            if tile.ndim == 4:
                kept[n, empty_planes(values[n], channel.noise)] = True
        if len(values) > 1 and kept.any():
            _share(kept, values, survey)
            filled &= ~kept
    masks = []
    for mask in kept, filled:
        if gaps is not None:
            mask &= ~gaps
        found = torch.from_numpy(mask.reshape(tile.shape)).to(tile.device) if mask.any() else None
        masks.append(found)
    return Defects(*masks)


def _share(kept: NDArray, values: NDArray, survey: Survey) -> None:
    """Give each channel the marks of the others, which may have the picture's value in it.

    A channel that was registered alone has its own rim, and the picture under the others'.
    """
    for plane in np.flatnonzero(kept.any(axis=(0, 2, 3))):
        marked = kept[:, plane].any(axis=0)
        for own, picture, channel in zip(
            kept[:, plane], values[:, plane], survey.channels, strict=True
        ):
            lacking = marked & ~own
            if channel is None or not lacking.any():
                own |= marked
                continue
            parts = scipy.ndimage.label(lacking, np.ones((3, 3)))[0]
            for n, box in enumerate(scipy.ndimage.find_objects(parts), 1):
                part = parts[box] == n
                is_rim = any(
                    x.start == 0 or x.stop == y for x, y in zip(box, own.shape, strict=True)
                )
                inside = picture[box][part]
                spread = np.median(np.abs(inside - np.median(inside)))
                if not is_rim or spread < min(channel.noise.bulk) / 3:
                    own[box] |= part


def _search(
    planes: Planes,
    channel: Channel,
    outer: Sequence[Sequence[bool]],
    is_volume: bool,
    kept: NDArray,
    filled: NDArray,
) -> None:
    """Set the planes' `kept` and `filled` pixels."""
    for value in channel.grounds:
        # These planes lie wholly inside a frame or a wedge.
        kept[~((planes.values < value) | (planes.values > value)).any(axis=(1, 2))] = True
    bends = kinks(planes, channel.noise)
    marks = take_marks(planes, bends, channel, outer, is_volume)
    kept |= marks.kept
    filled |= marks.filled
    spikes = find_spikes(planes, bends, channel.noise, channel.limits)
    drawn = crowded(planes, spikes)
    kept[planes.locate(spikes[drawn])] = True
    filled[planes.locate(spikes[~drawn])] = True
