"""An observation with an open boundary on binned pixels, and the way back from its solution."""

import torch
from torch import Tensor
from torch.nn import functional

from pnpd_torch.operators.frame import centred_window, extend, fill, open_frame
from pnpd_torch.solvers.problem import Observation


def _tents(extent: int, side: int, like: Tensor) -> Tensor:
    """(bins, extent): how a PSF's light falls in bins, from a source that fills one."""
    radius = -(-(extent // 2) // side)
    places = (torch.arange(extent, device=like.device).to(like) - extent // 2) / side
    bins = torch.arange(-radius, radius + 1, device=like.device)
    return (1 - (places - bins[:, None]).abs()).clamp(min=0)


def _filled(observation: Observation) -> Tensor:
    observed, missing = observation.observed, observation.missing
    return observed if missing is None else fill(observed, missing)


def binned(observation: Observation, side: int) -> Observation:
    """`side` is a power of two. Halving step by step keeps a clipped bin exactly at its level."""
    psf, observed, missing = observation.operator, _filled(observation), observation.missing
    assert isinstance(psf, Tensor)
    for _ in range(side.bit_length() - 1):
        for pair in ((2, 1), (1, 2)):
            observed = functional.avg_pool2d(observed, pair, ceil_mode=True)
    if missing is not None:
        missing = functional.avg_pool2d(missing.to(observed), side, ceil_mode=True) > 0.5
    down, across = (_tents(extent, side, psf) for extent in psf.shape[2:])
    return observation._replace(observed=observed, operator=down @ psf @ across.T, missing=missing)


def enlarged(solution: Tensor, small: Observation, observation: Observation, side: int) -> Tensor:
    """The `observation` on its whole frame, plus what the `solution` has changed in `small`."""
    assert isinstance(observation.operator, Tensor)
    size = observation.observed.shape[2:]
    frame = open_frame(size, observation.operator.shape[2:])
    change = solution - extend(small.observed, solution.shape[2:])
    change = functional.interpolate(change, scale_factor=float(side), mode="bilinear")
    coarse = centred_window(small.observed.shape[2:], solution.shape[2:])
    padding: list[int] = []
    for axis, window in enumerate(centred_window(size, frame)):
        before = window.start - side * coarse[axis].start
        padding = [before, frame[axis] - before - change.shape[axis + 2], *padding]
    return extend(_filled(observation), frame) + functional.pad(change, padding, mode="replicate")
