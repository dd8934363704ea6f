"""The start under clipping: the long run on binned pixels, and at full size only around lamps.

The bins find the light of wide areas, such as a sky. A lamp's must still gather within its bin.
"""

import math

import numpy as np
import scipy  # loads a submodule at first use, which keeps the command's start short
import torch
from torch import Tensor
from torch.nn import functional

from pnpd_torch.batches import spread
from pnpd_torch.operators.frame import centred_window, open_frame
from pnpd_torch.priors.binning import binned, enlarged
from pnpd_torch.priors.saturation import solid
from pnpd_torch.priors.unrolling import Saturation, Task
from pnpd_torch.priors.warm_start import recover_highlights

Box = tuple[slice, ...]

# A smaller picture is mostly rim, which gains by the long run, and takes no time anyway.
_LEAST_PIXELS = 96**2
# Bins leave a PSF at least this many pixels wide.
_BINNED_EXTENT = 6
# The run at full size that all of the picture gets.
_SHORT, _SHORT_NU = 12, 0.05
# Lamps are placed to so many pixels.
_CELL = 8
# Past this share of the picture, the boxes take as long as one run on all of it.
_MOST_SHARE = 0.6


def _extents(task: Task) -> tuple[int, ...]:
    assert isinstance(task.observation.operator, Tensor)
    return task.observation.operator.shape[2:]


def _grown(cells: Tensor, pixels: list[int]) -> Tensor:
    down, across = (-(-each // _CELL) for each in pixels)
    tall = functional.max_pool2d(cells, (2 * down + 1, 1), 1, (down, 0))
    return functional.max_pool2d(tall, (1, 2 * across + 1), 1, (0, across))


def _least_of_a_lamp(task: Task, saturation: Saturation) -> Tensor:
    """For each cell: twice white, which no sky reaches; infinity unless its blur is clipped."""
    observed, levels = task.observation.observed, task.observation.levels
    assert levels is not None
    white = spread(levels[1], observed)
    areas = solid(functional.pad(observed >= white, [1, 1, 1, 1])).to(observed)
    cells = functional.max_pool2d(areas, _CELL, ceil_mode=True)
    is_clipped = _grown(cells, [extent // 2 for extent in _extents(task)]) > 0
    return torch.where(is_clipped, 2 * white - saturation.floor.view(-1, 1, 1, 1), math.inf)


def _lamps(light: Tensor, side: int, least: Tensor, size: torch.Size) -> Tensor:
    """The cells that hold one. `light` is on the frame of `size` bins of this `side`."""
    window = light[:, :, *centred_window(size, light.shape[2:])]
    peaks = functional.max_pool2d(window, _CELL // side, ceil_mode=True)
    return (peaks > least).flatten(0, 1).any(dim=0)


def _boxes(lamps: Tensor, task: Task) -> list[Box] | None:
    """Of the picture, with a PSF's width around each lamp. None if they are most of it."""
    if not lamps.any():
        return []
    extents, size = _extents(task), task.observation.observed.shape[2:]
    near = _grown(lamps[None].float(), [extent + _CELL for extent in extents])[0].cpu().numpy()
    boxes = [
        tuple(
            slice(_CELL * a.start, min(_CELL * a.stop, n)) for a, n in zip(box, size, strict=True)
        )
        for box in scipy.ndimage.find_objects(scipy.ndimage.label(near)[0])
    ]
    frames = [open_frame([part.stop - part.start for part in box], extents) for box in boxes]
    is_most = np.prod(frames, axis=1).sum() > _MOST_SHARE * math.prod(open_frame(size, extents))
    return None if is_most else boxes


def _gather(light: Tensor, box: Box, task: Task, saturation: Saturation, weight: float) -> None:
    """Go on with the long run in a box, and write all but its rim over the `light`."""
    observation, extents = task.observation, _extents(task)
    size, missing = observation.observed.shape[2:], observation.missing
    part = observation._replace(
        observed=observation.observed[:, :, *box],
        missing=None if missing is None else missing[:, :, *box],
    )
    frame, start, read, written = open_frame(part.observed.shape[2:], extents), light, [], []
    windows = centred_window(size, light.shape[2:]), centred_window(part.observed.shape[2:], frame)
    for axis, (own, outer, inner) in enumerate(zip(box, *windows, strict=True)):
        shift, rim = outer.start + own.start - inner.start, extents[axis] // 2
        places = torch.arange(shift, shift + frame[axis], device=light.device)
        start = start.index_select(axis + 2, places % light.shape[axis + 2])
        # At the picture's own edge, the box knows the margin as well as the whole does.
        first = inner.start + (rim if own.start else -rim)
        stop = inner.stop - (rim if own.stop < size[axis] else -rim)
        read.append(slice(first, stop))
        written.append(slice(first + shift, stop + shift))
    gathered = recover_highlights(task._replace(observation=part), saturation, weight, start)
    light[:, :, *written] = gathered[:, :, *read]


def start_under_clipping(task: Task, saturation: Saturation, weight: float) -> Tensor:
    """The plain long run, unless the task may be shortened."""
    observation, size = task.observation, task.observation.observed.shape[2:]
    is_plain = observation.is_open and observation.field is None
    if not (task.may_shorten and is_plain and size.numel() >= _LEAST_PIXELS):
        return recover_highlights(task, saturation, weight)
    least, start = _least_of_a_lamp(task, saturation), None
    lamps = least.new_zeros(least.shape[2:], dtype=torch.bool)
    if sides := [side for side in (4, 2) if max(_extents(task)) >= side * _BINNED_EXTENT]:
        small = binned(observation, sides[0])
        light = recover_highlights(task._replace(observation=small), saturation, weight)
        start = enlarged(light, small, observation, sides[0])
        lamps = _lamps(light, sides[0], least, small.observed.shape[2:])
    if _boxes(lamps, task) is not None:
        short = saturation._replace(iterations=_SHORT)
        light = recover_highlights(task, short, weight, start, _SHORT_NU)
        if (boxes := _boxes(lamps | _lamps(light, 1, least, size), task)) is not None:
            for box in boxes:
                _gather(light, box, task, saturation, weight)
            return light
    return recover_highlights(task, saturation, weight, start)
