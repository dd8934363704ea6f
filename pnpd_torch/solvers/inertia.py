"""The extrapolation ū_n = u_n + γ_n(u_n − u_{n−1})."""

import math

import torch
from torch import Tensor

from pnpd_torch.batches import Scalar, spread
from pnpd_torch.solvers.state import Iterate
from pnpd_torch.validation import is_readable


def nesterov_weights(count: int) -> list[float]:
    """(t_n − 1)/t_{n+1}, with t₀ = 1 and t_{n+1} = (1 + √(1 + 4t_n²))/2."""
    weights, t = [], 1.0
    for _ in range(count):
        following = (1 + math.sqrt(1 + 4 * t * t)) / 2
        weights.append((t - 1) / following)
        t = following
    return weights


def safeguard(iterate: Iterate, gamma: Scalar, n: int) -> Scalar:
    """Cap γ_n at C(n + 2)^−1.1/‖u_n − u_{n−1}‖, with C = 10‖u₁ − u₀‖.

    That makes Σγ_n‖u_n − u_{n−1}‖ finite, which the convergence theorems ask.
    """
    allowance = 10 * (n + 2) ** -1.1
    if not isinstance(gamma, Tensor) and iterate.change.is_cpu and is_readable(iterate.change):
        steps = zip(iterate.change.tolist(), iterate.first_change.tolist(), strict=True)
        if all(gamma * change <= allowance * first for change, first in steps):
            return gamma
    budget = iterate.first_change * allowance
    capped = gamma * iterate.change > budget
    # Where the cap is idle, leaving it out of the graph spares the backward pass the norms.
    if capped.is_cpu and is_readable(capped) and not capped.any():
        return gamma
    return torch.where(capped, budget / iterate.change.where(capped, 1), gamma)


def extrapolate(iterate: Iterate, gamma: Scalar, n: int, safeguarded: bool, reuse: bool) -> Tensor:
    """ū_n. With `reuse` it takes the memory of u_{n−1}, unless that is u₀, the caller's."""
    if n == 0 or (not isinstance(gamma, Tensor) and gamma == 0):
        return iterate.current
    if safeguarded:
        gamma = safeguard(iterate, gamma, n)
    weight = spread(-gamma, iterate.current)
    if reuse and n > 1:
        return torch.lerp(iterate.current, iterate.previous, weight, out=iterate.previous)
    return torch.lerp(iterate.current, iterate.previous, weight)
