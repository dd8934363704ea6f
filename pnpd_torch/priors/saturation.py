"""Areas where the sensor saturated, and the light that a restoration finds there."""

import math

import torch
from torch import Tensor

from pnpd_torch.operators.convolution import convolve
from pnpd_torch.operators.field_blocks import Blocks
from pnpd_torch.operators.frame import centred_window
from pnpd_torch.priors.unrolling import Saturation
from pnpd_torch.solvers.problem import Observation
from pnpd_torch.tracking import is_readable

_ALMOST_ALL = 0.9


def solid(marked: Tensor) -> Tensor:
    """The pixels that are marked together with their eight neighbours, without the border's."""
    for axis in (-2, -1):
        if marked.shape[axis] >= 3:
            first, second, third = (
                marked.narrow(axis, n, marked.shape[axis] - 2) for n in range(3)
            )
            marked = first & second & third
    return marked


def solid_count(marked: Tensor) -> Tensor:
    """For each image."""
    return solid(marked).flatten(1).count_nonzero(dim=1)


def recovery_iterations(psf: Tensor) -> int:
    """The light has to travel from the rim of its smear to its source."""
    return min(max(3 * max(psf.shape[2:]), 40), 200)


def find_saturation(observation: Observation, floor: Tensor) -> Saturation | None:
    """Noise clips lone pixels, and those need no care."""
    if observation.levels is None:
        return None
    present = solid_count(observation.observed >= _white(observation)) >= 4
    if is_readable(present) and not present.any():
        return None
    assert isinstance(observation.operator, Tensor)
    return Saturation(
        present, floor.where(present, -math.inf), recovery_iterations(observation.operator)
    )


def _white(observation: Observation) -> Tensor:
    assert observation.levels is not None
    return torch.as_tensor(observation.levels[1]).to(observation.observed).reshape(-1, 1, 1, 1)


@torch.no_grad()
def exceeds_white(recovered: Tensor, observation: Observation, saturation: Saturation) -> Tensor:
    """Whether each picture's clipped light lies well above white, as that of a page does not."""
    observed, white = observation.observed, _white(observation)
    window = recovered[:, :, *centred_window(observed.shape[2:], recovered.shape[2:])]
    excess = (window - white).where(observed >= white, math.nan).flatten(1).nanmean(dim=1)
    return excess > 0.03 * (white.flatten() - saturation.floor)


def kept_white(image: Tensor, observation: Observation) -> Tensor:
    """Raise to white the pixels whose light was almost all clipped.

    Nothing is known of them, and what a prior guesses for each channel shows as coloured spots.
    """
    (observed, psf, *_), white = observation, _white(observation)
    assert isinstance(psf, Tensor)
    clipped, field = (observed >= white).to(observed), observation.field
    if field is None:
        share = convolve(clipped, psf.detach().flip(2, 3))
    else:
        share = Blocks(field.map(Tensor.detach), clipped.shape).backward(clipped)
    return image.where((share < _ALMOST_ALL) | (image > white), observed)
