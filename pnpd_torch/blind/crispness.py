"""Whether a picture has edges that no blur would have left."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from pnpd_torch.blind import maps

_DIRECTIONS, _REACH, _CELL = 8, 7, 16
# Steps below this are too faint to measure, and clipping makes any edge steep.
_FAINT, _NEARLY_WHITE = 0.05, 0.95
# A stamped date or a signature is crisp too, so more cells than theirs must agree.
_FEWEST_CELLS, _SHARE_OF_CELLS = 6, 0.008


def _largest_near(plane: Tensor, reach: int) -> Tensor:
    """Without the rim of `_REACH` pixels."""
    for axis in (2, 3):
        count = plane.shape[axis] - 2 * _REACH
        largest = plane.narrow(axis, _REACH - reach, count).clone()
        for start in range(_REACH - reach + 1, _REACH + reach + 1):
            torch.maximum(largest, plane.narrow(axis, start, count), out=largest)
        plane = largest
    return plane


def _rise(plane: Tensor, down: int, across: int) -> Tensor:
    """From that far behind each pixel to that far ahead, without the rim."""
    height, width = (side - 2 * _REACH for side in plane.shape[2:])
    ahead, behind = (
        plane.narrow(2, _REACH + sign * down, height).narrow(3, _REACH + sign * across, width)
        for sign in (1, -1)
    )
    return ahead - behind


def crispness(picture: Tensor) -> float:
    """The share of their step that the steepest edges of (1, 1, H, W) climb in two pixels.

    That is in the direction where it is least, since shake spares the edges along its path.
    An edge must keep its height for some pixels, which noise and the streaks of lights do not.
    """
    soft = maps.softened(picture, 0.11)
    step = _largest_near(soft, _REACH) + _largest_near(-soft, _REACH) + _FAINT
    weight = (_largest_near(picture, 3) < _NEARLY_WHITE) / step
    down, across = _rise(picture, 1, 0), _rise(picture, 0, 1)
    noise = picture.diff(n=2, dim=2)[:, :, ::3].diff(n=2, dim=3)[..., ::3].abs().median() / 4
    shares = []
    for n in range(_DIRECTIONS):
        cos, sin = math.cos(math.pi * n / _DIRECTIONS), math.sin(math.pi * n / _DIRECTIONS)
        steep = cos * down + sin * across
        sign, rise = steep.sign(), steep.abs()
        for far in (3, 6):
            rise = rise.minimum(sign * _rise(soft, round(far * cos), round(far * sin)))
        cells = functional.max_pool2d((rise - 2 * noise) * weight, _CELL, ceil_mode=True).flatten()
        count = max(_FEWEST_CELLS, round(_SHARE_OF_CELLS * len(cells)))
        shares.append(cells.topk(count).values[-1])
    return float(torch.stack(shares).min())
