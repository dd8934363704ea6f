"""One step of a volume's warm-up in one pass over the roots; see priors/photons/warm_up.py.

Volumes are (B, D, H, W). `numbers` has a row for each of the batch: the floor, the inertia, the
least factor and 1/boost. The weights of the bins follow, since a literal would be a double.
"""

from typing import Any

import numpy as np

from pnpd_torch.kernels.compilation import Kernel, routine
from pnpd_torch.kernels.rows import Array

CONSTANTS = 1, 0.75, 0.25, 3, 1 / 64


@routine
def _step_row(roots: Array, ahead: Array, growth: Array, numbers: Array) -> None:
    """It leaves the light of the next comparison in `growth`."""
    floor, inertia, least, back, one = numbers[0], numbers[1], numbers[2], numbers[3], numbers[4]
    for x in range(len(roots)):
        here = ahead[x]
        behind = max(here + back * (roots[x] - here), floor)
        roots[x] = stepped = here * np.sqrt(max(one + growth[x], least))
        ahead[x] = further = max(stepped + inertia * (stepped - behind), floor)
        growth[x] = further * further


@routine
def _double_row(near: Array, far: Array, bins: Array, row: Array, numbers: Array) -> None:
    most, rest, count = numbers[5], numbers[6], len(near)
    for x in range(count):
        bins[x + 1] = most * near[x] + rest * far[x]
    bins[0], bins[count + 1] = bins[count], bins[1]
    for x in range(count):
        row[2 * x] = most * bins[x + 1] + rest * bins[x]
        row[2 * x + 1] = most * bins[x + 1] + rest * bins[x + 2]


@routine
def _add_halved_row(row: Array, near: Array, far: Array, numbers: Array) -> None:
    """`row` has a spare place at each end."""
    three, scale, count = numbers[7], numbers[8], len(near)
    row[0], row[2 * count + 1] = row[2 * count], row[1]
    for x in range(count):
        total = scale * (row[2 * x] + row[2 * x + 3] + three * (row[2 * x + 1] + row[2 * x + 2]))
        near[x] += three * total
        far[x] += total


@Kernel
def step(worker: int, workers: int, arguments: Any) -> None:
    """`ascent`, `rates` and `light` have the size of the roots, or that of their bins."""
    roots, ahead, ascent, rates, light, numbers, scratch = arguments[0]
    (batch, depth, height, width), (rows, columns) = roots.shape, ascent.shape[2:]
    bins, row = scratch[worker, 0], scratch[worker, 1]
    for task in range(batch * depth * worker // workers, batch * depth * (worker + 1) // workers):
        n, z = divmod(task, depth)
        own, growth, out = numbers[n], ascent[n, z], light[n, z]
        if rows == height:
            for y in range(height):
                for x in range(width):
                    out[y, x] = growth[y, x] * rates[n, z, y, x]
                _step_row(roots[n, z, y], ahead[n, z, y], out[y], own)
            continue
        for y in range(rows):
            for x in range(columns):
                growth[y, x] *= rates[n, z, y, x]
                out[y, x] = 0
        for y in range(height):
            near, far = y // 2, (y // 2 + 2 * (y % 2) - 1) % rows
            _double_row(growth[near], growth[far], bins, row[1:], own)
            _step_row(roots[n, z, y], ahead[n, z, y], row[1:], own)
            _add_halved_row(row, out[near], out[far], own)
