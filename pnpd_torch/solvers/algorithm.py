"""Which algorithm a solver runs, and Algorithm 2's search for its step."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch

from pnpd_torch.batches import inner_products
from pnpd_torch.iteration.state import Iterate, Settings
from pnpd_torch.iteration.step import Parts, step
from pnpd_torch.tracking import is_exporting
from pnpd_torch.validation import check_number


# Pickled solvers name this class by its module, so it stays here.
@dataclass(frozen=True)
class Backtracking:
    """The search for NPDIT's step in Algorithm 2, for each image by itself.

    α_n = ε/L_n and β_n = ε/(‖P_n⁻¹‖‖W‖²). L_n starts from L_{n−1}, at first from `lipschitz`, and
    is divided by δ until the step decreases f as it should.
    """

    lipschitz: float = 0.1
    epsilon: float = 0.99
    delta: float = 0.8

    def __post_init__(self) -> None:
        check_number("lipschitz", self.lipschitz)
        for name in ("epsilon", "delta"):
            if check_number(name, getattr(self, name)) >= 1:
                raise ValueError(f"{name} must lie between 0 and 1, not {getattr(self, name)}")

    def step(self, iterate: Iterate, settings: Settings, parts: Parts) -> Iterate:
        data, lipschitz = parts.data, iterate.lipschitz
        # The compiler breaks its graph here, but a program would keep the example's steps.
        if lipschitz.is_meta or is_exporting():
            raise ValueError(
                "backtracking branches on values, so it can be neither exported nor run on the "
                "meta device; leave it out"
            )
        lipschitz = lipschitz.where(lipschitz > 0, self.lipschitz)
        extrapolated = parts.extrapolate(iterate, settings)
        while True:
            trial = step(iterate, settings._replace(alpha=self.epsilon / lipschitz), parts)
            # For a quadratic f the printed test is ‖Ad‖² ≤ L‖d‖²_P, which is free of cancellation.
            move = (trial.current - extrapolated).detach()
            blurred = data.apply(move)
            bound = inner_products(move, data.metric(move, settings.preconditioner))
            rejected = (inner_products(blurred, blurred) > lipschitz * bound) & (bound > 0)
            if not rejected.any():
                return trial._replace(lipschitz=lipschitz)
            lipschitz = torch.where(rejected, lipschitz / self.delta, lipschitz)


class Algorithm(NamedTuple):
    """The mathematics that a solver asks for. `choose_parts` finds the code for it."""

    prox: Literal["nested", "metric", "closed"]
    inner_iterations: int
    safeguarded: bool = True
    backtracking: Backtracking | None = None
    polynomial: bool = False
    """Whether P has a higher power of AᵀA than the first."""
    symmetric: bool = False
    """Whether a PSF's mask M stands on both sides of S⁻¹: AᵀMS⁻¹M(Au − b) is a gradient."""
    local: bool = False
    """Whether each node of a field has its own P, which suits only a short run."""
