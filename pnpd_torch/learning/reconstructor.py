"""A solver as a deepinv `Reconstructor`."""

import copy
import inspect
import warnings
from typing import Any

import torch
from deepinv.models import Reconstructor
from deepinv.physics import Blur, BlurFFT, Downsampling, LinearPhysics
from torch import Tensor
from torch.nn import functional

from pnpd_torch.learning.physics import Measurements, RealPhysics
from pnpd_torch.learning.varying import fitted_field
from pnpd_torch.operators.decimation import DecimatedBlur
from pnpd_torch.operators.field import PlacedField
from pnpd_torch.priors.shipped import Shipped
from pnpd_torch.solvers.options import CallOptions
from pnpd_torch.solvers.solver import Solver

# Its trainer passes these to every model.
_DEEPINVS_OWN = {"update_parameters", "x_gt", "compute_metrics"}


class DeepinvSolver(Reconstructor):
    """Calls a solver as `model(y, physics)`. Its parameters are the solver's, and train as usual.

    The physics chooses the boundary, whatever the solver's own: periodic for `BlurFFT` and for
    `Blur` with circular padding, and open for valid, reflect and replicate padding. With valid
    padding the result is larger than `y`, as deepinv's `x` is. For these `solver` may be a
    `pretrained` layer too. A `SpaceVaryingBlur` runs likewise as a field of PSFs, where its
    multipliers are bilinear between even nodes; a `pretrained` layer takes the nearest field.

    Any other linear physics runs as an operator. Downsampling, tomography and the decomposable
    ones, such as MRI and inpainting, have an S⁻¹ that costs one filter. The rest take conjugate
    gradients, which are much slower.
    """

    def __init__(self, solver: Solver | Shipped) -> None:
        super().__init__()
        if not isinstance(solver, Solver | Shipped):
            raise TypeError(
                "solver must be a solver such as PNPD or a pretrained layer, not "
                f"{type(solver).__name__}"
            )
        self.solver = solver

    def forward(self, y: Measurements, physics: LinearPhysics, **kwargs: Any) -> Tensor:
        """Restore `y`. The keywords are those of the solver's call, in the shapes of x and y."""
        if not isinstance(physics, LinearPhysics):
            raise TypeError(
                f"physics must be linear, such as BlurFFT or Blur, not {type(physics).__name__}"
            )
        known = _keywords(self.solver)
        options = {key: each for key, each in kwargs.items() if key in known and each is not None}
        if "clipping" in kwargs:  # a pretrained layer takes None for "off"
            options["clipping"] = kwargs["clipping"]
        if unknown := sorted(kwargs.keys() - {*known} - _DEEPINVS_OWN):
            warnings.warn(
                f"the solver ignores {', '.join(unknown)}; it takes {', '.join(known)}",
                stacklevel=2,
            )
        psf, padding = _blur(physics, exact=isinstance(self.solver, Solver))
        # The open boundary expects a scene that goes on smoothly, and rings at a black surround.
        if padding not in ("circular", "valid", "reflect", "replicate"):
            return self._as_an_operator(y, physics, options)
        solver = self._with("periodic" if padding == "circular" else "open")
        if padding == "valid":
            y, options = _with_its_rim(y, psf, options, "start" in known)
        restored = solver(y, psf, **options)
        if isinstance(solver, Solver):
            return restored
        # A pretrained layer has scaled each PSF to sum 1.
        if isinstance(psf, PlacedField):
            return restored / psf.sums().to(restored)
        return restored / psf.sum(tuple(range(2, psf.ndim)), keepdim=True).to(restored)

    def _as_an_operator(
        self, y: Measurements, physics: LinearPhysics, options: dict[str, Any]
    ) -> Tensor:
        solver = self._with("periodic")
        if not isinstance(solver, Solver):
            raise TypeError(
                "a pretrained layer needs BlurFFT, or Blur or SpaceVaryingBlur with other than "
                f"constant padding; for this {type(physics).__name__} use a solver such as PNPD"
            )
        if (decimation := _decimation(physics, y)) is not None:
            return solver(y, decimation, **options)
        real = RealPhysics(physics, y, inverse=solver.is_left_preconditioned)
        return real.signal(solver(real.observed, real.operator, **real.options(options)))

    def _with(self, boundary: str) -> Solver | Shipped:
        solver = copy.copy(self.solver)  # shares the parameters, and leaves the user's as it is
        solver.boundary = boundary
        return solver


def _keywords(solver: Solver | Shipped) -> list[str]:
    if isinstance(solver, Solver):
        return list(CallOptions.__annotations__)
    arguments = inspect.signature(solver.forward).parameters.values()
    return [each.name for each in arguments if each.kind is each.KEYWORD_ONLY]


def _decimation(physics: LinearPhysics, y: Measurements) -> DecimatedBlur | None:
    """Our own operator, where it is the same as a `Downsampling`."""
    if type(physics).A is not Downsampling.A or not isinstance(y, Tensor):
        return None
    factor, size = int(physics.factor), physics.imsize
    is_whole = size is None or tuple(size[-2:]) == tuple(factor * n for n in y.shape[-2:])
    if not is_whole or (physics.filter is not None and physics.padding != "circular"):
        return None
    return DecimatedBlur(y.new_ones(1, 1) if physics.filter is None else physics.filter, factor)


def _blur(physics: LinearPhysics, exact: bool) -> tuple[Any, str | None]:
    """The PSF or the field of a plain blur, and its padding. A subclass with its own A is none."""
    if (fit := fitted_field(physics)) is not None:
        serves = fit.is_exact or (not exact and physics.mask_first)
        return fit.field, physics.padding if serves else None
    if not isinstance(physics, Blur | BlurFFT) or type(physics).A not in (Blur.A, BlurFFT.A):
        return None, None
    if physics.filter is None:
        raise ValueError("physics has no filter; set one with physics.update(filter=...)")
    return physics.filter, "circular" if isinstance(physics, BlurFFT) else physics.padding


def _with_its_rim(
    y: Tensor, psf: Tensor | PlacedField, options: dict[str, Any], takes_start: bool
) -> tuple[Tensor, dict[str, Any]]:
    """A valid blur's `y` and the options that go with it, in the size of x."""
    margins = [m for size in reversed(psf.shape[2:]) for m in ((size - 1) // 2, size // 2)]
    missing = options.get("missing", y.new_zeros((), dtype=torch.bool)).expand_as(y)
    widened = {"missing": functional.pad(missing, margins, value=True)}
    if "weights" in options:
        widened["weights"] = functional.pad(options["weights"].expand_as(y), margins)
    whole = functional.pad(y, margins, mode="replicate")
    start = {"start": whole} if takes_start and "missing" not in options else {}
    return whole, start | options | widened
