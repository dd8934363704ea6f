"""Inertia for calls whose values Python can read."""

import torch
from torch import Tensor

from pnpd_torch.batches import Scalar
from pnpd_torch.iteration.inertia import Inertia, allowance
from pnpd_torch.iteration.state import Iterate, Settings


class EagerInertia(Inertia):
    """Leaves the cap out where it is idle, which spares the backward pass the norms."""

    def capped(self, iterate: Iterate, settings: Settings) -> Scalar:
        gamma, allowed = settings.gamma, allowance(settings.n)
        largest = float(gamma.detach().max()) if isinstance(gamma, Tensor) else gamma
        steps = zip(iterate.change.tolist(), iterate.first_change.tolist(), strict=True)
        if all(largest * change <= allowed * first for change, first in steps):
            return gamma
        return super().capped(iterate, settings)


class InPlaceInertia(EagerInertia):
    """ū_n takes the memory of u_{n−1}, unless that is u₀, which is the caller's."""

    def move(self, iterate: Iterate, weight: Scalar, n: int) -> Tensor:
        if n == 1:
            return super().move(iterate, weight, n)
        return torch.lerp(iterate.current, iterate.previous, weight, out=iterate.previous)
