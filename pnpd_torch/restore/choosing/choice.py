"""From what the user asked for and from samples of a picture to a way of restoring it."""

import copy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from pnpd_torch.priors.conditions import Rule, channel_factor
from pnpd_torch.priors.layer import Pretrained
from pnpd_torch.priors.linear_light import check_white, to_light
from pnpd_torch.priors.shipped import shipped
from pnpd_torch.priors.statistics import Statistics
from pnpd_torch.regularizers.tv import TV
from pnpd_torch.restore.choosing.plans import (
    LinearPlan,
    ModelPlan,
    Plan,
    SolverPlan,
    relative_spacing,
)
from pnpd_torch.restore.choosing.request import Request
from pnpd_torch.solvers.nested import NPD, NPDIT, PNPD
from pnpd_torch.solvers.solver import Solver

_ITERATIONS = {"pnpd": 50, "npdit": 50, "npd": 200}
_PAPER_NU = 0.1
# A volume is mostly rim, where a small ν and the schedules trained on pictures keep swinging.
_VOLUME_ITERATIONS, _VOLUME_NU = 30, 0.7
# The rule of thumb is where training starts. A solver that runs to its limit wants a smaller λ.
_SHARE_OF_THE_RULE = 0.7


def _noise_text(request: Request, statistics: Statistics) -> str:
    if request.noise is None:
        return f"an estimated noise of {statistics.noise:.3g}"
    return f"the given noise of {request.noise:.3g}"


def _fixed_solver(request: Request, lam: float, nu: float) -> Solver:
    iterations = request.iterations or _ITERATIONS[request.method]
    tv = TV(coupled=True, spacing=relative_spacing(request.spacing))
    options: Any = {"boundary": request.boundary, "regularizer": tv}
    if request.method == "npd":
        return NPD(iterations, lam, **options)
    return (PNPD if request.method == "pnpd" else NPDIT)(iterations, lam, nu, **options)


def _fixed_plan(
    request: Request, patches: Tensor, missing: Tensor | None, psf: Tensor, unit: float
) -> SolverPlan:
    lam, nu, reason = request.lam, request.nu or _PAPER_NU, ""
    if lam is None:
        model = shipped("tv", patches.device)
        statistics = model.measure(patches, psf, missing)
        rule = Rule.of_thumb(
            model.read(statistics, psf, request.noise, request.strength).conditions
        )
        nu = request.nu or max(float(rule.nu), _PAPER_NU)
        lam = _SHARE_OF_THE_RULE * float(
            rule.lam(nu) if request.method == "pnpd" else rule.plain_lam
        )
        lam *= float(statistics.scale) / unit * channel_factor(patches.shape[1])
        reason = f" for {_noise_text(request, statistics)}"
    solver = _fixed_solver(request, lam, nu)
    summary = f"{type(solver).__name__} with TV, {solver.iterations} iterations, "
    summary += f"nu {nu:.3g}, " * (request.method != "npd") + f"lam {lam:.3g}{reason}"
    return SolverPlan(solver, psf, unit, f"{summary}, {request.boundary} boundary")


def _model_plan(
    request: Request, model: Pretrained, statistics: Statistics, psf: Tensor
) -> ModelPlan:
    summary = (
        f"PNPD with the {'given ' * (request.model is not None)}{model.name} prior, "
        f"{model.prior.iterations} iterations for {_noise_text(request, statistics)}, "
        f"strength {request.strength:g}, {request.boundary} boundary"
    )
    reading = model.read(statistics, psf, request.noise, request.strength)
    return ModelPlan(model, psf, reading, request, summary)


def _solver_plan(
    request: Request, patches: Tensor, missing: Tensor | None, psf: Tensor, unit: float
) -> SolverPlan:
    if not isinstance(request.model, Solver):
        return _fixed_plan(request, patches, missing, psf, unit)
    solver = copy.deepcopy(request.model).to(patches.device).eval()
    solver.boundary = request.boundary
    summary = f"the given {type(solver).__name__} model, {solver.iterations} iterations"
    return SolverPlan(solver, psf, unit, f"{summary}, {request.boundary} boundary")


@torch.autocast("cpu", enabled=False)
def choose(
    request: Request, patches: Tensor, missing: Tensor | None, psf: Tensor, unit: float
) -> Plan:
    """The plan for one picture. `unit` is the intensity that a given λ or solver takes as 1."""
    if psf.ndim == 5 and not request.fixed and request.model is None:
        request = replace(request, iterations=_VOLUME_ITERATIONS, nu=_VOLUME_NU)
    if request.linear:
        patches = check_white(patches / unit)
        request = request if request.noise is None else replace(request, noise=request.noise / unit)
    if request.fixed or isinstance(request.model, Solver):
        if not request.linear:
            return _solver_plan(request, patches, missing, psf, unit)
        return LinearPlan(_solver_plan(request, to_light(patches), missing, psf, 1.0), unit)
    model = request.model or shipped(request.best_prior(2), patches.device)
    assert isinstance(model, Pretrained)
    if next(model.parameters()).device != patches.device:
        model = copy.deepcopy(model).to(patches.device)
    statistics = model.measure(patches, psf, missing)
    if not request.linear:
        return _model_plan(request, model, statistics, psf)
    light = model.measure(to_light(patches), psf, missing)
    reading = model.read(light, psf, request.noise, request.strength)
    if request.noise is not None:  # which is that of the light
        request = replace(request, noise=request.noise * statistics.noise / light.noise)
    return LinearPlan(_model_plan(request, model, statistics, psf), unit, reading)
