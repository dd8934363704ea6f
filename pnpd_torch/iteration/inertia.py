"""The extrapolation ū_n = u_n + γ_n(u_n − u_{n−1})."""

import math

import torch
from torch import Tensor

from pnpd_torch.batches import Scalar, spread
from pnpd_torch.iteration.state import Iterate, Settings


def nesterov_weights(count: int) -> list[float]:
    """(t_n − 1)/t_{n+1}, with t₀ = 1 and t_{n+1} = (1 + √(1 + 4t_n²))/2."""
    weights, t = [], 1.0
    for _ in range(count):
        following = (1 + math.sqrt(1 + 4 * t * t)) / 2
        weights.append((t - 1) / following)
        t = following
    return weights


def allowance(n: int) -> float:
    """The longest γ_n‖u_n − u_{n−1}‖, over ‖u₁ − u₀‖.

    It makes Σγ_n‖u_n − u_{n−1}‖ finite, which the convergence theorems ask.
    """
    return 10 * (n + 2) ** -1.1


class Inertia:
    """ū_n. If `safeguarded`, γ_n is capped so that the move stays within its `allowance`."""

    def __init__(self, safeguarded: bool) -> None:
        self.safeguarded = safeguarded

    def __call__(self, iterate: Iterate, settings: Settings) -> Tensor:
        gamma = settings.gamma
        if settings.n == 0 or (not isinstance(gamma, Tensor) and gamma == 0):
            return iterate.current
        if self.safeguarded:
            gamma = self.capped(iterate, settings)
        return self.move(iterate, spread(-gamma, iterate.current), settings.n)

    def capped(self, iterate: Iterate, settings: Settings) -> Scalar:
        budget = iterate.first_change * allowance(settings.n)
        over = settings.gamma * iterate.change > budget
        return torch.where(over, budget / iterate.change.where(over, 1), settings.gamma)

    def move(self, iterate: Iterate, weight: Scalar, n: int) -> Tensor:
        return torch.lerp(iterate.current, iterate.previous, weight)
