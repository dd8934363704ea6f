"""The interface of a regulariser."""

import torch
from torch import Tensor, nn

from pnpd_torch.batches import Scalar


class Regularizer(nn.Module):
    """The term λ·h(Wu) of the objective.

    A subclass gives `forward`, `adjoint`, `norm_squared` and `prox_conjugate`; the other methods
    are optional. Images are (B, C, *spatial), and a dual is any tensor with the batch first,
    by convention (B, C, components, *spatial). Scalar arguments are floats, or tensors with one
    value an image, already shaped to broadcast; under a `lam_map`, `lam` has a value for each
    pixel. Parameters train with the solver.
    """

    def forward(self, image: Tensor) -> Tensor:
        """Wu."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(image), which is Wu")

    def adjoint(self, dual: Tensor) -> Tensor:
        """Wᵀv."""
        raise NotImplementedError(f"{type(self).__name__} must define adjoint(dual), which is Wᵀv")

    def norm_squared(self, dimensions: int) -> Scalar:
        """‖W‖², or a bound on it, for images with this many spatial axes."""
        raise NotImplementedError(f"{type(self).__name__} must define norm_squared(dimensions)")

    def prox_conjugate(self, dual: Tensor, step: Scalar, lam: Scalar) -> Tensor:
        """The prox of step·(λh)*. For a norm h, the projection on the dual ball of radius λ."""
        raise NotImplementedError(
            f"{type(self).__name__} must define prox_conjugate(dual, step, lam)"
        )

    def penalty(self, image: Tensor) -> Tensor:
        """h(Wu) for each image, without λ. Only the objective of a watched run needs it."""
        raise NotImplementedError(
            f"{type(self).__name__} must define penalty(image) for its objective to be watched"
        )

    def prox(self, image: Tensor, weight: Scalar) -> Tensor:
        """The prox of weight·h∘W in closed form. Only ISTA, FISTA and ITTA need it."""
        raise NotImplementedError(f"{type(self).__name__} has no prox in closed form")

    def finish(self, image: Tensor) -> Tensor:
        """Applied to the image that a solver returns; the place to enforce a constraint."""
        return image

    def zero_dual(self, image: Tensor) -> Tensor:
        """v₀. Override it if the dual's shape is known without applying W."""
        return torch.zeros_like(self(image), dtype=image.dtype)

    def measure(self, transformed: Tensor) -> Tensor:
        """h of Wu itself. With it, `penalty` serves complex pictures and a `lam_map` too."""
        raise NotImplementedError(
            f"{type(self).__name__} must define measure(transformed), which is h, for its "
            "objective to be watched on complex pictures or under a lam_map"
        )

    def on_dual(self, factors: Tensor) -> Tensor:
        """A factor for each pixel, laid out so that it broadcasts to the dual."""
        return factors.unsqueeze(2)

    def largest_in_reach(self, scale: Tensor, dual: Tensor) -> Tensor:
        """For each value of `dual`, a bound on the image `scale` over the pixels that W gives it.

        It sets the dual's steps under a Poisson likelihood. A closer bound converges sooner.
        """
        return scale.flatten(1).amax(dim=1).reshape(-1, *[1] * (dual.ndim - 1))


def clip(values: Tensor, bound: Scalar) -> Tensor:
    """The projection on [−bound, bound]."""
    return values.clamp(-bound, bound)  # type: ignore[arg-type]


def root(squares: Tensor) -> Tensor:
    """A length from its square. At zero its subgradient is 0, where that of `sqrt` gives NaN."""
    is_zero = squares == 0
    return squares.masked_fill(is_zero, 1).sqrt().masked_fill(is_zero, 0)
