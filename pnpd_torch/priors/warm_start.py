"""Plain TV that gives a prior its start: on the margin, and where light was clipped."""

from torch import Tensor

from pnpd_torch.iteration.inertia import nesterov_weights
from pnpd_torch.priors.conditions import Rule
from pnpd_torch.priors.unrolling import Run, Saturation, Task
from pnpd_torch.regularizers.tv import TV

_WARM_UP = 8

# P⁻¹ commutes with neither the floor nor the clipping. With a smaller ν or a stronger inertia than
# these, a long run fills the sky with waves.
_RECOVERY_NU, _MOST_GAMMA = 0.6, 0.97


def _plain_tv(task: Task, nu: Tensor, alpha: Tensor | float, count: int, weight: float) -> Run:
    """`nu` and `alpha` are (B, 1), and λ is `weight` times the rule of thumb's."""
    gamma = nu.new_tensor([nesterov_weights(count)]).clamp(max=_MOST_GAMMA)
    lam = weight * Rule.of_thumb(task.conditions[:, None]).lam(nu)
    values = {"lam": lam, "nu": nu, "alpha": alpha, "beta": 0.99 / 8, "gamma": gamma}
    ones = nu.new_ones(nu.shape[0], count)
    return Run.of(task, {name: ones * v for name, v in values.items()}, TV(coupled=True), 3)


def warm_up_iterations(psf: Tensor, is_open: bool) -> int:
    """The margin of a large PSF needs more."""
    return max(_WARM_UP, max(psf.shape[2:]) // 2 if is_open else 0)


def warm_up(task: Task, weight: float) -> Tensor:
    """A few iterations with long steps."""
    _, psf, is_open, *_ = task.observation
    assert isinstance(psf, Tensor)
    nu = Rule.of_thumb(task.conditions[:, None]).nu.clamp(min=0.02)
    run = _plain_tv(task, nu, 1.0, warm_up_iterations(psf, is_open), weight)
    return run.from_start(None, task.tick)


def recover_highlights(
    task: Task,
    saturation: Saturation,
    weight: float,
    start: Tensor | None = None,
    least_nu: float = _RECOVERY_NU,
) -> Tensor:
    """Many iterations with short steps, in which clipped light gathers at its sources."""
    nu = Rule.of_thumb(task.conditions[:, None]).nu.clamp(min=least_nu)
    run = _plain_tv(task, nu, 1 + nu, saturation.iterations, weight)
    return run.above(saturation.floor).from_start(start, task.tick)
