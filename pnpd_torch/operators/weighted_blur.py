"""The data term of pixels that each have a weight."""

import torch
from torch import Tensor

from pnpd_torch.batches import inner_products, spread
from pnpd_torch.operators.masked_blur import MaskedBlur
from pnpd_torch.operators.noisy_blur import NoisyBlur
from pnpd_torch.operators.preconditioner import Preconditioner


class WeightedBlur(NoisyBlur):
    """f(u) = ½Σw(Au − b)², where w is a pixel's inverse variance.

    Its steps are those of f/`unit`, with the largest weight of each image as the unit. That has no
    more curvature than the plain model, so every bound on α and β holds as it stands.
    """

    def __init__(self, sensor: MaskedBlur, weights: Tensor) -> None:
        super().__init__(sensor)
        largest = weights.flatten(1).amax(dim=1)
        self.unit = largest.where(largest > 0, 1)
        self._shares = sensor.enlarge(weights / spread(self.unit, weights))

    def _whitened(self, data: Tensor) -> Tensor:
        # The floor keeps the root's gradient finite at a weight of zero.
        return data * self._shares.clamp(min=torch.finfo(data.dtype).tiny).sqrt()

    def residual(self, image: Tensor) -> Tensor:
        return self.sensor.residual(image) * self._shares

    def apply(self, image: Tensor) -> Tensor:
        return self._whitened(self.sensor.apply(image))

    def value(self, image: Tensor, preconditioner: Preconditioner) -> Tensor:
        misfit = self._whitened(self.sensor.residual(image))
        return self.unit * inner_products(misfit, self.precondition(misfit, preconditioner)) / 2
