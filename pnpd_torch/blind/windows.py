"""Windows from all over a picture, in each of which the blur is taken to be the same."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pnpd_torch.blind.search import Scene


class Windows(NamedTuple):
    """K squares of one size."""

    scene: Scene
    """Their grey pictures, as a batch."""
    colours: Tensor
    """(K, C, side, side), between 0 and 1."""
    places: Tensor
    """(K, 2), down and across from the picture's centre, where a corner is at a distance of 1."""


class Picture(NamedTuple):
    """All of a picture, which is read only in windows so that its size costs no time."""

    shape: tuple[int, ...]
    """(H, W)"""
    windows: Callable[[int, int], Windows | None]
    """Of a side, on a grid of about count × count. None if too few of them show anything."""

    @property
    def radius(self) -> float:
        """From the centre to a corner, in pixels."""
        return math.hypot(*self.shape) / 2

    @property
    def side(self) -> float:
        """Of a square with its area."""
        return math.sqrt(math.prod(self.shape))

    def nodes(self, count: int, like: Tensor) -> Tensor:
        """The places of a field's count × count nodes, as (count², 2)."""
        axes = (torch.linspace(-1, 1, count).to(like) * (size - 1) / 2 for size in self.shape)
        return torch.cartesian_prod(*axes) / self.radius
