"""The prox that goes with a data term that was divided by a number."""

from torch import Tensor

from pnpd_torch.iteration.prox import Outcome, Prox
from pnpd_torch.iteration.state import Carried, Iterate, Settings


class RescaledProx(Prox):
    """`prox` with λ/`unit`, since f/unit + (λ/unit)·h has the minimisers of f + λh."""

    def __init__(self, prox: Prox, unit: Tensor) -> None:
        self.prox, self.unit = prox, unit

    def __call__(
        self, half: Tensor, extrapolated: Tensor, iterate: Iterate, settings: Settings
    ) -> Outcome:
        rescaled = settings._replace(lam=settings.lam / self.unit)
        return self.prox(half, extrapolated, iterate, rescaled)

    def init(self, start: Tensor, settings: Settings) -> Carried:
        return self.prox.init(start, settings)

    def keep(self, carried: Carried, old: Settings | None, new: Settings) -> Carried:
        return self.prox.keep(carried, old, new)
