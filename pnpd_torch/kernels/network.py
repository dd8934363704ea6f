"""A whole convolutional network on one picture, in bands of rows that stay in the cache.

A band goes through all layers before the next one starts. Each layer lags behind the one before by
the rows that it reaches, so a map that only links layers is a ring of a few rows. Each worker has
its own rows and rings, and waits for no other: its layers start as far above as the last one needs.

Maps are flat float32 (rows, W, C), where C is a multiple of `LANES`. `places[map, y]` is where row
y starts. Winograd's tiles, or the pixels of a layer without a reach, go through in batches, as
(vector of channels, tile, slot). A product goes to the slot before that of its values.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pnpd_torch.kernels.compilation import Kernel, routine
from pnpd_torch.kernels.lanes import LINE_BYTES, VECTOR_BYTES, Index, Lanes, Memory, native, traced
from pnpd_torch.kernels.winograd import LANES, POINTS, clear, copy, evaluated, interpolated

BATCH, MAPS, MOST_CHANNELS = 24, 10, 128
NO_MAP = -1
LAYER = np.dtype(
    [
        (name, np.int64)
        for name in (
            *("source", "target", "skip"),  # maps
            *("inputs", "outputs"),  # the channels of those maps
            "reach",  # 1 for a 3 × 3 convolution, and else 0
            *("gather", "spread"),  # the sides of the cells that it reads and writes
            "scale",  # the side of such a cell on the finest grid
            *("height", "width", "lag", "lead"),  # in those cells
            "weights",  # where they start
        )
    ]
)
BIAS, FLOOR, GATE = range(3)
"""The rows of a layer's vectors: target = max(product + bias, floor), or + gate · skip."""

_TILE = (POINTS + 1) * LANES
_VECTOR = BATCH * _TILE
_PATCH, PATCH_PITCH = MOST_CHANNELS // LANES * _VECTOR, 6 * MOST_CHANNELS
SCRATCH = _PATCH + 6 * PATCH_PITCH

# So many sums fill the registers.
_GROUP = 12 if VECTOR_BYTES == LINE_BYTES else 6


def _across(
    transform: Callable[[Sequence[Lanes]], list[Lanes]], row: Sequence[Lanes], slots: Memory
) -> None:
    for x, value in enumerate(transform(row)):
        slots.store(x * LANES, value)


def _column(slots: Memory) -> list[Lanes]:
    return [slots.load(6 * y * LANES) for y in range(6)]


