"""A network's 3 × 3 convolution by Winograd's F(4 × 4, 3 × 3), after Lavin and Gray (2016).

A tile of 4 × 4 outputs takes 36 products for each pair of channels, not 144. Its 6 × 6 inputs and
the weights are evaluated at 6 × 6 points, multiplied there, and interpolated. The points are 0,
±1/√2, ±√2 and ∞, which round less than the usual whole ones.

Maps are float32 (B, H, W, C), and C is a multiple of `LANES`. Tiles go through in batches that stay
in the cache, as (tile, point, channel).
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pnpd_torch.kernels.compilation import Kernel, routine
from pnpd_torch.kernels.lanes import LINE_BYTES, Index, Lanes, Memory, traced

LANES, POINTS, BATCH = LINE_BYTES // 4, 36, 24
_NEAR, _FAR = 0.5**0.5, 2**0.5
# So many rows of a product fill the registers of AVX2. They divide `BATCH` and `LANES`.
_TILE_ROWS, _CHANNEL_ROWS = 6, 4

_FINITE = (0, 1), (_NEAR, -1.5), (-_NEAR, -1.5), (_FAR, 6), (-_FAR, 6)
_ONE_AXIS = np.array([[p**n / norm for n in range(3)] for p, norm in _FINITE] + [[0, 0, 1]])
WEIGHTS_AT_POINTS = np.kron(_ONE_AXIS, _ONE_AXIS).astype(np.float32)
"""(36, 9): from a kernel's taps to its values at the points."""


def evaluated(d: Sequence[Lanes]) -> list[Lanes]:
    values = [d[0] + d[4] - d[2] * 2.5]
    for point, other_squared in ((_NEAR, 2), (_FAR, 0.5)):
        even, odd = d[4] - d[2] * other_squared, d[3] - d[1] * other_squared
        values += [even + odd * point, even + odd * -point]
    return [*values, d[1] + d[5] - d[3] * 2.5]


def interpolated(m: Sequence[Lanes]) -> list[Lanes]:
    even, odd = (m[1] + m[2], m[3] + m[4]), (m[1] - m[2], m[3] - m[4])
    return [
        m[0] + even[0] + even[1],
        odd[0] * _NEAR + odd[1] * _FAR,
        even[0] * _NEAR**2 + even[1] * _FAR**2,
        m[5] + odd[0] * _NEAR**3 + odd[1] * _FAR**3,
    ]


def _spread(y: Sequence[Lanes]) -> list[Lanes]:
    """The adjoint of `interpolated`."""
    values = [y[0]]
    for point in (_NEAR, _FAR):
        even, odd = y[0] + y[2] * point**2, y[1] + y[3] * point**2
        values += [even + odd * point, even + odd * -point]
    return [*values, y[3]]


def _on_both_axes(transform: Callable[[Sequence[Lanes]], list[Lanes]], side: int) -> Any:
    """For one vector of channels, from a square with rows `pitch` apart to a dense one."""

    def run(source: Memory, pitch: Index, channels: Index, target: Memory) -> None:
        rows = [
            transform([source.load(pitch * y + channels * x) for x in range(side)])
            for y in range(side)
        ]
        for x, column in enumerate(zip(*rows, strict=True)):
            for y, value in enumerate(transform(column)):
                target.store(channels * (y * len(rows[0]) + x), value)

    return traced(run)


_evaluate = _on_both_axes(evaluated, 6)
_interpolate = _on_both_axes(interpolated, 6)
_spread_out = _on_both_axes(_spread, 4)


@traced
def copy(source: Memory, start: Index, target: Memory, place: Index) -> None:
    target.store(place, source.load(start))


@traced
def clear(target: Memory, place: Index) -> None:
    target.store(place, target.zero())


@traced
def _tiles_times_weights(
    values: Memory, inputs: Index, weights: Memory, products: Memory, outputs: Index
) -> None:
    def add_channel(n: Index, sums: list[Lanes]) -> list[Lanes]:
        weight = weights.load(n * outputs)
        return [s + values.repeated(inputs * (POINTS * t) + n) * weight for t, s in enumerate(sums)]

    for t, total in enumerate(inputs.fold([products.zero()] * _TILE_ROWS, add_channel)):
        products.store(outputs * (POINTS * t), total)


@traced
def _tiles_times_tiles(
    values: Memory, inputs: Index, grads: Memory, outputs: Index, tiles: Index, totals: Memory
) -> None:
    def add_tile(t: Index, sums: list[Lanes]) -> list[Lanes]:
        grad = grads.load(t * outputs * POINTS)
        return [s + values.repeated(t * inputs * POINTS + n) * grad for n, s in enumerate(sums)]

    start = [totals.load(outputs * n) for n in range(_CHANNEL_ROWS)]
    for n, total in enumerate(tiles.fold(start, add_tile)):
        totals.store(outputs * n, total)


