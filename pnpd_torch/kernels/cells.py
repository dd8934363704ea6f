"""Between a picture's planes and the maps of the deep prior, which hold cells of 2 × 2 pixels.

Planes are (B, P, H, W), with their last row and column repeated up to the maps' size.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from pnpd_torch.kernels.compilation import Kernel, routine
from pnpd_torch.kernels.memory import array
from pnpd_torch.kernels.threads import count_workers

_ONE, _QUARTER, _TWO_THIRDS = np.float32(1), np.float32(1 / 4), np.float32(2 / 3)


@routine
def _cell(plane: Any, y: int, x: int) -> tuple[Any, Any, Any, Any]:
    bottom, right = plane.shape[0] - 1, plane.shape[1] - 1
    above, below = np.uintp(min(2 * y, bottom)), np.uintp(min(2 * y + 1, bottom))
    first, second = np.uintp(min(2 * x, right)), np.uintp(min(2 * x + 1, right))
    return plane[above, first], plane[above, second], plane[below, first], plane[below, second]


@routine
def _mean(plane: Any, y: int, x: int) -> Any:
    a, b, c, d = _cell(plane, y, x)
    return (a + b + c + d) * _QUARTER


@Kernel
def _view(worker: int, workers: int, arguments: Any) -> None:
    planes, moves, unit, doubts, maps = arguments[0]
    count, (height, width, _) = len(planes), maps.shape
    for y in range(height * worker // workers, height * (worker + 1) // workers):
        for p in range(count):
            plane, move, below, scale = planes[p], moves[p], min(y + 1, height - 1), _ONE / unit
            following = _mean(plane, y, 0)
            for x in range(width):
                own, mean, following = maps[y, x], following, _mean(plane, y, min(x + 1, width - 1))
                values, moved = _cell(plane, y, x), _cell(move, y, x)
                for n in range(4):
                    own[4 * p + n] = (values[n] - mean) * scale
                    own[4 * (count + p) + n] = moved[n] * scale
                own[8 * count + p] = (_mean(plane, below, x) - mean) * scale
                own[9 * count + p] = (following - mean) * scale
                if len(doubts):
                    # tanh(mean/3), in a third of the time
                    own[10] = _ONE - (_ONE + _ONE) / (math.exp(mean * _TWO_THIRDS) + _ONE)
                    own[11], own[12], own[13] = _ONE, doubts[0, y, x], doubts[1, y, x]


@Kernel
def _correct(worker: int, workers: int, arguments: Any) -> None:
    planes, maps, unit, results = arguments[0]
    count, height, width = planes.shape
    for y in range(height * worker // workers, height * (worker + 1) // workers):
        for p in range(count):
            plane, cells, result = planes[p, y], maps[y // 2], results[p, y]
            for x in range(width):
                result[x] = plane[x] + unit * cells[x // 2, 4 * p + y % 2 * 2 + x % 2]


@Kernel
def _mix(worker: int, workers: int, arguments: Any) -> None:
    first, second, matrix, results = arguments[0]
    count, height, width = first.shape
    for y in range(height * worker // workers, height * (worker + 1) // workers):
        for p in range(len(results)):
            result = results[p, y]
            for x in range(width):
                result[x] = 0
            for c in range(count):
                one, other, a, b = first[c, y], second[c, y], matrix[p, c], matrix[p, count + c]
                for x in range(width):
                    result[x] += a * one[x] + b * (one[x] - other[x])


def mix(first: Tensor, second: Tensor, matrices: Tensor, results: Tensor) -> None:
    """Each picture's matrix, times its planes of `first` and then of `first` − `second`."""
    for n, own in enumerate(results):
        given = array(first[n]), array(second[n]), array(matrices[n]), own.numpy()
        _mix(count_workers(own.numel()), *given)


def view(planes: Tensor, moves: Tensor, unit: Tensor, doubts: Tensor | None, maps: NDArray) -> None:
    """Fill `maps` with the details, the moves and the slopes down and across, in units of `unit`.

    A single plane with `doubts` also gets its means, ones and those. Further channels stay.
    """
    for n, own in enumerate(maps):
        extra = np.empty((0, 0, 0), np.float32) if doubts is None else array(doubts[n])
        given = array(planes[n]), array(moves[n]), array(unit)[n], extra
        _view(count_workers(planes[n].numel()), *given, own)


def correct(planes: Tensor, maps: NDArray, unit: Tensor, results: Tensor) -> None:
    """results = planes + unit · pixel_shuffle(maps). Each picture of `results` is contiguous."""
    for n, own in enumerate(maps):
        given = array(planes[n]), own, array(unit)[n], results[n].numpy()
        _correct(count_workers(planes[n].numel()), *given)
