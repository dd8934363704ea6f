"""What comes before and after the U-Net of a volume; priors/photons/network.py has the formulas.

Frames are float32 (B, D, H, W), and `window` is the first voxel and the size of their part that
counts. Past its end its last voxel is repeated. Maps are (B, rows, columns, channels), of the
cells of 2 × 2 × 2 voxels from the plane `z` on. `numbers` has a row for each of the batch: the
floor, the unit, the noise of the plain and of the sharp move, the blend, and the softness.
"""

from typing import Any

import numpy as np

from pnpd_torch.kernels.compilation import Kernel, routine
from pnpd_torch.kernels.elementary import ONE, TWO, log, softplus, tanh
from pnpd_torch.kernels.rows import Array

INPUTS = 32
# The rows of a worker's scratch: 8 voxels of each of three frames, and then these.
_PLAIN, _SHARP, _BELOW, _ABOVE, _MEANS, _NEXT_MEANS, SCRATCH_ROWS = 8, 16, 24, 28, 32, 33, 34
_TENTH, _QUARTER, _EIGHTH, _SIXTEENTH = map(np.float32, (0.1, 1 / 4, 1 / 8, 1 / 16))


@routine
def _place(window: Any, z: int, y: int) -> tuple[int, int, slice]:
    """Of a line of the window in its frame."""
    front, top, left, depth, height, width = window
    return front + min(max(z, 0), depth - 1), top + min(y, height - 1), slice(left, left + width)


@routine
def _split(volume: Array, window: Any, z: int, row: int, columns: int, out: Array) -> None:
    """The four voxels that each cell of a row has in one plane, to a row of `out` each."""
    for down in range(2):
        line, even, odd = (
            volume[_place(window, z, 2 * row + down)],
            out[2 * down],
            out[2 * down + 1],
        )
        pairs = len(line) // 2
        for x in range(pairs):
            even[x], odd[x] = line[2 * x], line[2 * x + 1]
        for x in range(pairs, columns):
            even[x] = odd[x] = line[-1]