@native
def _evaluate(
    source: Memory, rows: Memory, top: Index, left: Index, pitch: Index, work: Memory, tile: Index
) -> None:
    """One vector of channels, to the slots 6y + x + 1."""
    for y in top.constant(6).turns():
        for part in range(0, LANES, work.lanes):
            row = [source.load(rows.whole(top + y) + left + pitch * x + part) for x in range(6)]
            _across(evaluated, row, work + tile + (y * 6 + 1) * LANES + part)
    for n in top.constant(6 * LANES // work.lanes).turns():
        slots = work + tile + LANES + n * work.lanes
        for point, value in enumerate(evaluated(_column(slots))):
            slots.store(6 * point * LANES, value)


def _finish(value: Lanes, vectors: Memory, adds: int, skip: Memory, target: Memory) -> None:
    bias, floor, gate = (vectors.load(row * MOST_CHANNELS) for row in (BIAS, FLOOR, GATE))
    value += bias
    target.store(0, value + gate * skip.load(0) if adds else floor.if_above(value, floor, value))


@native
def _interpolate(
    work: Memory,
    tile: Index,
    vectors: Memory,
    channel: Index,
    adds: Index,
    arrays: tuple[Memory, Memory],
    starts: tuple[tuple[Index, ...], tuple[Index, ...]],
    inside: Index,
    columns: Index,
    pitch: Index,
) -> None:
    """One vector of channels. `starts` are the skip's and target's rows, `inside` their bits."""
    for n in tile.constant(6).turns():
        for part in range(0, LANES, work.lanes):
            slots = work + tile + n * (6 * LANES) + part
            _across(interpolated, [slots.load(x * LANES) for x in range(6)], slots)
    for case in (0, 1):
        with adds.being(case):
            for x in columns.turns():
                for part in range(0, LANES, work.lanes):
                    skip, target = (each + x * pitch + channel + part for each in arrays)
                    for y, value in enumerate(
                        interpolated(_column(work + tile + x * LANES + part))
                    ):
                        with inside.having(1 << y):
                            own = skip + starts[0][y], target + starts[1][y]
                            _finish(value, vectors + channel + part, case, *own)


@traced
def _prefetch(memory: Memory, starts: tuple[Index, ...], vector: Index) -> None:
    """Of a tile, as many lines as one vector of its channels takes."""
    for start in starts:
        for n in range(4):
            memory.prefetch(start + (vector * 4 + n) * LANES)


@traced
def _multiply(
    work: Memory,
    slot: Index,
    vectors: Index,
    weights: Memory,
    first: Index,
    later: Index,
    to: Index,
) -> None:
    """For a group of tiles. Each group of a batch fetches its share of the weights from `later`."""

    def add_vector(n: Index, sums: list[Lanes]) -> list[Lanes]:
        values = slot + n * _VECTOR
        for c in range(LANES):
            line = (n * LANES + c) * LANES
            if c % (BATCH // _GROUP) == 0:
                weights.prefetch(later + line)
            weight = weights.load(first + line)
            sums = [s + work.repeated(values + t * _TILE + c) * weight for t, s in enumerate(sums)]
        return sums

    for t, total in enumerate(vectors.fold([work.zero()] * _GROUP, add_vector)):
        work.store(to + t * _TILE, total)


@traced
def _finish_row(
    work: Memory,
    slot: Index,
    vectors: Memory,
    channel: Index,
    adds: Index,
    arrays: tuple[Memory, Memory],
    starts: tuple[Index, Index],
    count: Index,
    pitch: Index,
) -> None:
    """One vector of channels of so many pixels."""
    for case in (0, 1):
        with adds.being(case):
            for t in count.turns():
                skip, target = (
                    each + at + t * pitch for each, at in zip(arrays, starts, strict=True)
                )
                _finish(work.load(slot + t * _TILE), vectors + channel, case, skip, target)


@routine
def _corner(tile: int, top: int, down: int) -> tuple[Any, Any]:
    """Tiles are counted down the band first."""
    column = np.int64(np.uint32(tile) // np.uint32(down))
    return top + 4 * (tile - column * down), 4 * column


@routine
def _four_rows(rows: Any, top: int, last: int, offset: int) -> tuple[int, int, int, int]:
    """Where they start. One outside the map is given as the nearest inside."""
    return (
        rows[min(max(top, 0), last)] + offset,
        rows[min(max(top + 1, 0), last)] + offset,
        rows[min(max(top + 2, 0), last)] + offset,
        rows[min(max(top + 3, 0), last)] + offset,
    )


@routine
def _products(work: Any, count: int, layer: Any, weights: Any, point: int, vector: int) -> None:
    """The weights are (point, vector of outputs, input, lane)."""
    inputs, outputs = layer.inputs * layer.gather**2, layer.outputs * layer.spread**2
    first = layer.weights + (point * outputs + vector * LANES) * inputs
    for group in range((count + _GROUP - 1) // _GROUP):
        slot, later = group * _GROUP * _TILE + point * LANES, first + (inputs + group) * LANES
        _multiply(
            (work, slot + LANES, inputs // LANES, weights, first, later, slot + vector * _VECTOR)
        )


@routine
def _read_tile(
    source: Any, places: Any, layer: Any, top: int, left: int, work: Any, t: int
) -> None:
    """At the border, the tile is padded in a patch first."""
    channels, rows, start = layer.inputs, places[layer.source], left * layer.inputs
    if top < 0 or top + 6 > layer.height or left < 0 or left + 6 > layer.width:
        for y in range(6):
            for x in range(6):
                for c in range(x * channels, (x + 1) * channels, LANES):
                    if 0 <= top + y < layer.height and 0 <= left + x < layer.width:
                        copy(
                            (source, rows[top + y] + start + c, work, places[MAPS, y] + _PATCH + c)
                        )
                    else:
                        clear((work, places[MAPS, y] + _PATCH + c))
        source, rows, top, start = work, places[MAPS], 0, _PATCH
    for n in range(channels // LANES):
        _evaluate((source, rows, top, start + n * LANES, channels, work, n * _VECTOR + t * _TILE))


@routine
def _convolve(layer: Any, top: int, bottom: int, vectors: Any, own: Any) -> None:
    weights, maps, places, work = own
    channels, adds = layer.outputs, int(layer.skip != NO_MAP)
    skipped = layer.skip if adds else layer.target
    source, target, skip = maps[layer.source], maps[layer.target], maps[skipped]
    sources, targets, skips = places[layer.source], places[layer.target], places[skipped]
    down, last = (bottom - top + 3) // 4, layer.height - 1
    tiles = down * ((layer.width + 3) // 4)
    for first in range(0, tiles, BATCH):
        count = min(BATCH, tiles - first)
        for t in range(count):
            y, x = _corner(first + t, top, down)
            _read_tile(source, places, layer, y - 1, x - 1, work, t)
        for point in range(POINTS):
            for vector in range(channels // LANES):
                # The products leave the memory idle: fetch this batch's target, and the next one.
                if point < count:
                    y, x = _corner(first + point + BATCH, top, down)
                    for row in range(y - 3 if y == top else y + 1, y + 5, 4):
                        later = _four_rows(sources, row, last, (x + 1) * layer.inputs)
                        _prefetch((source, later, vector))
                    y, x = _corner(first + point, top, down)
                    _prefetch((target, _four_rows(targets, y, last, x * channels), vector))
                    if skipped != layer.target:
                        _prefetch((skip, _four_rows(skips, y, last, x * channels), vector))
                _products(work, count, layer, weights, point, vector)
        for t in range(count):
            y, x = _corner(first + t, top, down)
            rows = (
                _four_rows(skips, y, last, x * channels),
                _four_rows(targets, y, last, x * channels),
            )
            inside, columns = (1 << min(bottom - y, 4)) - (1 << max(-y, 0)), min(layer.width - x, 4)
            for c in range(0, channels, LANES):
                tile = c // LANES * _VECTOR + t * _TILE
                _interpolate(
                    (work, tile, vectors, c, adds, (skip, target), rows, inside, columns, channels)
                )


@routine
def _mix(layer: Any, top: int, bottom: int, vectors: Any, own: Any) -> None:
    """A layer without a reach."""
    weights, maps, places, work = own
    adds = int(layer.skip != NO_MAP)
    skipped = layer.skip if adds else layer.target
    source, target, skip = maps[layer.source], maps[layer.target], maps[skipped]
    inputs, outputs = layer.inputs * layer.gather, layer.outputs * layer.spread
    for y in range(max(top, 0), bottom):
        for x in range(0, layer.width, BATCH):
            count = min(BATCH, layer.width - x)
            for c in range(0, inputs * layer.gather, LANES):
                read = places[layer.source, y * layer.gather + c // inputs] + c % inputs
                slots = c // LANES * _VECTOR + LANES
                for t in range(count):
                    copy((source, read + (x + t) * inputs, work, slots + t * _TILE))
            for vector in range(outputs * layer.spread // LANES):
                _products(work, count, layer, weights, 0, vector)
            for c in range(0, outputs * layer.spread, LANES):
                row, at = y * layer.spread + c // outputs, x * outputs + c % outputs
                slot, channel = c // LANES * _VECTOR, c % layer.outputs
                starts = places[skipped, row] + at, places[layer.target, row] + at
                _finish_row(
                    (work, slot, vectors, channel, adds, (skip, target), starts, count, outputs)
                )


@Kernel
def run(worker: int, workers: int, arguments: Any) -> None:
    """Each worker has the rows between two `cuts`, less the lag.

    They and `band` are multiples of 8, so the tiles lie alike however the rows are shared.
    """
    weights, maps, places, layers, vectors, cuts, band, scratch = arguments[0]
    start, stop, own = (
        cuts[worker],
        cuts[worker + 1],
        (weights, maps, places[worker], scratch[worker]),
    )
    for first in range(start - (layers[0].lead + band - 1) // band * band, stop, band):
        for n in range(len(layers)):
            layer = layers[n]
            top = max(first // layer.scale, start // layer.scale - layer.lead) - layer.lag
            bottom = min(min(first + band, stop) // layer.scale - layer.lag, layer.height)
            top = max(top, top % -4)
            if bottom <= max(top, 0):
                continue
            if layer.reach:
                _convolve(layer, top, bottom, vectors[n], own)
            else:
                _mix(layer, top, bottom, vectors[n], own)
