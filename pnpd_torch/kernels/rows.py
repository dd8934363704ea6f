"""The short loops that the TV kernels are made of.

Each runs over flat arrays of one length, so that it vectorises. A neighbour along an axis is the
same array shifted. That needs no care at the edges: a dual is zero at the far edge of its axis,
and `reach` holds the axis's weight, with zero at that edge.
"""

import numpy as np
from numpy.typing import NDArray

from pnpd_torch.kernels.compilation import row_routine

Array = NDArray[np.floating]
Real = np.floating


@row_routine
def copy(out: Array, row: Array) -> None:
    for i in range(out.size):
        out[i] = row[i]


@row_routine
def assign(out: Array, factor: Real, row: Array) -> None:
    for i in range(out.size):
        out[i] = factor * row[i]


@row_routine
def add(out: Array, factor: Real, row: Array) -> None:
    for i in range(out.size):
        out[i] += factor * row[i]


@row_routine
def dot(first: Array, second: Array) -> Real:
    total = first.dtype.type(0)
    for i in range(first.size):
        total += first[i] * second[i]
    return total


@row_routine
def squared_distance(first: Array, second: Array) -> Real:
    total = first.dtype.type(0)
    for i in range(first.size):
        total += (first[i] - second[i]) * (first[i] - second[i])
    return total


@row_routine
def add_adjoint(out: Array, step: Real, dual: Array, behind: Array) -> None:
    """Add one axis's part of step · Wᵀv."""
    for i in range(out.size):
        out[i] += step * (behind[i] - dual[i])


@row_routine
def ascend(out: Array, dual: Array, step: Real, reach: Array, here: Array, ahead: Array) -> None:
    """One axis's part of v + step · Wu."""
    for i in range(out.size):
        out[i] = dual[i] + step * reach[i] * (ahead[i] - here[i])


@row_routine
def shrinkage(squared_norm: Real, lam: Real) -> Real:
    """The factor that brings a vector into the ball of radius λ."""
    return lam / np.sqrt(squared_norm) if squared_norm > lam * lam else type(lam)(1)


@row_routine
def inner_products(out: Array, first: Array, second: Array, members: NDArray, pad: int) -> None:
    """Each pixel's inner product over the rows `members` of two padded duals."""
    out[:] = 0
    for member in members:
        left, right = first[member, pad:], second[member, pad:]
        for i in range(out.size):
            out[i] += left[i] * right[i]


@row_routine
def project(dual: Array, groups: NDArray, lam: Real, scale: Array, pad: int) -> None:
    """Project each pixel's groups of components on the ball of radius λ, in place."""
    for members in groups:
        inner_products(scale, dual, dual, members, pad)
        for i in range(scale.size):
            scale[i] = shrinkage(scale[i], lam)
        for member in members:
            row = dual[member, pad:]
            for i in range(scale.size):
                row[i] *= scale[i]


@row_routine
def levels(scalars: Array, items: int, inner: int, split: bool) -> tuple[Array, ...]:
    """Spread each image's (α, σ, λ) over its items and the levels of the inner loop.

    `split` asks for one dual step on its own: u⁰ is the point itself, and u¹ is Wᵀv¹.
    """
    keep = np.ones(inner + 1, scalars.dtype)
    step = np.empty((items, inner + 1), scalars.dtype)
    sigma, lam = np.empty(items, scalars.dtype), np.empty(items, scalars.dtype)
    for item in range(items):
        image = item * scalars.shape[1] // items
        sigma[item], lam[item] = scalars[1, image], scalars[2, image]
        for level in range(inner + 1):
            step[item, level] = -level if split else scalars[0, image]
    if split:
        keep[1] = 0
    return keep, step, sigma, lam


@row_routine
def row_sums(point: Array) -> Array:
    """Room for one sum a row. Adding them up in order makes a norm independent of the threads."""
    return np.zeros((point.shape[0], point.shape[2]))


@row_routine
def image_norms(out: Array, sums: Array) -> None:
    per_image = sums.reshape(out.size, -1)
    for image in range(out.size):
        out[image] = np.sqrt(per_image[image].sum())
