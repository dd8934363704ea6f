"""The keyword arguments that the solvers share."""

from collections.abc import Collection, Sequence
from typing import TypedDict

from torch import Tensor, nn

from pnpd_torch.batches import Scalar
from pnpd_torch.operators.poisson_blur import Poisson
from pnpd_torch.regularizers.base import Regularizer
from pnpd_torch.regularizers.denoiser import Denoiser
from pnpd_torch.solvers.problem import Clipping
from pnpd_torch.solvers.values import Relative, Spec


class Options(TypedDict, total=False):
    """The arguments that every solver takes. `Solver` describes them."""

    alpha: Spec | Relative | None
    boundary: str
    regularizer: Regularizer | Sequence[Regularizer] | None
    learnable: bool | Collection[str]
    checkpoint: bool
    implicit: bool


class NestedOptions(Options, total=False):
    """The further arguments of NPD, NPDIT and PNPD."""

    inner_iterations: int
    extrapolate: bool
    beta: Spec | Relative | None
    gamma: Spec | None
    backend: str


class CallOptions(TypedDict, total=False):
    """The keyword arguments of a call. `Solver.forward` describes them."""

    lam: Scalar
    nu: Scalar
    alpha: Scalar
    beta: Scalar
    gamma: Scalar
    lam_map: Tensor | None
    start: Tensor | None
    missing: Tensor | None
    clipping: Clipping
    weights: Tensor | None
    likelihood: Poisson | None
    symmetric: bool | None


def check_regularizers(given: object, iterations: int) -> Regularizer | nn.ModuleList:
    """One regulariser for all iterations, or a list with one for each."""
    if isinstance(given, Regularizer):
        return given
    listed = nn.ModuleList()
    for each in given if isinstance(given, list | tuple | nn.ModuleList) else [given]:
        if not isinstance(each, Regularizer):
            raise TypeError(
                f"regularizer must be a Regularizer such as TV(), not {type(each).__name__}; "
                "wrap a denoising network in Denoiser(network)"
            )
        listed.append(each)
    if len(listed) != iterations:
        raise ValueError(
            f"regularizer has {len(listed)} entries, but iterations is {iterations}; "
            "give one for each iteration, or a single one"
        )
    if len({isinstance(each, Denoiser) for each in listed}) > 1:
        raise ValueError("regularizer mixes a Denoiser with others; use two solvers")
    return listed
