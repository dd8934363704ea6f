"""Total variation."""

import torch
from torch import Tensor

from pnpd_torch.regularizers.differences import Differences, pad


class TV(Differences):
    """Total variation: W takes forward differences, zero at the far edge of each axis.

    Args:
        isotropic: sum the lengths of the pixels' gradients, as the paper does. Otherwise sum the
            differences along each axis on their own.
        coupled: measure a pixel's differences in all channels together, so that the channels
            share their edges and get no colour fringes.
        spacing: the distance between pixels along each axis, by which the differences are divided.
    """

    def forward(self, image: Tensor) -> Tensor:
        parts = []
        for axis, weight in enumerate(self.axis_weights(image.ndim - 2), start=2):
            difference = pad(image.diff(dim=axis), axis, 0, 1)
            parts.append(difference if weight == 1 else weight * difference)
        return torch.stack(parts, dim=2)

    def adjoint(self, dual: Tensor) -> Tensor:
        parts = []
        weights = self.axis_weights(dual.ndim - 3)
        for axis, (part, weight) in enumerate(zip(dual.unbind(2), weights, strict=True), start=2):
            difference = pad(part.narrow(axis, 0, part.shape[axis] - 1), axis, 1, 1).diff(dim=axis)
            parts.append(difference if weight == 1 else weight * difference)
        return -sum(parts[1:], parts[0])

    def norm_squared(self, dimensions: int) -> float:
        return 4 * sum([weight * weight for weight in self.axis_weights(dimensions)])

    def zero_dual(self, image: Tensor) -> Tensor:
        return image.new_zeros(*image.shape[:2], image.ndim - 2, *image.shape[2:])
