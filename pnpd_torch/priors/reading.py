"""What a model reads off a picture, and the picture as its prior then sees it."""

from typing import NamedTuple

from torch import Tensor

from pnpd_torch.solvers.problem import Observation

_SLACK = 1e-5


class Reading(NamedTuple):
    """What a model has read off each picture of a batch. All but `conditions` are in its units."""

    conditions: Tensor
    offset: Tensor
    scale: Tensor
    floor: Tensor
    """No light is darker than this."""


def standardised(observation: Observation, reading: Reading) -> Observation:
    """With each picture at mean 0 and variance 1."""
    offset, scale, levels = reading.offset, reading.scale, observation.levels
    if levels is not None:
        black, white = ((level - offset.detach()) / scale.detach() for level in levels)
        # Each moves inwards, so that rounding cannot hide the pixels that lie on it.
        levels = black * (1 - _SLACK) + _SLACK, white * (1 - _SLACK) - _SLACK
    observed = (observation.observed - offset.view(-1, 1, 1, 1)) / scale.view(-1, 1, 1, 1)
    return observation._replace(observed=observed, levels=levels)


def by_channel(observation: Observation) -> Observation:
    """Each channel as a grey picture of its own."""
    observed, psf, _, missing, levels, *_ = observation
    assert isinstance(psf, Tensor)

    def apart(batch: Tensor) -> Tensor:
        return batch.expand(*observed.shape[:2], *batch.shape[2:]).flatten(0, 1)[:, None]

    if levels is not None:
        black, white = (
            v.repeat_interleave(observed.shape[1]) if isinstance(v, Tensor) and v.numel() > 1 else v
            for v in levels
        )
        levels = black, white
    missing = None if missing is None else apart(missing)
    field = None if observation.field is None else observation.field.map(apart)
    return observation._replace(
        observed=apart(observed), operator=apart(psf), missing=missing, levels=levels, field=field
    )
