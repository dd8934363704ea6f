"""The backward pass of `tv_forward`.

It recomputes the inner iterations of one item at a time from their inputs, so that training keeps
none of them. An item is flat here: images are (items, channels, pixels) and duals
(items, channels · axes, pixels).
"""

from typing import Any

import numpy as np

from pnpd_torch.kernels import rows
from pnpd_torch.kernels.compilation import Kernel, routine
from pnpd_torch.kernels.rows import Array, Real


@routine
def _adjoint(out: Array, dual: Array, grid: tuple) -> None:
    """out = Wᵀ dual."""
    reach, shifts, _ = grid
    axes, pad = len(shifts), shifts[0]
    for component in range(len(dual)):
        channel, axis = divmod(component, axes)
        if axis == 0:
            rows.clear(out[channel])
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
    for group in range(len(groups)):
        members = groups[group]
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


@Kernel
def tv_backward(worker: int, workers: int, arguments: Any) -> None:
    """Fill `grad_point` and `grad_dual`, and add each item's gradient of (α, σ, λ)."""
    point, dual, grad_mean, grad_new_dual, grad_point, grad_dual = arguments[0][:6]
    grad_scalars, scalars, reach, shifts, groups, split = arguments[0][6:12]
    all_pulls, all_duals, all_primals, all_work = arguments[0][12:]
    pulls, duals = all_pulls[worker], all_duals[worker]
    u, work = all_primals[worker], all_work[worker]
    items, channels, pixels = point.shape
    inner, components, pad = len(duals) - 2, dual.shape[1], shifts[0]
    grid, real = (reach, shifts, groups), point.dtype.type
    # `pulls` keeps each level's Wᵀv, and `duals` each level's dual before its projection.
    v, spare, pull = duals[inner], duals[inner + 1], pulls[inner + 1]

    for item in range(worker, items, workers):
        image = item * scalars.shape[1] // items
        alpha, sigma, lam = scalars[0, image], scalars[1, image], scalars[2, image]
        for component in range(components):
            rows.copy(v[component, pad:], dual[item, component])
        for level in range(inner + 1):
            _adjoint(pulls[level], v, grid)
            if level < inner:
                keep, step = rows.level_factors(alpha, level, split)
                _combine(u, (keep, point[item]), (-step, pulls[level]))
                _ascend(duals[level], v, sigma, u, grid)
                for component in range(components):
                    rows.copy(v[component], duals[level, component])
                rows.project(v, groups, lam, work[0], pad)

        # From here on u and v hold the gradients of the level's primal and dual.
        for component in range(components):
            target, source = v[component, pad:], grad_new_dual[item, component]
            inside = reach[component % len(shifts)]
            for i in range(pixels):
                target[i] = source[i] if inside[i] != 0 else real(0)
        for channel in range(channels):
            rows.clear(grad_point[item, channel])
            rows.clear(pull[channel])
        for level in range(inner, -1, -1):
            keep, step = rows.level_factors(alpha, level, split)
            if level < inner:
                grad_scalars[item, 2] += _project_backward(v, duals[level], lam, grid, work)
                _adjoint(pull, v, grid)
            _combine(u, (real(1 / inner if level > 0 else 0), grad_mean[item]), (sigma, pull))
            for channel in range(channels):
                rows.add(grad_point[item, channel], keep, u[channel])
                grad_scalars[item, 0] -= rows.dot(pulls[level, channel], u[channel])
                grad_scalars[item, 1] += keep * rows.dot(pull[channel], point[item, channel])
                grad_scalars[item, 1] -= step * rows.dot(pull[channel], pulls[level, channel])
            _ascend(spare, v, -step, u, grid)
            v, spare = spare, v
        for component in range(components):
            rows.copy(grad_dual[item, component], v[component, pad:])
