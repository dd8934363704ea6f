"""All inner iterations of isotropic, anisotropic or coupled TV in one pass over the memory.

A picture is a stack of rows, and a volume a stack of planes taken as long rows. Inner iteration
k + 1 follows one row behind iteration k, so each holds only two rows, and those stay in cache.
Threads take bands of rows and recompute the few rows by which their bands overlap.

Images are (items, channels, rows, length) and duals (items, channels · axes, rows, length).
Level k computes uᵏ = keep[k] · point − step[k] · Wᵀvᵏ, then vᵏ⁺¹ = project(vᵏ + σ·Wuᵏ).
"""

import numpy as np
from numba import prange
from numpy.typing import NDArray

from pnpd_torch.kernels import rows
from pnpd_torch.kernels.compilation import kernel, routine, row_routine
from pnpd_torch.kernels.rows import Array, Real


@row_routine
def _primal_row(
    out: Array, point: Array, factors: tuple[Real, Real, Real], duals: tuple[Array, ...]
) -> None:
    """keep · point − step · Wᵀv over the first and the last axis."""
    keep, step_down, step_right = factors
    down, above, right, left = duals
    for i in range(point.size):
        out[i] = (
            keep * point[i] + step_down * (down[i] - above[i]) + step_right * (right[i] - left[i])
        )


@row_routine
def _grey_dual_row(
    out: Array, dual: Array, primal: tuple[Array, Array], reach: Array, factors: tuple, pad: int
) -> None:
    """Ascent and projection in one loop, for the commonest case: one pair of duals a pixel."""
    here, below = primal
    sigma, sigma_down, lam = factors
    beside = here[1:]
    down, right, new_down, new_right = dual[0, pad:], dual[1, pad:], out[0, pad:], out[1, pad:]
    for i in range(reach.size):
        first = down[i] + sigma_down * (below[i] - here[i])
        second = right[i] + sigma * reach[i] * (beside[i] - here[i])
        scale = rows.shrinkage(first * first + second * second, lam)
        new_down[i] = first * scale
        new_right[i] = second * scale


@routine
def _band(inputs: tuple, outputs: tuple, scalars: tuple, grid: tuple, band: tuple) -> None:
    point, dual, current = inputs
    mean, new_dual, moved = outputs
    keep, step, sigma, lam = scalars
    reach, width, groups = grid
    start, stop = band
    channels, height, length = point.shape
    axes, inner = len(reach), len(keep) - 1
    pad = 16 if axes == 2 else width
    share = point.dtype.type(1 / inner)
    duals = np.zeros((inner + 1, 2, channels * axes, pad + length), point.dtype)
    primals = np.zeros((inner + 1, 2, channels, length + pad), point.dtype)
    scale = np.empty(length, point.dtype)

    # The false edges of a band spoil one more row with each level, and never reach its own rows.
    first, last = max(start - inner - 1, 0), min(stop + inner, height)
    for front in range(first, last + inner):
        if front < last:
            for component in range(channels * axes):
                rows.copy(duals[0, front & 1, component, pad:], dual[component, front])
        for level in range(max(front - last, 0), min(front - first, inner) + 1):
            row = front - level
            now, before = row & 1, 1 - (row & 1)
            v, v_above = duals[level, now], duals[level, before]
            for channel in range(channels if row < last else 0):
                u = primals[level, now, channel, :length]
                down, right = channel * axes, channel * axes + axes - 1
                _primal_row(
                    u,
                    point[channel, row],
                    (keep[level], step[level] * reach[0, 0], step[level] * reach[axes - 1, 0]),
                    (v[down, pad:], v_above[down, pad:], v[right, pad:], v[right, pad - 1 :]),
                )
                if axes == 3:
                    rows.add_adjoint(u, -step[level] * reach[1, 0], v[down + 1, pad:], v[down + 1])
                if level > 0 and start <= row < stop:
                    if level == 1:
                        rows.assign(mean[channel, row], share, u)
                    else:
                        rows.add(mean[channel, row], share, u)
                    if level == inner:
                        moved[row] += rows.squared_distance(
                            mean[channel, row], current[channel, row]
                        )
                        for component in range(down, right + 1):
                            rows.copy(new_dual[component, row], v[component, pad:])
            if level == inner or row == first:
                continue

            # Now that u has reached this row, the next dual can be had for the row above it.
            out = duals[level + 1, before]
            here, below = primals[level, before], primals[level, now if row < last else before]
            if groups.shape == (1, 2) and axes == 2:
                factors = (sigma, sigma * reach[0, 0], lam)
                _grey_dual_row(out, v_above, (here[0], below[0]), reach[1], factors, pad)
                continue
            for component in range(channels * axes):
                channel, axis = divmod(component, axes)
                shift = 1 if axis == axes - 1 else width
                ahead = below[channel, 0:] if axis == 0 else here[channel, shift:]
                target, source = out[component, pad:], v_above[component, pad:]
                rows.ascend(target, source, sigma, reach[axis], here[channel], ahead)
            rows.project(out, groups, lam, scale, pad)


@routine
def _share(worker: int, workers: int, arrays: tuple, scalars: tuple, grid: tuple) -> None:
    """One worker's equal share of all the rows of all the items."""
    point, dual, current, mean, new_dual, moved = arrays
    keep, step, sigma, lam = scalars
    items, _, height, _ = point.shape
    begin, end = items * height * worker // workers, items * height * (worker + 1) // workers
    for item in range(begin // height, (end + height - 1) // height):
        _band(
            (point[item], dual[item], current[item]),
            (mean[item], new_dual[item], moved[item]),
            (keep, step[item], sigma[item], lam[item]),
            grid,
            (max(begin - item * height, 0), min(end - item * height, height)),
        )


@kernel
def tv_forward(
    workers: int,
    point: Array,
    dual: Array,
    current: Array,
    mean: Array,
    new_dual: Array,
    change: Array,
    scalars: Array,
    split: bool,
    inner: int,
    reach: Array,
    width: int,
    groups: NDArray,
) -> None:
    """Fill `mean`, `new_dual`, and `change` with each image's ‖mean − current‖."""
    keep, step, sigma, lam = rows.levels(scalars, len(point), inner, split)
    moved = rows.row_sums(point)
    if workers == 1:
        arrays = (point, dual, current, mean, new_dual, moved)
        _share(0, 1, arrays, (keep, step, sigma, lam), (reach, width, groups))
    else:
        for worker in prange(workers):
            _share(
                np.int64(worker),
                workers,
                (point, dual, current, mean, new_dual, moved),
                (keep, step, sigma, lam),
                (reach, width, groups),
            )
    rows.image_norms(change, moved)
