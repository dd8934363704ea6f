"""All inner iterations of isotropic, anisotropic or coupled TV in one pass over the memory.

`tv_plain` is faster for the cases that it has.

A picture is a stack of rows, and a volume a stack of planes taken as long rows. Inner iteration
k + 1 follows one row behind iteration k, so each holds only two rows, and those stay in cache.
Threads take bands of rows and recompute the few rows by which their bands overlap.

Images are (items, channels, rows, length) and duals (items, channels · stride, rows, length). The
stride is the number of axes, or one more with bounds, whose dual follows each channel's others.
The factors on λ are (items, rows, length), or have a length of 0.
Level k computes uᵏ = keep · point − step · Wᵀvᵏ, then vᵏ⁺¹ = project(vᵏ + σ·Wuᵏ).
"""

from typing import Any

from pnpd_torch.kernels import rows
from pnpd_torch.kernels.compilation import Kernel, routine
from pnpd_torch.kernels.rows import Array, Real


@routine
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


@routine
def _grey_dual_row(
    out: Array, dual: Array, primal: tuple[Array, Array], reach: Array, factors: tuple, pad: int
) -> None:
    """Ascent and projection in one loop, for the commonest case: one pair of duals a pixel."""
    here, below = primal
    sigma, sigma_down, lam, lam_row = factors
    beside = here[1:]
    down, right, new_down, new_right = dual[0, pad:], dual[1, pad:], out[0, pad:], out[1, pad:]
    for i in range(reach.size):
        first = down[i] + sigma_down * (below[i] - here[i])
        second = right[i] + sigma * reach[i] * (beside[i] - here[i])
        scale = rows.shrinkage(first * first + second * second, rows.radius(lam, lam_row, i))
        new_down[i] = first * scale
        new_right[i] = second * scale


@Kernel
def tv_forward(worker: int, workers: int, arguments: Any) -> None:
    """Fill `mean`, `new_dual`, and `moved` with each row's ‖mean − current‖².

    `new_dual` may be `dual` itself: `halos` has a copy of the inner + 1 rows before each worker's
    share and of the inner rows after it, which its neighbours overwrite.
    """
    point, dual, current, mean, new_dual, halos, moved, lam_map, scalars = arguments[0][:9]
    reach, groups, width, pad, split, all_duals, all_primals, scales = arguments[0][9:]
    items, channels, height, length = point.shape
    duals, primals, scale = all_duals[worker], all_primals[worker], scales[worker, :length]
    axes, inner = len(reach), len(duals) - 1
    stride = dual.shape[1] // channels
    share = point.dtype.type(1 / inner)

    begin, end = items * height * worker // workers, items * height * (worker + 1) // workers
    for item in range(begin // height, (end + height - 1) // height):
        image = item * scalars.shape[1] // items
        alpha, sigma, lam = scalars[0, image], scalars[1, image], scalars[2, image]
        start, stop = max(begin - item * height, 0), min(end - item * height, height)
        rows.clear(moved[item, start:stop])
        # A band's false edges spoil one more row with each level, and never reach its own rows.
        first, last = max(start - inner - 1, 0), min(stop + inner, height)
        for front in range(first, last + inner):
            for level in range(max(front - last, 0), min(front - first, inner) + 1):
                row = front - level
                now, before = row & 1, 1 - (row & 1)
                v, v_above = duals[level, now], duals[level, before]
                for component in range(channels * stride):
                    if row == first:
                        rows.clear(v_above[component])
                    if level == 0 and row < last:
                        source = dual[item, component, row]
                        if not start <= row < stop:
                            beyond = row - (start if row < start else stop)
                            source = halos[worker, inner + 1 + beyond, component]
                        rows.copy(v[component, pad : pad + length], source)

                keep, step = rows.level_factors(alpha, level, split)
                for channel in range(channels if row < last else 0):
                    u = primals[level, now, channel, :length]
                    down, right = channel * stride, channel * stride + axes - 1
                    _primal_row(
                        u,
                        point[item, channel, row],
                        (keep, step * reach[0, 0], step * reach[axes - 1, 0]),
                        (v[down, pad:], v_above[down, pad:], v[right, pad:], v[right, pad - 1 :]),
                    )
                    if axes == 3:
                        behind = v[down + 1, pad - width :]
                        rows.add_adjoint(u, -step * reach[1, 0], v[down + 1, pad:], behind)
                    if stride > axes:
                        rows.add(u, -step, v[right + 1, pad:])
                    if level == 0 or not start <= row < stop:
                        continue
                    total = mean[item, channel, row]
                    if level == 1:
                        rows.assign(total, share, u)
                    else:
                        rows.add(total, share, u)
                    if level == inner:
                        moved[item, row] += rows.squared_distance(
                            total, current[item, channel, row]
                        )
                        for component in range(down, down + stride):
                            rows.copy(new_dual[item, component, row], v[component, pad:])
                if level == inner or row == first:
                    continue

                # Now that u has reached this row, the next dual can be had for the row above it.
                out = duals[level + 1, before]
                here, below = primals[level, before], primals[level, now if row < last else before]
                for channel in range(channels if stride > axes else 0):
                    own = channel * stride + axes
                    target = out[own, pad : pad + length]
                    rows.add_to(target, v_above[own, pad:], sigma, here[channel])
                    rows.keep_excess(target, rows.scaled_bounds(scalars, image))
                lam_row = lam_map[item, row - 1]
                if groups.shape[1] == 2 and channels * axes == 2:
                    factors = (sigma, sigma * reach[0, 0], lam, lam_row)
                    _grey_dual_row(out, v_above, (here[0], below[0]), reach[1], factors, pad)
                    continue
                for difference in range(channels * axes):
                    channel, axis = difference // axes, difference % axes
                    component = channel * stride + axis
                    shift = 1 if axis == axes - 1 else width
                    ahead = below[channel, 0:] if axis == 0 else here[channel, shift:]
                    target, source = out[component, pad : pad + length], v_above[component, pad:]
                    rows.ascend(target, source, sigma, reach[axis], here[channel], ahead)
                rows.project(out, groups, (lam, lam_row), scale, pad)
