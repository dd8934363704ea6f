"""The short loops that the TV kernels are made of.

Each runs over flat arrays of one length, so that it vectorises. A neighbour along an axis is the
same array shifted. That needs no care at the edges: a dual is zero at the far edge of its axis,
and `reach` holds the axis's weight, with zero at that edge.
"""

import numpy as np
from numpy.typing import NDArray

from pnpd_torch.kernels.compilation import routine

Array = NDArray[np.floating]
Real = np.floating


@routine
def clear(out: Array) -> None:
    for i in range(out.size):
        out[i] = 0


@routine
def copy(out: Array, row: Array) -> None:
    for i in range(out.size):
        out[i] = row[i]


@routine
def assign(out: Array, factor: Real, row: Array) -> None:
    for i in range(out.size):
        out[i] = factor * row[i]


@routine
def add(out: Array, factor: Real, row: Array) -> None:
    for i in range(out.size):
        out[i] += factor * row[i]


@routine
def add_to(out: Array, first: Array, factor: Real, second: Array) -> None:
    for i in range(out.size):
        out[i] = first[i] + factor * second[i]


@routine
def squared_distance(first: Array, second: Array) -> Real:
    total = first.dtype.type(0)
    for i in range(first.size):
        total += (first[i] - second[i]) * (first[i] - second[i])
    return total


@routine
def add_adjoint(out: Array, step: Real, dual: Array, behind: Array) -> None:
    """Add one axis's part of step · Wᵀv."""
    for i in range(out.size):
        out[i] += step * (behind[i] - dual[i])


@routine
def ascend(out: Array, dual: Array, step: Real, reach: Array, here: Array, ahead: Array) -> None:
    """One axis's part of v + step · Wu."""
    for i in range(out.size):
        out[i] = dual[i] + step * reach[i] * (ahead[i] - here[i])


@routine
def radius(lam: Real, factors: Array, i: int) -> Real:
    """λ at a pixel. `factors` is empty where λ is the same everywhere."""
    return lam * factors[i] if factors.size else lam


@routine
def shrinkage(squared_norm: Real, lam: Real) -> Real:
    """The factor that brings a vector into the ball of radius λ."""
    return lam / np.sqrt(squared_norm) if squared_norm > lam * lam else type(lam)(1)


@routine
def inner_products(out: Array, first: Array, second: Array, members: NDArray, pad: int) -> None:
    """Each pixel's inner product over the rows `members` of two padded duals."""
    clear(out)
    for member in members:
        left, right = first[member, pad:], second[member, pad:]
        for i in range(out.size):
            out[i] += left[i] * right[i]


@routine
def project(dual: Array, groups: NDArray, ball: tuple[Real, Array], scale: Array, pad: int) -> None:
    """Project each pixel's groups of components on the ball of its `radius`, in place."""
    lam, factors = ball
    for group in range(len(groups)):
        members = groups[group]
        inner_products(scale, dual, dual, members, pad)
        for i in range(scale.size):
            scale[i] = shrinkage(scale[i], radius(lam, factors, i))
        for member in members:
            row = dual[member, pad:]
            for i in range(scale.size):
                row[i] *= scale[i]


@routine
def scaled_bounds(scalars: Array, image: int) -> tuple[Real, Real]:
    """σ times the lower and the upper bound, which follow α, σ and λ in `scalars`."""
    return scalars[1, image] * scalars[3, image], scalars[1, image] * scalars[4, image]


@routine
def keep_excess(dual: Array, bounds: tuple[Real, Real]) -> None:
    """The prox of the bounds' conjugate, in place: what lies beyond the `scaled_bounds`."""
    low, high = bounds
    for i in range(dual.size):
        value = dual[i]
        dual[i] = value - (low if value < low else high if value > high else value)


@routine
def level_factors(alpha: Real, level: int, split: int) -> tuple[Real, Real]:
    """`keep` and `step` of uᵏ = keep · point − step · Wᵀvᵏ.

    `split` asks for one dual step on its own: u⁰ is the point itself, and u¹ is Wᵀv¹.
    """
    real = type(alpha)
    return (real(1 - level), real(-level)) if split else (real(1), alpha)
