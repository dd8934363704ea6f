"""The `--model` options of `pnpd train`: Lightning reads them from this signature and docstring."""

from typing import Any, Literal

from pnpd_torch.files.models.settings import describe_solver
from pnpd_torch.learning.module import DeblurModule
from pnpd_torch.regularizers.base import Regularizer
from pnpd_torch.solvers.nested import NPD, NPDIT, PNPD


def deblur_module(
    method: Literal["PNPD", "NPD", "NPDIT"] = "PNPD",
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
    weights_learning_rate: float = 0.003,
) -> DeblurModule:
    """The solver to train.

    Args:
        method: the solver.
        iterations: how many iterations are unrolled.
        inner_iterations: dual steps in each of them.
        lam: where λ starts; by default 0.01 for PNPD and 0.001 for the others.
        nu: where ν starts; by default 0.1. NPD has none.
        preconditioner: AᵀA + νI ("shifted", the default) or (1 − ν)AᵀA + νI. NPD has none.
        extrapolate: use inertia.
        boundary: "open" for real pictures, or the paper's "periodic".
        regularizer: TV by default, or such as pnpd_torch.FilterBank, whose weights train too.
        learnable: the parameters to train; by default all that the solver has.
        learning_rate: for the schedule, which is trained in its logarithm.
        weights_learning_rate: for the regulariser's weights.
    """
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
    return DeblurModule(solver, learning_rate, weights_learning_rate)
