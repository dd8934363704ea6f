"""A solver as a deepinv `Reconstructor`."""

import copy
from typing import Any

import torch
from deepinv.models import Reconstructor
from deepinv.physics import Blur, BlurFFT, LinearPhysics
from torch import Tensor
from torch.nn import functional

from pnpd_torch.operators.linear import LinearOperator
from pnpd_torch.solvers.solver import Solver


class DeepinvSolver(Reconstructor):
    """Calls a solver as `model(y, physics)`. Its parameters are the solver's, and train as usual.

    The physics chooses the boundary, whatever the solver's own: periodic for `BlurFFT` and for
    `Blur` with circular padding, and open for valid, reflect and replicate padding. With valid
    padding the result is larger than `y`, as deepinv's `x` is. Constant padding and any other
    linear physics run as a `LinearOperator`, which is much slower.
    """

    def __init__(self, solver: Solver) -> None:
        super().__init__()
        if not isinstance(solver, Solver):
            raise TypeError(f"solver must be a solver such as PNPD, not {type(solver).__name__}")
        self.solver = solver

    def forward(self, y: Tensor, physics: LinearPhysics, **kwargs: Any) -> Tensor:
        """Restore `y`. Keywords that deepinv passes to every model are ignored."""
        if not isinstance(physics, LinearPhysics):
            raise TypeError(
                f"physics must be linear, such as BlurFFT or Blur, not {type(physics).__name__}"
            )
        psf, padding = None, None
        if isinstance(physics, Blur | BlurFFT):
            psf = physics.filter
            padding = "circular" if isinstance(physics, BlurFFT) else physics.padding
            if psf is None:
                raise ValueError("physics has no filter; set one with physics.update(filter=...)")
        # The open boundary expects a scene that goes on smoothly, and rings at a black surround.
        if psf is None or padding not in ("circular", "valid", "reflect", "replicate"):
            return self._with("periodic")(y, LinearOperator(physics.A, physics.A_adjoint))
        if padding != "valid":
            return self._with("periodic" if padding == "circular" else "open")(y, psf)
        margins = [m for size in reversed(psf.shape[2:]) for m in ((size - 1) // 2, size // 2)]
        whole = functional.pad(y, margins, mode="replicate")
        missing = functional.pad(torch.zeros_like(y, dtype=torch.bool), margins, value=True)
        return self._with("open")(whole, psf, missing=missing, start=whole)

    def _with(self, boundary: str) -> Solver:
        solver = copy.copy(self.solver)  # shares the parameters, and leaves the user's as it is
        solver.boundary = boundary
        return solver
