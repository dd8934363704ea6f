"""Cutting the windows in which a blur that varies is sought."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch

from pnpd_torch.blind.search import Scene
from pnpd_torch.blind.windows import Picture, Windows
from pnpd_torch.operators.frame import fill
from pnpd_torch.restore.samples import Sample
from pnpd_torch.restore.scene import scene_of
from pnpd_torch.restore.source import Source
from pnpd_torch.restore.tiles import within

_FEWEST_WINDOWS, _MOST_MISSING = 8, 0.25
# Where the windows lie far apart, each is the best of 3 × 3 by about this many pixels each way.
_GLANCE = 24


def _starts(parts: Sequence[slice], side: int, count: int) -> list[list[tuple[int, slice]]]:
    """For each window along an axis, where it may start, and the part that holds it then."""
    first, last = min(p.start for p in parts), max(p.stop for p in parts) - side
    stride = (last - first) / (count - 1)
    leeway = [0, -stride / 4, stride / 4] if stride > 2 * side else [0]

    def held(start: float) -> tuple[int, slice]:
        options = [(min(max(round(start), p.start), p.stop - side), p) for p in parts]
        return min(options, key=lambda each: abs(each[0] - start))

    return [[held(start + way) for way in leeway] for start in np.linspace(first, last, count)]


def _detail(window: Sample) -> float:
    """The size of its slopes, in the direction where they are smaller."""
    step = max(window.source.pixels.shape[-1] // _GLANCE, 1)
    values, missing = window.source[:, ::step, ::step].read()
    grey = (values if missing is None else values.masked_fill(missing, math.nan)).mean(dim=0)
    return min(float(grey.diff(dim=axis).abs().nan_to_num().mean()) for axis in (0, 1))


def _chosen(parts: Sequence[Sample], shape: Sequence[int], side: int, count: int) -> list[Sample]:
    sources = {(rows.start, columns.start): source for source, (rows, columns) in parts}
    aspect = min(max(math.sqrt(shape[0] / shape[1]), 0.5), 2)
    axes = [
        _starts([each.window[axis] for each in parts], side, round(count * stretch))
        for axis, stretch in enumerate((aspect, 1 / aspect))
    ]

    def sample(row: tuple[int, slice], column: tuple[int, slice]) -> Sample:
        (top, rows), (left, columns) = row, column
        window = slice(top, top + side), slice(left, left + side)
        source = sources[rows.start, columns.start]
        return Sample(source[:, *within(window, (rows, columns))], window)

    cells = [
        list(itertools.starmap(sample, itertools.product(*c))) for c in itertools.product(*axes)
    ]
    return [cell[0] if len(cell) == 1 else max(cell, key=_detail) for cell in cells]


def _cut(
    parts: Sequence[Sample], shape: Sequence[int], tick: Callable[[], None], side: int, count: int
) -> Windows | None:
    if side > min(parts[0].source.pixels.shape[1:]):
        return None
    kept = []
    for source, window in _chosen(parts, shape, side, count):
        values, missing = source.read()
        values = values.cpu()
        missing = torch.zeros_like(values, dtype=torch.bool) if missing is None else missing.cpu()
        if missing.any():
            if missing.float().mean(dim=(1, 2)).max() > _MOST_MISSING:
                continue
            values = fill(values[None], missing[None])[0]
        if (values.mean(dim=0) != values[:, 0, 0].mean()).any():
            place = [(p.start + p.stop - size) / 2 for p, size in zip(window, shape, strict=True)]
            kept.append((values, missing.any(dim=0, keepdim=True), values.new_tensor(place)))
    if len(kept) < _FEWEST_WINDOWS:
        return None
    values, missing, places = map(torch.stack, zip(*kept, strict=True))
    # As one tall picture, they get one white and the same weights for their channels.
    grey = scene_of(Source(values.transpose(0, 1).flatten(1, 2))).picture.view_as(missing)
    low, high = values.aminmax()
    colours = ((values / 2 - low / 2) / (high / 2 - low / 2)).float()
    scene = Scene(grey, missing if missing.any() else None, tick)
    return Windows(scene, colours, places.float() / (math.hypot(*shape) / 2))


def picture_of(parts: Sequence[Sample], shape: Sequence[int], tick: Callable[[], None]) -> Picture:
    """From a grid of equal parts of a picture of this shape, which need not cover it."""
    return Picture(tuple(shape), partial(_cut, parts, shape, tick))
