"""The data term of a blur whose pixels each have a weight."""

import torch
from torch import Tensor

from pnpd_torch.batches import inner_products
from pnpd_torch.operators.masked_blur import MaskedBlur
from pnpd_torch.operators.periodic_blur import Blur
from pnpd_torch.operators.preconditioner import Preconditioner
from pnpd_torch.operators.sensor import relative_weights


class WeightedBlur(Blur):
    """f(u) = ½Σw(Au − b)², with the frame and the sensor of `masked`. w is an inverse variance.

    Its steps are those of f/`unit`, with the largest weight of each image as the unit. That has no
    more curvature than the plain model, so every bound on α and β holds as it stands.
    """

    unit: Tensor

    def __init__(self, masked: MaskedBlur, weights: Tensor) -> None:
        self.masked, self.weights, self.filters = masked, weights, masked.filters
        self.start, self.window = masked.start, masked.window
        self.unit, shares = relative_weights(weights)
        self._shares = masked.enlarge(shares)

    def enlarge(self, image: Tensor) -> Tensor:
        return self.masked.enlarge(image)

    def _whitened(self, data: Tensor) -> Tensor:
        # The floor keeps the root's gradient finite at a weight of zero.
        return data * self._shares.clamp(min=torch.finfo(data.dtype).tiny).sqrt()

    def residual(self, image: Tensor) -> Tensor:
        return self.masked.residual(image) * self._shares

    def apply(self, image: Tensor) -> Tensor:
        return self._whitened(self.masked.apply(image))

    def value(self, image: Tensor, preconditioner: Preconditioner) -> Tensor:
        misfit = self._whitened(self.masked.residual(image))
        return self.unit * inner_products(misfit, self.precondition(misfit, preconditioner)) / 2
