"""Algorithm 3 of the paper. With P = I it is Algorithm 1, and with `MetricProx` Algorithm 2."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from pnpd_torch.iteration.prox import Prox
from pnpd_torch.iteration.state import Iterate, Settings
from pnpd_torch.operators.data_term import DataTerm


class Parts(NamedTuple):
    """What a step is put together from, for the length of one call."""

    extrapolate: Callable[[Iterate, Settings], Tensor]
    data: DataTerm
    prox: Prox


def step(iterate: Iterate, settings: Settings, parts: Parts) -> Iterate:
    """From u_n to u_{n+1}."""
    extrapolate, data, prox = parts
    # ū_n = u_n + γ_n(u_n − u_{n−1})
    extrapolated = extrapolate(iterate, settings)
    # u_{n+½} = ū_n − α_n·P⁻¹∇f(ū_n)
    half = data.descend(extrapolated, settings.alpha, settings.preconditioner)
    # u_{n+1} ≈ prox_{α_n·λh∘W}(u_{n+½})
    image, change, carried = prox(half, extrapolated, iterate, settings)
    first_change = change if settings.n == 0 else iterate.first_change
    return Iterate(image, iterate.current, change, first_change, iterate.lipschitz, carried)
