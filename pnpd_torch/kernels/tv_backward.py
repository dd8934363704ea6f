"""The backward pass of `tv_forward`.

It recomputes the inner iterations of one item at a time from their inputs, so that training keeps
none of them. An item is flat here: images are (items, channels, pixels) and duals
(items, channels · stride, pixels).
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
    axes, pad, stride = len(shifts), shifts[0], len(dual) // len(out)
    for channel in range(len(out)):
        own = channel * stride
        target, first, last = out[channel], dual[own], dual[own + axes - 1]
        down, right, left = first[pad:], last[pad:], last[pad - 1 :]
        weight_down, weight_right = reach[0, 0], reach[axes - 1, 0]
        for i in range(target.size):
            target[i] = weight_down * (first[i] - down[i]) + weight_right * (left[i] - right[i])
        if axes == 3:
            middle = dual[own + 1]
            rows.add_adjoint(target, reach[1, 0], middle[pad:], middle[pad - shifts[1] :])
        if stride > axes:
            rows.add(target, target.dtype.type(1), dual[own + axes, pad:])


@routine
def _ascend(out: Array, dual: Array, step: Real, primal: Array, grid: tuple) -> None:
    """out = dual + step · W primal."""
    reach, shifts, _ = grid
    axes, pad = len(shifts), shifts[0]
    for component in range(len(dual)):
        channel, axis = divmod(component, len(dual) // len(primal))
        target, source, here = out[component, pad:], dual[component, pad:], primal[channel]
        if axis == axes:
            rows.add_to(target, source, step, here)
        else:
            rows.ascend(target, source, step, reach[axis], here, here[shifts[axis] :])


@routine
def _combine(out: Array, first: tuple[Real, Array], second: tuple[Real, Array]) -> None:
    """A weighted sum of two images, into a padded one."""
    for channel in range(len(out)):
        target, left, right = out[channel], first[1][channel], second[1][channel]
        for i in range(left.size):
            target[i] = first[0] * left[i] + second[0] * right[i]


@routine
def _is_pair(groups: Array) -> bool:
    """The commonest case, which has loops of its own: one pair of duals a pixel."""
    return groups.shape == (1, 2)


@routine
def _project(out: Array, ascended: Array, ball: tuple, grid: tuple, work: Array) -> None:
    (_, shifts, groups), (lam, factors) = grid, ball
    pad = shifts[0]
    if factors.size or not _is_pair(groups):
        for component in range(len(out)):
            rows.copy(out[component], ascended[component])
        rows.project(out, groups, ball, work[0], pad)
        return
    down, right, x, y = out[0, pad:], out[1, pad:], ascended[0, pad:], ascended[1, pad:]
    for i in range(down.size):
        first, second = x[i], y[i]
        scale = rows.shrinkage(first * first + second * second, lam)
        down[i], right[i] = first * scale, second * scale


@routine
def _radial(squared: Real, along: Real, lam: Real) -> tuple[Real, Real, Real]:
    """For a vector and its inner product with a gradient: λ's gradient, and two factors.

    The vector's gradient is the first factor times (the gradient − the second times the vector).
    """
    real, outside = type(lam), squared > lam * lam
    inverse = real(1) / np.sqrt(squared) if outside else real(0)
    scale = lam * inverse if outside or lam == 0 else real(1)
    return along * inverse, scale, along * inverse * inverse


@routine
def _project_backward(grad: Array, ascended: Array, ball: tuple, grid: tuple, work: Array) -> Real:
    """Take `grad` back through the projection of `ascended`, in place; return λ's gradient.

    `ball` is λ, its factors, and their gradient, which is added to.
    """
    (_, shifts, groups), (lam, factors, grad_factors) = grid, ball
    pad, scale, along = shifts[0], work[0], work[1]
    grad_lam = grad.dtype.type(0)
    if _is_pair(groups) and not factors.size:
        down, right, x, y = grad[0, pad:], grad[1, pad:], ascended[0, pad:], ascended[1, pad:]
        for i in range(down.size):
            a, b, grad_a, grad_b = x[i], y[i], down[i], right[i]
            radial, factor, share = _radial(a * a + b * b, a * grad_a + b * grad_b, lam)
            grad_lam += radial
            down[i], right[i] = factor * (grad_a - share * a), factor * (grad_b - share * b)
        return grad_lam
    for group in range(len(groups)):
        members = groups[group]
        rows.inner_products(scale, ascended, ascended, members, pad)
        rows.inner_products(along, ascended, grad, members, pad)
        for i in range(0 if factors.size else scale.size):
            radial, scale[i], along[i] = _radial(scale[i], along[i], lam)
            grad_lam += radial
        for i in range(factors.size):
            radial, scale[i], along[i] = _radial(scale[i], along[i], lam * factors[i])
            grad_lam += radial * factors[i]
            grad_factors[i] += radial * lam
        for member in members:
            target, source = grad[member, pad:], ascended[member, pad:]
            for i in range(scale.size):
                target[i] = scale[i] * (target[i] - along[i] * source[i])
    return grad_lam


@routine
def _excess_backward(grad: Array, ascended: Array, bounds: tuple[Real, Real]) -> Real:
    """Take `grad` back through `keep_excess`, in place; return σ times σ's gradient."""
    low, high = bounds
    total = zero = grad.dtype.type(0)
    for i in range(grad.size):
        below, above = ascended[i] < low, ascended[i] > high
        total -= grad[i] * (low if below else high if above else zero)
        grad[i] = grad[i] if below or above else zero
    return total


