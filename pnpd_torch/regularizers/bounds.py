"""Bounds on the pixels."""

import math

import torch
from torch import Tensor

from pnpd_torch.batches import Scalar
from pnpd_torch.regularizers.base import Regularizer
from pnpd_torch.regularizers.denoiser import Denoiser


class Bounds(Regularizer):
    """The constraint lower ≤ u ≤ upper, alone or `beside` another regulariser such as `TV()`.

    W gains the identity as its last component. The iterates meet the bounds only in the limit,
    so the image that is returned is clamped to them. λ weighs only the other regulariser.
    """

    def __init__(
        self,
        lower: float | None = 0.0,
        upper: float | None = None,
        *,
        beside: Regularizer | None = None,
    ) -> None:
        super().__init__()
        self.lower = -math.inf if lower is None else float(lower)
        self.upper = math.inf if upper is None else float(upper)
        if not self.lower < self.upper:
            raise ValueError(f"lower ({lower}) must be below upper ({upper}); None means no bound")
        if not isinstance(beside, Regularizer | None) or isinstance(beside, Denoiser):
            raise TypeError(
                f"beside must be a Regularizer such as TV(), not {type(beside).__name__}"
            )
        self.beside = beside

    def extra_repr(self) -> str:
        return f"lower={self.lower}, upper={self.upper}"

    def forward(self, image: Tensor) -> Tensor:
        own = image.unsqueeze(2)
        return own if self.beside is None else torch.cat([self.beside(image), own], dim=2)

    def adjoint(self, dual: Tensor) -> Tensor:
        own = dual[:, :, -1]
        return own if self.beside is None else own + self.beside.adjoint(dual[:, :, :-1])

    def norm_squared(self, dimensions: int) -> Scalar:
        return 1.0 if self.beside is None else 1 + self.beside.norm_squared(dimensions)

    def prox_conjugate(self, dual: Tensor, step: Scalar, lam: Scalar) -> Tensor:
        own = dual[:, :, -1:]
        own = own - step * (own / step).clamp(self.lower, self.upper)  # Moreau's identity
        if self.beside is None:
            return own
        return torch.cat([self.beside.prox_conjugate(dual[:, :, :-1], step, lam), own], dim=2)

    def penalty(self, image: Tensor) -> Tensor:
        """The other regulariser's penalty. The bounds' own would be infinite until the limit."""
        return image.new_zeros(len(image)) if self.beside is None else self.beside.penalty(image)

    def prox(self, image: Tensor, weight: Scalar) -> Tensor:
        if self.beside is not None:
            raise NotImplementedError("Bounds beside another regulariser have no closed-form prox")
        return self.finish(image)

    def largest_in_reach(self, scale: Tensor, dual: Tensor) -> Tensor:
        if self.beside is None:
            return scale.unsqueeze(2)
        return self.beside.largest_in_reach(scale, dual[:, :, :-1])

    def finish(self, image: Tensor) -> Tensor:
        image = image if self.beside is None else self.beside.finish(image)
        return image.clamp(self.lower, self.upper)
