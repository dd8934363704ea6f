"""A solver as a deepinv `Reconstructor`."""

import copy
import warnings
from typing import Any

import torch
from deepinv.models import Reconstructor
from deepinv.physics import Blur, BlurFFT, LinearPhysics
from torch import Tensor
from torch.nn import functional

from pnpd_torch.learning.physics import Measurements, RealPhysics
from pnpd_torch.solvers.options import CallOptions
from pnpd_torch.solvers.solver import Solver

# Its trainer passes these to every model.
_DEEPINVS_OWN = {"update_parameters", "x_gt", "compute_metrics"}


class DeepinvSolver(Reconstructor):
    """Calls a solver as `model(y, physics)`. Its parameters are the solver's, and train as usual.

    The physics chooses the boundary, whatever the solver's own: periodic for `BlurFFT` and for
    `Blur` with circular padding, and open for valid, reflect and replicate padding. With valid
    padding the result is larger than `y`, as deepinv's `x` is. Constant padding and any other
    linear physics run as a `LinearOperator`, which is much slower. That starts from Aᵀy, and
    takes the real and the imaginary part of a complex x as channels.
    """

    def __init__(self, solver: Solver) -> None:
        super().__init__()
        if not isinstance(solver, Solver):
            raise TypeError(f"solver must be a solver such as PNPD, not {type(solver).__name__}")
        self.solver = solver

    def forward(self, y: Measurements, physics: LinearPhysics, **kwargs: Any) -> Tensor:
        """Restore `y`. The keywords are those of the solver's call; `start` has the shape of x."""
        if not isinstance(physics, LinearPhysics):
            raise TypeError(
                f"physics must be linear, such as BlurFFT or Blur, not {type(physics).__name__}"
            )
        known = CallOptions.__annotations__
        options = {key: each for key, each in kwargs.items() if key in known and each is not None}
        if unknown := sorted(kwargs.keys() - known.keys() - _DEEPINVS_OWN):
            warnings.warn(
                f"the solver ignores {', '.join(unknown)}; it takes {', '.join(known)}",
                stacklevel=2,
            )
        padding = _padding(physics)
        # The open boundary expects a scene that goes on smoothly, and rings at a black surround.
        if padding not in ("circular", "valid", "reflect", "replicate"):
            real = RealPhysics(physics, y)
            start = real.picture(options.pop("start")) if "start" in options else real.start()
            restored = self._with("periodic")(real.observed, real.operator, start=start, **options)
            return real.signal(restored)
        if padding == "valid":
            y, options = _with_its_rim(y, physics.filter, options)
        solver = self._with("periodic" if padding == "circular" else "open")
        return solver(y, physics.filter, **options)

    def _with(self, boundary: str) -> Solver:
        solver = copy.copy(self.solver)  # shares the parameters, and leaves the user's as it is
        solver.boundary = boundary
        return solver


def _padding(physics: LinearPhysics) -> str | None:
    """That of a plain blur. A subclass with an A of its own is none."""
    if not isinstance(physics, Blur | BlurFFT) or type(physics).A not in (Blur.A, BlurFFT.A):
        return None
    if physics.filter is None:
        raise ValueError("physics has no filter; set one with physics.update(filter=...)")
    return "circular" if isinstance(physics, BlurFFT) else physics.padding


def _with_its_rim(y: Tensor, psf: Tensor, options: dict[str, Any]) -> tuple[Tensor, dict[str, Any]]:
    """A valid blur's `y` and the options that go with it, in the size of x."""
    margins = [m for size in reversed(psf.shape[2:]) for m in ((size - 1) // 2, size // 2)]
    missing = options.get("missing", y.new_zeros((), dtype=torch.bool)).expand_as(y)
    widened = {"missing": functional.pad(missing, margins, value=True)}
    if "weights" in options:
        widened["weights"] = functional.pad(options["weights"].expand_as(y), margins)
    whole = functional.pad(y, margins, mode="replicate")
    start = {} if "missing" in options else {"start": whole}
    return whole, start | options | widened