@routine
def _read(frames: Any, n: int, window: Any, z: int, row: int, columns: int, rows: Array) -> None:
    for plane in range(6):
        _split(frames[plane // 2][n], window, z + plane % 2, row, columns, rows[4 * plane :])
    for side in range(2):
        _split(frames[0][n], window, z - 1 + 3 * side, row, columns, rows[_BELOW + 4 * side :])


@routine
def _sum_of_four(rows: Array, first: int, x: int) -> Any:
    return rows[first, x] + rows[first + 1, x] + rows[first + 2, x] + rows[first + 3, x]


@routine
def _means(rows: Array, columns: int, out: Array) -> None:
    for x in range(columns):
        out[x] = _EIGHTH * (_sum_of_four(rows, 0, x) + _sum_of_four(rows, 4, x))
    out[columns] = out[columns - 1]


@Kernel
def gather(worker: int, workers: int, arguments: Any) -> None:
    """The network's inputs. Their last two axes are one."""
    inputs, seen, frames, window, z, numbers, scratch = arguments[0]
    (batch, height), columns = inputs.shape[:2], inputs.shape[2] // INPUTS
    rows, tasks = scratch[worker], batch * height
    means, lower = rows[_MEANS], rows[_NEXT_MEANS]
    for task in range(tasks * worker // workers, tasks * (worker + 1) // workers):
        n, row = divmod(task, height)
        out, floor = inputs[n, row], numbers[n, 0]
        scale, plain, sharp = ONE / numbers[n, 1], ONE / numbers[n, 2], ONE / numbers[n, 3]
        for plane in range(2):
            below = min(row + 1, height - 1)
            _split(frames[0][n], window, z + plane, below, columns, rows[4 * plane :])
        _means(rows, columns, lower)
        _read(frames, n, window, z, row, columns, rows)
        _means(rows, columns, means)
        shares = seen[n][_place(window, z, 2 * row)]
        for x in range(columns):
            mean, cell = means[x], out[INPUTS * x :]
            cell[0], cell[1] = mean * _TENTH, shares[min(2 * x, len(shares) - 1)]
            cell[2], cell[29] = (mean - floor) * scale, ONE
            cell[3], cell[4] = (lower[x] - mean) * scale, (means[x + 1] - mean) * scale
            for k in range(8):
                cell[5 + k] = (rows[k, x] - mean) * scale
                cell[13 + k] = (rows[_PLAIN + k, x] - rows[k, x]) * plain
                cell[21 + k] = rows[_SHARP + k, x] * sharp
            cell[30] = (_QUARTER * _sum_of_four(rows, _BELOW, x) - mean) * scale
            cell[31] = (_QUARTER * _sum_of_four(rows, _ABOVE, x) - mean) * scale
        for x in range(len(out)):
            out[x] = np.copysign(log(abs(out[x]) + ONE), out[x])


@routine
def _heights(outputs: Array, rows: Array, gates: Array, own: Array, out: Array, row: int) -> None:
    """Of a row of cells above the floor, to the two planes `out`."""
    floor, unit, blend, columns = own[0], own[1], own[4], len(outputs)
    for gate in range(3):
        line = gates[gate]
        for x in range(columns):
            line[x] = outputs[x, 24 + gate]
        for x in range(columns):
            line[x] = tanh(line[x])
    for k in range(8):
        roots, plain, sharp, bend = rows[k], rows[_PLAIN + k], rows[_SHARP + k], gates[2]
        inner, outer, line = rows[k ^ 4], rows[_BELOW + k], out[k // 4, 2 * row + k // 2 % 2]
        for x in range(columns):
            cell = outputs[x]
            height = plain[x] - floor + (blend + cell[k]) * (sharp[x] - plain[x] + roots[x])
            height += cell[8 + k] * unit + _TENTH * cell[16 + k] * (roots[x] - floor)
            bent = inner[x] + outer[x] - TWO * roots[x]
            line[2 * x + k % 2] = height + _QUARTER * bend[x] * bent


@routine
def _roughness(plane: Array, y: int, sums: Array, out: Array) -> None:
    (height, width), line = plane.shape, plane[y]
    upper, lower = plane[max(y - 1, 0)], plane[min(y + 1, height - 1)]
    for x in range(width):
        sums[x + 1] = upper[x] + TWO * line[x] + lower[x]
    sums[0], sums[width + 1] = sums[1], sums[width]
    for x in range(width):
        out[x] = line[x] - _SIXTEENTH * (sums[x] + TWO * sums[x + 1] + sums[x + 2])


@Kernel
def scatter(turn: int, workers: int, arguments: Any) -> None:
    """The next roots, written over the plain ones, in three phases.

    `planes` is (2, B, 2, H, W) for the heights and their roughness, and `gates` is
    (B, rows, 3, columns).
    """
    outputs, frames, window, z, numbers, planes, gates, scratch = arguments[0]
    (phase, worker), (batch, height, columns) = divmod(turn, workers), outputs.shape[:3]
    rows, tasks = scratch[worker], batch * height
    for task in range(tasks * worker // workers, tasks * (worker + 1) // workers):
        n, row = divmod(task, height)
        own, opened, heights, rough = numbers[n], gates[n, row], planes[0, n], planes[1, n]
        if phase == 0:
            _read(frames, n, window, z, row, columns, rows)
            _heights(outputs[n, row], rows, opened, own, heights, row)
            continue
        for k in range(4):
            plane, y = k // 2, 2 * row + k % 2
            if phase == 1:
                _roughness(heights[plane], y, rows[0], rough[plane, y])
            elif z + plane < window[3] and y < window[4]:
                line, once, twice = heights[plane, y], rough[plane, y], rows[1]
                _roughness(rough[plane], y, rows[0], twice)
                for x in range(columns):
                    broad, fine = opened[0, x], opened[1, x]
                    line[2 * x] -= broad * once[2 * x] + fine * twice[2 * x]
                    line[2 * x + 1] -= broad * once[2 * x + 1] + fine * twice[2 * x + 1]
                out, floor, softness = frames[1][n][_place(window, z + plane, y)], own[0], own[5]
                sharpness = ONE / softness
                for x in range(len(out)):
                    out[x] = floor + softness * softplus(sharpness * line[x])
