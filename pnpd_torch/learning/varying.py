"""deepinv's `SpaceVaryingBlur`, Σ hₖ ∗ (wₖx) for any multipliers wₖ, as a field of PSFs."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from deepinv.physics import LinearPhysics, SpaceVaryingBlur
from torch import Tensor

from pnpd_torch.operators.field import PlacedField
from pnpd_torch.operators.nodes import even_positions, tents

_MOST_NODES, _NODES_OF_A_FIT = 33, 17
_ROUNDING = 1e-5


class Fit(NamedTuple):
    field: PlacedField
    is_exact: bool
    """Whether it is the same operator, with the same gradients."""


@lru_cache(maxsize=256)
def _tents(count: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Those of even nodes as (nodes, pixels), and the map from a profile to its best factors."""
    weights = tents(even_positions([count], [size])[0], np.arange(size))
    return weights, np.linalg.solve(weights @ weights.T, weights)


def _exact_count(profiles: Tensor) -> int | None:
    """The fewest even nodes between which the columns of `profiles` are straight."""
    values = profiles.numpy(force=True).astype(float)
    for count in range(1, min(_MOST_NODES, len(values)) + 1):
        weights, fit = _tents(count, len(values))
        if np.abs(weights.T @ (fit @ values) - values).max() <= _ROUNDING * np.abs(values).max():
            return count
    return None


def fitted_field(physics: LinearPhysics) -> Fit | None:
    """The nearest field, if the physics is such a blur. It is exact where wₖ are bilinear."""
    if type(physics).A is not SpaceVaryingBlur.A:
        return None
    filters, multipliers = physics.filters, physics.multipliers
    if filters is None or multipliers is None:
        raise ValueError("physics has no filters or no multipliers; set them with physics.update")
    size, random = tuple(multipliers.shape[-2:]), np.random.default_rng(0)
    # A random mixture of the multipliers has a corner wherever any of them has one.
    planes = multipliers.detach().flatten(0, 2)
    mixed = torch.tensordot(planes.new_tensor(random.normal(size=len(planes))), planes, 1)
    counts = [
        _exact_count(each @ each.new_tensor(random.normal(size=(each.shape[1], 2))))
        for each in (mixed, mixed.T)
    ]
    nodes = [count or min(_NODES_OF_A_FIT, n) for count, n in zip(counts, size, strict=True)]
    down, across = (planes.new_tensor(_tents(*each)[1]) for each in zip(nodes, size, strict=True))
    factors = (down @ multipliers @ across.T).to(filters)
    psfs = (factors.flatten(3).mT @ filters.flatten(3)).unflatten(3, filters.shape[3:])
    field = PlacedField(psfs.unflatten(2, nodes), even_positions(nodes, size), size)
    return Fit(field, None not in counts and physics.mask_first and not multipliers.requires_grad)
