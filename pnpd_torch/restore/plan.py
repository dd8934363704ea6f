"""From what the user asked for and what was measured to a solver that is ready to run."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from pnpd_torch.regularizers.filters import FilterBank
from pnpd_torch.regularizers.tv import TV
from pnpd_torch.restore.features import psf_features
from pnpd_torch.restore.prior import (
    PRIORS,
    conditions,
    rule_of_thumb,
    shipped_prior,
    typical_eigenvalue,
)
from pnpd_torch.restore.statistics import Statistics
from pnpd_torch.solvers.nested import NPD, NPDIT, PNPD
from pnpd_torch.solvers.solver import Solver
from pnpd_torch.validation import check_choice, check_count, check_number

_ITERATIONS = {"pnpd": 50, "npdit": 50, "npd": 200}
_PAPER_NU = 0.1
_VOLUME_ITERATIONS = 30
# The rule of thumb is where training starts. A solver that runs to its limit wants a smaller λ.
_SHARE_OF_THE_RULE = 0.7


@dataclass(frozen=True)
class Request:
    """The arguments of `deblur` that choose the solver."""

    prior: str = "tv"
    strength: float = 1.0
    noise: float | None = None
    lam: float | None = None
    nu: float | None = None
    iterations: int | None = None
    method: str = "pnpd"
    model: Solver | None = None
    boundary: str = "open"
    spacing: Sequence[float] | None = None

    def __post_init__(self) -> None:
        check_choice("prior", self.prior, PRIORS)
        check_choice("method", self.method, _ITERATIONS)
        check_choice("boundary", self.boundary, ("open", "periodic"))
        check_number("strength", self.strength)
        for name in ("noise", "lam", "nu"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), zero=name != "nu")
        if self.iterations is not None:
            check_count("iterations", self.iterations)
        if self.spacing is not None:
            if not isinstance(self.spacing, Sequence) and not hasattr(self.spacing, "shape"):
                raise TypeError("spacing must hold one distance for each spatial axis")
            TV(spacing=self.spacing)
            if self.model is not None or self.prior != "tv":
                raise ValueError("spacing is for TV; leave it out with a model or prior='learned'")
        if self.model is not None:
            if not isinstance(self.model, Solver):
                raise TypeError(
                    f"model must be a solver, not {type(self.model).__name__}; "
                    "open a model file with load_model"
                )
            self._refuse("model", "prior", "strength", "noise", "lam", "nu", "iterations", "method")
        if self.prior != "tv":
            self._refuse("prior", "lam", "nu", "iterations", "method")
        if self.lam is not None:
            self._refuse("lam", "strength", "noise")
        if self.method == "npd":
            self._refuse("method", "nu")

    def _differs(self, name: str) -> bool:
        return bool(getattr(self, name) != getattr(Request, name))

    def _refuse(self, given: str, *others: str) -> None:
        for other in filter(self._differs, others):
            shown = given if given == "model" else f"{given}={getattr(self, given)!r}"
            raise ValueError(f"{other} has no effect with {shown}; leave out one of them")

    @property
    def fixed(self) -> bool:
        """Whether the paper's solver runs, in place of a trained one."""
        return any(map(self._differs, ("lam", "nu", "iterations", "method")))

    def bytes_per_value(self, dimensions: int) -> int:
        """The working memory for each float32 value of the solver's frame."""
        holder = self.model or (shipped_prior(self.prior) if self.prior != "tv" else None)
        parts = [] if holder is None else holder.modules()
        filters = max((part.filters for part in parts if isinstance(part, FilterBank)), default=0)
        return 4 * (16 + 2 * dimensions + 2 * filters)


@dataclass(frozen=True)
class Plan:
    """A solver with all its values, and the intensities that it takes as 0 and as 1."""

    solver: Solver
    values: dict[str, Any]
    psf: Tensor
    offset: float
    scale: float
    summary: str

    @property
    def iterations(self) -> int:
        return self.solver.iterations

    @torch.no_grad()
    def __call__(
        self, observed: Tensor, missing: Tensor | None, callback: Callable[[], None] | None
    ) -> Tensor:
        """Restore a (B, C, *spatial) picture or tile. `callback` follows each iteration."""
        standard = (observed - self.offset).div_(self.scale)
        options = {"missing": missing, **self.values}
        with torch.autocast(observed.device.type, enabled=False):
            restored = self.solver.driver(standard, self.psf, options).restore(callback)
        return restored.mul_(self.scale).add_(self.offset)


def _total_variation(spacing: Sequence[float] | None) -> TV:
    """Only the spacing's ratios count, so that λ does not depend on the unit of length."""
    relative = None if spacing is None else [step / min(spacing) for step in spacing]
    return TV(coupled=True, spacing=relative)


