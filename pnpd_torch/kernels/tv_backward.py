"""The backward pass of `tv_forward`.

It recomputes the inner iterations of one item at a time from their inputs, so that training keeps
none of them. An item is flat here: images are (items, channels, pixels) and duals
(items, channels · axes, pixels).
"""

import numpy as np
from numba import prange
from numpy.typing import NDArray

from pnpd_torch.kernels import rows
from pnpd_torch.kernels.compilation import kernel, routine
from pnpd_torch.kernels.rows import Array, Real


@routine
def _adjoint(out: Array, dual: Array, grid: tuple) -> None:
    """out = Wᵀ dual."""
    reach, shifts, _ = grid
    axes, pad = len(shifts), shifts[0]
    out[:] = 0
    for component in range(len(dual)):
        channel, axis = divmod(component, axes)
        behind = dual[component, pad - shifts[axis] :]
        rows.add_adjoint(out[channel], reach[axis, 0], dual[component, pad:], behind)


@routine
def _ascend(out: Array, dual: Array, step: Real, primal: Array, grid: tuple) -> None:
    """out = dual + step · W primal."""
    reach, shifts, _ = grid
    axes, pad = len(shifts), shifts[0]
    for component in range(len(dual)):
        channel, axis = divmod(component, axes)
        here, ahead = primal[channel], primal[channel, shifts[axis] :]
        rows.ascend(out[component, pad:], dual[component, pad:], step, reach[axis], here, ahead)


@routine
def _combine(out: Array, first: tuple[Real, Array], second: tuple[Real, Array]) -> None:
    """A weighted sum of two images, into a padded one."""
    for channel in range(len(out)):
        target, left, right = out[channel], first[1][channel], second[1][channel]
        for i in range(left.size):
            target[i] = first[0] * left[i] + second[0] * right[i]


@routine
def _project_backward(grad: Array, ascended: Array, lam: Real, grid: tuple, work: Array) -> Real:
    """Take `grad` back through the projection of `ascended`, in place; return λ's gradient."""
    _, shifts, groups = grid
    pad, scale, along = shifts[0], work[0], work[1]
    zero, one = grad.dtype.type(0), grad.dtype.type(1)
    grad_lam = zero
    for members in groups:
        rows.inner_products(scale, ascended, ascended, members, pad)
        rows.inner_products(along, ascended, grad, members, pad)
        for i in range(scale.size):
            outside = scale[i] > lam * lam
            inverse = one / np.sqrt(scale[i]) if outside else zero
            radial = along[i] * inverse
            grad_lam += radial
            scale[i] = lam * inverse if outside or lam == 0 else one
            along[i] = radial * inverse
        for member in members:
            target, source = grad[member, pad:], ascended[member, pad:]
            for i in range(scale.size):
                target[i] = scale[i] * (target[i] - along[i] * source[i])
    return grad_lam


@routine
def _share(worker: int, workers: int, arrays: tuple, scalars: tuple, grid: tuple) -> None:
    point, dual, grad_mean, grad_new_dual, grad_point, grad_dual, grad_scalars = arrays
    keep, step, sigma, lam = scalars
    reach, shifts, groups = grid
    items, channels, pixels = point.shape
    inner, components, pad = len(keep) - 1, dual.shape[1], shifts[0]
    dtype = point.dtype
    pulls = np.empty((inner + 1, channels, pixels), dtype)
    ascended = np.zeros((inner, components, pad + pixels), dtype)
    v, spare = np.zeros_like(ascended[0]), np.zeros_like(ascended[0])
    u, pull = np.zeros((channels, pixels + pad), dtype), np.zeros((channels, pixels), dtype)
    work = np.empty((2, pixels), dtype)

    for item in range(worker, items, workers):
        for component in range(components):
            rows.copy(v[component, pad:], dual[item, component])
        for level in range(inner + 1):
            _adjoint(pulls[level], v, grid)
            if level < inner:
                _combine(u, (keep[level], point[item]), (-step[item, level], pulls[level]))
                _ascend(ascended[level], v, sigma[item], u, grid)
                rows.copy(v.ravel(), ascended[level].ravel())
                rows.project(v, groups, lam[item], work[0], pad)

        # From here on u and v hold the gradients of the level's primal and dual.
        for component in range(components):
            target, source = v[component, pad:], grad_new_dual[item, component]
            inside = reach[component % len(shifts)]
            for i in range(pixels):
                target[i] = source[i] if inside[i] != 0 else 0
        grad_point[item] = 0
        pull[:] = 0
        for level in range(inner, -1, -1):
            if level < inner:
                grad_scalars[item, 2] += _project_backward(
                    v, ascended[level], lam[item], grid, work
                )
                _adjoint(pull, v, grid)
                grad_scalars[item, 1] += keep[level] * rows.dot(pull.ravel(), point[item].ravel())
                grad_scalars[item, 1] -= step[item, level] * rows.dot(
                    pull.ravel(), pulls[level].ravel()
                )
            share = dtype.type(1 / inner if level > 0 else 0)
            _combine(u, (share, grad_mean[item]), (sigma[item], pull))
            for channel in range(channels):
                rows.add(grad_point[item, channel], keep[level], u[channel])
                grad_scalars[item, 0] -= rows.dot(pulls[level, channel], u[channel])
            _ascend(spare, v, -step[item, level], u, grid)
            v, spare = spare, v
        for component in range(components):
            rows.copy(grad_dual[item, component], v[component, pad:])


@kernel
def tv_backward(
    workers: int,
    point: Array,
    dual: Array,
    grad_mean: Array,
    grad_new_dual: Array,
    grad_point: Array,
    grad_dual: Array,
    grad_scalars: Array,
    scalars: Array,
    split: bool,
    inner: int,
    reach: Array,
    shifts: NDArray,
    groups: NDArray,
) -> None:
    """Fill `grad_point` and `grad_dual`, and add each item's gradient of (α, σ, λ)."""
    keep, step, sigma, lam = rows.levels(scalars, len(point), inner, split)
    if workers == 1 or len(point) == 1:
        arrays = (point, dual, grad_mean, grad_new_dual, grad_point, grad_dual, grad_scalars)
        _share(0, 1, arrays, (keep, step, sigma, lam), (reach, shifts, groups))
    else:
        for worker in prange(workers):
            _share(
                np.int64(worker),
                workers,
                (point, dual, grad_mean, grad_new_dual, grad_point, grad_dual, grad_scalars),
                (keep, step, sigma, lam),
                (reach, shifts, groups),
            )
