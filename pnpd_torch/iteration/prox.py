"""The interface of a prox, and the one in closed form."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

from pnpd_torch.batches import norms, spread
from pnpd_torch.iteration.state import Carried, Iterate, Settings


class Outcome(NamedTuple):
    image: Tensor
    """u_{n+1}"""
    change: Tensor
    """‖u_{n+1} − u_n‖, which a kernel finds on its way"""
    carried: Carried

    @classmethod
    def of(cls, image: Tensor, iterate: Iterate, *carried: Tensor) -> "Outcome":
        return cls(image, norms(image - iterate.current), carried)


class Prox(ABC):
    """The way from the half step to the next iterate. It may carry a state of its own."""

    @abstractmethod
    def __call__(
        self, half: Tensor, extrapolated: Tensor, iterate: Iterate, settings: Settings
    ) -> Outcome:
        """`half` is the step of the data term from `extrapolated`."""

    def init(self, start: Tensor, settings: Settings) -> Carried:
        """The state before the first iteration."""
        return ()

    def keep(self, carried: Carried, old: Settings | None, new: Settings) -> Carried:
        """What still holds of a state that was made under `old` settings, or unknown ones."""
        return carried


class ClosedForm(Prox):
    """The regulariser's own prox, or a denoiser in its place."""

    def __call__(
        self, half: Tensor, extrapolated: Tensor, iterate: Iterate, settings: Settings
    ) -> Outcome:
        weight = spread(settings.alpha * settings.lam, half)
        return Outcome.of(settings.regularizer.prox(half, weight), iterate)