@traced
def _finish(
    pixel: Memory, bias: Memory, rectify: Index, skip: Memory, adds: Index, result: Memory
) -> None:
    value = pixel.load(0) + bias.load(0)
    result.store(0, value)
    with rectify.being(1):
        result.store(0, value.rectified())
    with adds.being(1):
        result.store(0, result.load(0) + skip.load(0))


@routine
def _corner(tile: int, shape: Any) -> tuple[int, int, int]:
    """The picture, the top and the left of a tile's outputs."""
    down, across = (shape[1] + 3) // 4, (shape[2] + 3) // 4
    return tile // (down * across), tile // across % down * 4, tile % across * 4


@routine
def _share(worker: int, workers: int, shape: Any) -> tuple[int, int]:
    tiles = shape[0] * ((shape[1] + 3) // 4) * ((shape[2] + 3) // 4)
    return tiles * worker // workers, tiles * (worker + 1) // workers


@routine
def _square(maps: Any, shape: Any, tile: int, rim: int, patch: Any) -> tuple[Any, int]:
    """A tile with its `rim`, and the pitch of its rows. At the border it is padded in `patch`."""
    (_, height, width, channels), side = shape, 4 + 2 * rim
    picture, top, left = _corner(tile, shape)
    top, left = top - rim, left - rim
    first = ((picture * height + top) * width + left) * channels
    if 0 <= top <= height - side and 0 <= left <= width - side:
        return maps[first:], width * channels
    for y in range(side):
        for x in range(side):
            inside, place = 0 <= top + y < height and 0 <= left + x < width, y * side + x
            for c in range(0, channels, LANES):
                if inside:
                    copy(
                        (maps, first + (y * width + x) * channels + c, patch, place * channels + c)
                    )
                else:
                    clear((patch, place * channels + c))
    return patch[0:], side * channels


@routine
def _evaluate_tiles(maps: Any, shape: Any, first: int, count: int, patch: Any, values: Any) -> None:
    channels = shape[3]
    for t in range(count):
        square, pitch = _square(maps, shape, first + t, 1, patch)
        for c in range(0, channels, LANES):
            _evaluate((square[c:], pitch, channels, values[t * POINTS * channels + c :]))


@Kernel
def convolve(worker: int, workers: int, arguments: Any) -> None:
    """result = convolution + bias, then perhaps rectified, then plus `skip` unless that is empty.

    All arrays are flat. `weights` is (36, inputs, outputs), and `bias` (B, outputs).
    """
    maps, weights, bias, skip, result, shape, outputs, rectify, scratch = arguments[0]
    (_, height, width, inputs), adds = shape, 1 if len(skip) else 0
    patch, values, products = scratch[worker, 0], scratch[worker, 1], scratch[worker, 2]
    start, stop = _share(worker, workers, shape)
    for first in range(start, stop, BATCH):
        count = min(BATCH, stop - first)
        _evaluate_tiles(maps, shape, first, count, patch, values)
        for point in range(POINTS):
            for t in range(0, count, _TILE_ROWS):
                row = t * POINTS + point
                for c in range(0, outputs, LANES):
                    own, out = (
                        weights[point * inputs * outputs + c :],
                        products[row * outputs + c :],
                    )
                    _tiles_times_weights((values[row * inputs :], inputs, own, out, outputs))
        for t in range(count):
            picture, top, left = _corner(first + t, shape)
            for c in range(0, outputs, LANES):
                _interpolate(
                    (products[t * POINTS * outputs + c :], 6 * outputs, outputs, patch[c:])
                )
            for y in range(min(4, height - top)):
                for x in range(min(4, width - left)):
                    place = ((picture * height + top + y) * width + left + x) * outputs
                    for c in range(0, outputs, LANES):
                        pixel, own = (
                            patch[(4 * y + x) * outputs + c :],
                            bias[picture * outputs + c :],
                        )
                        _finish((pixel, own, rectify, skip[place + c :], adds, result[place + c :]))


@Kernel
def correlate(worker: int, workers: int, arguments: Any) -> None:
    """Add to each worker's `totals` the gradient of `convolve`'s weights."""
    maps, grad, totals, shape, outputs, scratch = arguments[0]
    inputs, grad_shape = shape[3], (shape[0], shape[1], shape[2], outputs)
    patch, values, grads = scratch[worker, 0], scratch[worker, 1], scratch[worker, 2]
    start, stop = _share(worker, workers, shape)
    for first in range(start, stop, BATCH):
        count = min(BATCH, stop - first)
        _evaluate_tiles(maps, shape, first, count, patch, values)
        for t in range(count):
            square, pitch = _square(grad, grad_shape, first + t, 0, patch)
            for c in range(0, outputs, LANES):
                _spread_out((square[c:], pitch, outputs, grads[t * POINTS * outputs + c :]))
        for point in range(POINTS):
            for n in range(point * inputs, (point + 1) * inputs, _CHANNEL_ROWS):
                for c in range(0, outputs, LANES):
                    own, total = grads[point * outputs + c :], totals[worker, n * outputs + c :]
                    _tiles_times_tiles((values[n:], inputs, own, outputs, count, total))
