"""The `--model` options of `pnpd train`: Lightning reads them from this signature and docstring."""

import inspect
from collections.abc import Mapping
from typing import Any, Literal

from pnpd_torch.files.models.container import load_model
from pnpd_torch.files.models.settings import describe_solver
from pnpd_torch.learning.module import DeblurModule
from pnpd_torch.priors.shipped import SHIPPED, Shipped, pretrained
from pnpd_torch.regularizers.base import Regularizer
from pnpd_torch.solvers.nested import NPD, NPDIT, PNPD
from pnpd_torch.solvers.solver import Solver

_WEIGHTS_RATE, _FINE_TUNING_RATE = 0.003, 1e-4


def deblur_module(
    method: Literal["PNPD", "NPD", "NPDIT", "pnpd", "npd", "npdit"] = "PNPD",
    iterations: int = 10,
    inner_iterations: int = 3,
    lam: float | list[float] | None = None,
    nu: float | list[float] | None = None,
    preconditioner: Literal["shifted", "blended"] | None = None,
    extrapolate: bool = True,
    boundary: Literal["open", "periodic"] = "open",
    regularizer: Regularizer | None = None,
    learnable: list[Literal["lam", "nu", "alpha", "beta", "gamma"]] | None = None,
    learning_rate: float = 0.05,
    weights_learning_rate: float | None = None,
    start: str | None = None,
    loss: Literal["psnr", "mse", "l1", "ssim"] = "psnr",
) -> DeblurModule:
    """The solver to train.

    Args:
        method: the solver.
        iterations: how many iterations are unrolled.
        inner_iterations: dual steps in each of them.
        lam: where λ starts; by default 0.01 for PNPD and 0.001 for the others, and with
            --data.blurred that times the noise in percent.
        nu: where ν starts; by default 0.1. NPD has none.
        preconditioner: AᵀA + νI ("shifted", the default) or (1 − ν)AᵀA + νI. NPD has none.
        extrapolate: use inertia.
        boundary: "open" for real pictures, or the paper's "periodic".
        regularizer: TV by default, or such as pnpd_torch.FilterBank, whose weights train too.
        learnable: the parameters to train; by default all that the solver has.
        learning_rate: for the schedule, which is trained in its logarithm.
        weights_learning_rate: for a regulariser's weights, by default 0.003; or for those of a
            shipped model, by default 0.0001.
        start: go on from "deep", "learned", "tv", "photons" or a model file, in place of a new
            solver.
        loss: what training lowers, and what chooses the best epoch.
    """
    method = method.upper()  # type: ignore[assignment]
    if start is not None:
        model = _started(start, locals())
        rate = _FINE_TUNING_RATE if isinstance(model, Shipped) else _WEIGHTS_RATE
        rate = rate if weights_learning_rate is None else weights_learning_rate
        return DeblurModule(model, learning_rate, rate, loss)
    options: dict[str, Any] = {
        "inner_iterations": inner_iterations,
        "extrapolate": extrapolate,
        "boundary": boundary,
        "regularizer": regularizer,
    }
    if method != "NPD":
        options |= {"nu": nu, "preconditioner": preconditioner}
    elif (nu, preconditioner) != (None, None):
        raise ValueError("NPD has no nu and no preconditioner; leave them out, or choose PNPD")
    if lam is None:
        lam = 0.01 if method == "PNPD" else 0.001
    kind = {"PNPD": PNPD, "NPD": NPD, "NPDIT": NPDIT}[method]
    names = list(kind(iterations, lam, **options).schedule()) if learnable is None else learnable
    solver = kind(iterations, lam, learnable=names, **options)
    if not list(solver.parameters()):
        raise ValueError("there is nothing to train; name a parameter in learnable, such as lam")
    describe_solver(solver)  # refuses now what could not be saved after the training
    rate = _WEIGHTS_RATE if weights_learning_rate is None else weights_learning_rate
    return DeblurModule(solver, learning_rate, rate, loss)


def _started(start: str, given: Mapping[str, Any]) -> Solver | Shipped:
    """The model to go on from, which brings its own settings."""
    allowed = {
        "start",
        "loss",
        "learning_rate",
        "weights_learning_rate",
        *["boundary"] * (start in SHIPPED),
    }
    for name, parameter in inspect.signature(deblur_module).parameters.items():
        if name not in allowed and given[name] != parameter.default:
            raise ValueError(f"--model.{name} has no effect with --model.start; leave out one")
    model = pretrained(start, boundary=given["boundary"]) if start in SHIPPED else load_model(start)
    if not list(model.parameters()):
        raise ValueError(f"{start} holds a fixed solver, which has nothing to train")
    return model.requires_grad_()
