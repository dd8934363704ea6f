"""Finding the runs that PNPD's usual step on masked data has spoilt.

AᵀS⁻¹M(Au − b) is no gradient. It and the pull of a constraint can drive each other away without
end. The pull of a norm such as TV is bounded, so with one the iterates drift only slowly, and only
where ν is small.
"""

import contextlib
from collections.abc import Sequence

import torch
from torch import Tensor

from pnpd_torch.batches import inner_products
from pnpd_torch.iteration.state import Iterate, Settings
from pnpd_torch.operators.data_term import DataTerm
from pnpd_torch.regularizers.base import Regularizer
from pnpd_torch.regularizers.denoiser import Denoiser
from pnpd_torch.tracking import is_readable, needs_gradient

# In runs with bounds on lensless, dark and ordinary pictures, those that converged had an excess
# of at most 1.3. All with an excess above 1.5 had a gain above 0.09.
_MOST_GAIN, _MOST_EXCESS = 0.08, 1.5
_MOST_FOR_A_DENOISER = 3.0  # whose objective is the data term alone
# Without a constraint, lensless runs that had lost 5 dB had an excess above this. So had some that
# were only slow, which is why such a run gets a warning and keeps its result.
_MOST_UNCONSTRAINED = 1.2
_LONG_RUN, _SMALL_NU = 100, 0.02
_SETTLED = 1e-3  # the last step over the first
FEWEST_ITERATIONS = 10
"""A shorter run has no time to drift, and says nothing of a limit."""


def may_constrain(regularizer: Regularizer) -> bool:
    """A denoiser may, as with a last ReLU. While it trains, it learns to suit the usual step."""
    if isinstance(regularizer, Denoiser):
        return not needs_gradient(*regularizer.parameters())
    return type(regularizer).finish is not Regularizer.finish


def may_drift(plan: Sequence[Settings]) -> bool:
    """Whether a run without a constraint is long enough for that, and its ν small enough."""
    if len(plan) < _LONG_RUN or isinstance(plan[-1].regularizer, Denoiser):
        return False
    nu = torch.as_tensor(plan[-1].preconditioner.constant)
    return is_readable(nu) and bool((nu < _SMALL_NU).any())


@torch.no_grad()
def is_in_doubt(last: Iterate, settings: Settings, usual: DataTerm, symmetric: DataTerm) -> Tensor:
    """Whether a move along the difference of the two steps would gain much of the data term.

    This takes nine filters, and spares most runs the comparison with a second one.
    """
    finish, preconditioner = settings.regularizer.finish, settings.preconditioner
    image = finish(last.current)
    one, other = (term.descend(image, 1.0, preconditioner) for term in (symmetric, usual))
    move = finish(image + one - other) - image
    seen = symmetric.apply(move)
    curvature = inner_products(seen, symmetric.precondition(seen, preconditioner))
    value = symmetric.value(image, preconditioner) / (1 if usual.unit is None else usual.unit)
    gain = inner_products(one - other, move).square() / (2 * curvature * value)
    is_moving = last.change > _SETTLED * last.first_change
    return (is_moving & (gain > _MOST_GAIN)) | ~(last.change + curvature * value).isfinite()


@torch.no_grad()
def is_far_worse(
    last: Iterate, other: Iterate, settings: Settings, symmetric: DataTerm, is_constrained: bool
) -> Tensor:
    """Whether `last` lies far above the end of the symmetric run, by that run's objective."""

    def objective(iterate: Iterate) -> Tensor:
        image = settings.regularizer.finish(iterate.current)
        value = symmetric.value(image, settings.preconditioner)
        with contextlib.suppress(NotImplementedError):
            value = value + settings.lam * settings.regularizer.penalty(image)
        return value.where(iterate.change.isfinite(), torch.nan)

    least = objective(other)
    most = _MOST_EXCESS if is_constrained else _MOST_UNCONSTRAINED
    most = _MOST_FOR_A_DENOISER if isinstance(settings.regularizer, Denoiser) else most
    return least.isfinite() & ~(objective(last) <= most * least)