def _added_noise(statistics: Statistics, power: float) -> float:
    """A PSF that blurs little passes the scene's own grain, which the estimate takes for noise."""
    grain = 0.5 * power * statistics.rms_gradient
    return math.sqrt(max(statistics.noise**2 - grain**2, statistics.noise**2 / 2))


def _conditions(request: Request, statistics: Statistics, psf: Tensor) -> Tensor:
    features, noise = psf_features(psf.cpu().float()).float(), request.noise
    if noise is None:
        noise = _added_noise(statistics, power=math.exp(features[0]))
    errors = [request.strength * level for level in (noise, statistics.misfit)]
    levels = [*errors, statistics.mean_gradient, statistics.rms_gradient]
    logarithms = [math.log(max(level / statistics.scale, 1e-12)) for level in levels]
    return conditions(features.new_tensor(logarithms), features)


def _fixed_solver(request: Request, lam: float, nu: float) -> Solver:
    iterations = request.iterations or _ITERATIONS[request.method]
    options: Any = {"boundary": request.boundary, "regularizer": _total_variation(request.spacing)}
    if request.method == "npd":
        return NPD(iterations, lam, **options)
    return (PNPD if request.method == "pnpd" else NPDIT)(iterations, lam, nu, **options)


def _fixed_plan(request: Request, statistics: Statistics, psf: Tensor, unit: float) -> Plan:
    lam, nu, reason = request.lam, request.nu or _PAPER_NU, ""
    if lam is None:
        plain, usual_nu, power = rule_of_thumb(_conditions(request, statistics, psf))
        nu = request.nu or max(float(usual_nu), _PAPER_NU)
        weight = float(typical_eigenvalue(nu, power)) if request.method == "pnpd" else 1.0
        lam = _SHARE_OF_THE_RULE * float(plain) / weight
        lam *= statistics.scale / unit * _channel_factor(statistics)
        reason = f" for {_noise_text(request, statistics)}"
    solver = _fixed_solver(request, lam, nu)
    summary = f"{type(solver).__name__} with TV, {solver.iterations} iterations, "
    summary += f"nu {nu:.3g}, " * (request.method != "npd") + f"lam {lam:.3g}{reason}"
    return Plan(solver, {}, psf, 0.0, unit, f"{summary}, {request.boundary} boundary")


def _trained_plan(request: Request, statistics: Statistics, psf: Tensor) -> Plan:
    prior = shipped_prior(request.prior)
    regularizer, values = prior.regularizer, prior(_conditions(request, statistics, psf))
    if request.prior == "tv":
        regularizer = _total_variation(request.spacing)
        values["lam"] *= _channel_factor(statistics)
    values["beta"] /= regularizer.norm_squared(2)
    summary = (
        f"PNPD with the {request.prior} prior, {prior.iterations} iterations "
        f"for {_noise_text(request, statistics)}, strength {request.strength:g}, "
        f"{request.boundary} boundary"
    )
    numbers = {name: column.tolist() for name, column in values.items()}
    solver = prior.solver(regularizer, request.boundary)
    return Plan(solver, numbers, psf, statistics.offset, statistics.scale, summary)


def _channel_factor(statistics: Statistics) -> float:
    """Coupled TV counts an edge in C channels √C times, where the data term counts it C times.

    But channels that share their edges need less smoothing, so λ grows more slowly than that.
    """
    return statistics.channels**0.25


def _noise_text(request: Request, statistics: Statistics) -> str:
    if request.noise is None:
        return f"an estimated noise of {statistics.noise:.3g}"
    return f"the given noise of {request.noise:.3g}"


@torch.no_grad()
@torch.autocast("cpu", enabled=False)
def choose(request: Request, statistics: Statistics, psf: Tensor, unit: float) -> Plan:
    """The plan for one picture. `unit` is the intensity that a given λ or model takes as 1."""
    if request.model is not None:
        solver = copy.deepcopy(request.model).eval()
        solver.boundary = request.boundary
        summary = f"the given {type(solver).__name__} model, {solver.iterations} iterations"
        return Plan(solver, {}, psf, 0.0, unit, f"{summary}, {request.boundary} boundary")
    if request.fixed:
        return _fixed_plan(request, statistics, psf, unit)
    if psf.ndim == 4:
        return _trained_plan(request, statistics, psf)
    if request.prior != "tv":
        raise ValueError("prior='learned' is for 2D pictures; use prior='tv' with a 3D PSF")
    # The schedule that was trained on pictures is too bold for a volume, which is mostly rim.
    return _fixed_plan(replace(request, iterations=_VOLUME_ITERATIONS), statistics, psf, unit)
