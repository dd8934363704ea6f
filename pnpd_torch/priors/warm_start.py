"""Plain TV that gives a prior its start: on the margin, and where light was clipped."""

import math

import torch
from torch import Tensor

from pnpd_torch.iteration.inertia import nesterov_weights
from pnpd_torch.operators.convolution import convolve
from pnpd_torch.operators.frame import centred_window
from pnpd_torch.priors.conditions import Rule
from pnpd_torch.priors.unrolling import Lights, Run, Task
from pnpd_torch.regularizers.tv import TV
from pnpd_torch.solvers.problem import Observation
from pnpd_torch.tracking import is_readable

_WARM_UP = 8
_ALMOST_ALL = 0.9

# P⁻¹ commutes with neither the floor nor the clipping. With a smaller ν or a stronger inertia than
# these, a long run fills the sky with waves.
_SETTLING_NU, _MOST_GAMMA = 0.6, 0.97


def solid_count(marked: Tensor) -> Tensor:
    """How many pixels of each image are marked together with their eight neighbours."""
    for axis in (-2, -1):
        if marked.shape[axis] >= 3:
            first, second, third = (
                marked.narrow(axis, n, marked.shape[axis] - 2) for n in range(3)
            )
            marked = first & second & third
    return marked.flatten(1).count_nonzero(dim=1)


def settling_iterations(psf: Tensor) -> int:
    """The light has to travel from the rim of its smear to the lamp."""
    return min(max(3 * max(psf.shape[2:]), 40), 200)


def find_lights(observation: Observation, floor: Tensor) -> Lights | None:
    """Noise clips lone pixels, and those need no care."""
    if observation.levels is None:
        return None
    present = solid_count(observation.observed >= _white(observation)) >= 4
    if is_readable(present) and not present.any():
        return None
    assert isinstance(observation.operator, Tensor)
    return Lights(
        present, floor.where(present, -math.inf), settling_iterations(observation.operator)
    )


def _white(observation: Observation) -> Tensor:
    assert observation.levels is not None
    return torch.as_tensor(observation.levels[1]).to(observation.observed).reshape(-1, 1, 1, 1)


@torch.no_grad()
def has_lamps(settled: Tensor, observation: Observation, lights: Lights) -> Tensor:
    """Whether each picture's clipped light lies well above white, as that of a page does not."""
    observed, white = observation.observed, _white(observation)
    window = settled[:, :, *centred_window(observed.shape[2:], settled.shape[2:])]
    excess = (window - white).where(observed >= white, math.nan).flatten(1).nanmean(dim=1)
    return excess > 0.03 * (white.flatten() - lights.floor)


def kept_white(image: Tensor, observation: Observation) -> Tensor:
    """Raise to white the pixels whose light was almost all clipped.

    Nothing is known of them, and what a prior guesses for each channel shows as coloured spots.
    """
    (observed, psf, *_), white = observation, _white(observation)
    assert isinstance(psf, Tensor)
    share = convolve((observed >= white).to(observed), psf.detach().flip(2, 3))
    return image.where((share < _ALMOST_ALL) | (image > white), observed)


def _plain_tv(task: Task, nu: Tensor, alpha: Tensor | float, count: int, weight: float) -> Run:
    """`nu` and `alpha` are (B, 1), and λ is `weight` times the rule of thumb's."""
    gamma = nu.new_tensor([nesterov_weights(count)]).clamp(max=_MOST_GAMMA)
    lam = weight * Rule.of_thumb(task.conditions[:, None]).lam(nu)
    values = {"lam": lam, "nu": nu, "alpha": alpha, "beta": 0.99 / 8, "gamma": gamma}
    ones = nu.new_ones(nu.shape[0], count)
    return Run.of(task, {name: ones * v for name, v in values.items()}, TV(coupled=True), 3)


def warm_up(task: Task, weight: float) -> Tensor:
    """A few bold iterations; more on the margin of a large PSF."""
    _, psf, is_open, *_ = task.observation
    assert isinstance(psf, Tensor)
    nu = Rule.of_thumb(task.conditions[:, None]).nu.clamp(min=0.02)
    count = max(_WARM_UP, max(psf.shape[2:]) // 2 if is_open else 0)
    return _plain_tv(task, nu, 1.0, count, weight).from_start(None)


def settle(task: Task, lights: Lights, weight: float) -> Tensor:
    """Many careful iterations, in which clipped light gathers in its lamps."""
    nu = Rule.of_thumb(task.conditions[:, None]).nu.clamp(min=_SETTLING_NU)
    run = _plain_tv(task, nu, 1 + nu, lights.iterations, weight)
    return run.above(lights.floor).from_start(None)