@routine
def _primal_backward(
    out: Array, grad_point: Array, images: tuple[Array, ...], factors: tuple[Real, ...]
) -> tuple[Real, Real]:
    """The gradient of a level's primal, which is added to the point's, and those of α and σ."""
    (grad_mean, grad_pull, point, pull), (share, sigma, keep, step) = images, factors
    grad_alpha = grad_sigma = type(sigma)(0)
    for i in range(point.size):
        of_pull, own_pull = grad_pull[i], pull[i]
        grad = share * grad_mean[i] + sigma * of_pull
        grad_alpha -= own_pull * grad
        grad_sigma += of_pull * (keep * point[i] - step * own_pull)
        out[i] = grad
        grad_point[i] += keep * grad
    return grad_alpha, grad_sigma


@Kernel
def tv_backward(worker: int, workers: int, arguments: Any) -> None:
    """Fill `grad_point` and `grad_dual`, and add the gradients of (α, σ, λ) and of λ's map."""
    point, dual, grad_mean, grad_new_dual, grad_point, grad_dual = arguments[0][:6]
    lam_map, grad_map, grad_scalars, scalars, reach, shifts, groups, split = arguments[0][6:14]
    all_pulls, all_duals, all_primals, all_work = arguments[0][14:]
    pulls, duals = all_pulls[worker], all_duals[worker]
    u, work = all_primals[worker], all_work[worker]
    items, channels, pixels = point.shape
    inner, components, pad = len(duals) - 2, dual.shape[1], shifts[0]
    grid, real = (reach, shifts, groups), point.dtype.type
    axes, stride = len(shifts), components // channels
    of_bounds = range(axes, components if stride > axes else 0, stride)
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
                _project(v, duals[level], (lam, lam_map[item]), grid, work)
                for own in of_bounds:
                    rows.copy(v[own, pad:], duals[level, own, pad:])
                    rows.keep_excess(v[own, pad:], rows.scaled_bounds(scalars, image))

        # From here on u and v hold the gradients of the level's primal and dual.
        for component in range(components):
            target, source = v[component, pad:], grad_new_dual[item, component]
            if component % stride == axes:
                rows.copy(target, source)
                continue
            inside = reach[component % stride]
            for i in range(pixels):
                target[i] = source[i] if inside[i] != 0 else real(0)
        for channel in range(channels):
            rows.clear(grad_point[item, channel])
            rows.clear(pull[channel])
        for level in range(inner, -1, -1):
            keep, step = rows.level_factors(alpha, level, split)
            if level < inner:
                ball = lam, lam_map[item], grad_map[item]
                grad_scalars[item, 2] += _project_backward(v, duals[level], ball, grid, work)
                for own in of_bounds:
                    bounds = rows.scaled_bounds(scalars, image)
                    of_sigma = _excess_backward(v[own, pad:], duals[level, own, pad:], bounds)
                    grad_scalars[item, 1] += of_sigma / sigma
                _adjoint(pull, v, grid)
            factors = real(1 / inner if level > 0 else 0), sigma, keep, step
            for c in range(channels):
                images = grad_mean[item, c], pull[c], point[item, c], pulls[level, c]
                of_alpha, of_sigma = _primal_backward(u[c], grad_point[item, c], images, factors)
                grad_scalars[item, 0] += of_alpha
                grad_scalars[item, 1] += of_sigma
            _ascend(spare, v, -step, u, grid)
            v, spare = spare, v
        for component in range(components):
            rows.copy(grad_dual[item, component], v[component, pad:])
