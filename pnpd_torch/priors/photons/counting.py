"""Restoring pictures as counts of photons, whichever prior does it."""

from collections.abc import Callable

import torch
from torch import Tensor

from pnpd_torch.batches import spread
from pnpd_torch.priors.photons.calibration import Calibration, stacked
from pnpd_torch.priors.photons.roots import Counts, enlarged, neighbourhood_means
from pnpd_torch.solvers.problem import Observation
from pnpd_torch.tracking import is_readable


def _lift(observation: Observation, floor: Tensor, bound: Tensor) -> Tensor | float:
    """What raises to the floor those areas that lie below it.

    The floor is read off samples, which may have missed a dark corner or a blank border.
    """
    observed, missing = observation.observed.detach(), observation.missing
    if missing is None:
        means = neighbourhood_means(observed) - floor
    else:
        means = neighbourhood_means((observed - floor).masked_fill(missing, 0))
    lift = (-means).minimum(floor - bound).clamp(min=0)
    return 0.0 if is_readable(lift) and not lift.any() else enlarged(lift, observed)


def restore_counts(
    observation: Observation, calibrations: list[Calibration], prior: Callable[[Counts], Tensor]
) -> Tensor:
    """For (B, 1, *spatial) pictures with a calibration each. The result is in their units."""
    observed, psf, is_open, missing, levels, *_ = observation
    assert isinstance(psf, Tensor)
    gain, zero, floor, bound = stacked(calibrations, observed)
    clipped = None
    if levels is not None:
        black, white = (spread(level, observed) for level in levels)
        clipped = (observed >= white).to(torch.int8) - (observed <= black).to(torch.int8)
    # Taking the background off a measured PSF leaves some negative values.
    psf = psf.clamp(min=0)
    psf = psf / psf.sum(tuple(range(2, psf.ndim)), keepdim=True)
    field = observation.field
    field = None if field is None else field.map(torch.relu).normalised()
    base = zero - _lift(observation, floor, bound)
    least = ((floor - zero) / gain).flatten()
    with torch.autocast("cpu" if observed.is_meta else observed.device.type, enabled=False):
        light = prior(
            Counts((observed - base) / gain, psf, least, is_open, missing, clipped, field=field)
        )
    return torch.addcmul(base, light, gain).maximum(bound)
