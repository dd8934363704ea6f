"""The norm of the second derivatives."""

import itertools
import math

import torch
from torch import Tensor

from pnpd_torch.regularizers.differences import Differences, pad


class Hessian(Differences):
    """The sum of the Frobenius norms of the pixels' Hessians. It suits smooth scenes.

    A ramp costs nothing, where `TV` would cut it into terraces; edges come out softer. W takes
    second differences, which are zero where they would reach past an edge.

    Args:
        isotropic: take each Hessian's norm. Otherwise sum the second differences on their own,
            the mixed ones times √2.
        coupled: measure a pixel's Hessians in all channels together.
        spacing: the distance between pixels along each axis, by which the differences are divided.
    """

    def _entries(self, shape: torch.Size) -> list[tuple[int, int, float]]:
        """The two axes and the weight of each entry. One above the diagonal stands for two."""
        axes = enumerate(self.axis_weights(len(shape) - 2), start=2)
        return [
            (first, second, one * other * (1 if first == second else math.sqrt(2)))
            for (first, one), (second, other) in itertools.combinations_with_replacement(axes, 2)
        ]

    def forward(self, image: Tensor) -> Tensor:
        parts = []
        for first, second, weight in self._entries(image.shape):
            part = image.diff(dim=first)
            if first == second:
                part = pad(part.diff(dim=first), first, 1, min(image.shape[first] - 1, 1))
            else:  # torch 2.9 pads no tensor that is empty along another axis
                part = pad(pad(part, first, 0, 1).diff(dim=second), second, 0, 1)
            parts.append(part if weight == 1 else weight * part)
        return torch.stack(parts, dim=2)

    def adjoint(self, dual: Tensor) -> Tensor:
        components, parts = dual.unbind(2), []
        shape = components[0].shape
        for part, (first, second, weight) in zip(components, self._entries(shape), strict=True):
            if first == second:
                part = part.narrow(first, 1, max(shape[first] - 2, 0))
                part = pad(part, first, 2, min(shape[first], 2))
            else:
                for axis in (first, second):
                    part = pad(part.narrow(axis, 0, shape[axis] - 1), axis, 1, 1)
            part = part.diff(dim=first).diff(dim=second)
            parts.append(part if weight == 1 else weight * part)
        return sum(parts[1:], parts[0])

    def norm_squared(self, dimensions: int) -> float:
        return (4 * sum([weight * weight for weight in self.axis_weights(dimensions)])) ** 2

    def zero_dual(self, image: Tensor) -> Tensor:
        return image.new_zeros(*image.shape[:2], len(self._entries(image.shape)), *image.shape[2:])
