"""Regularisers of complex pictures, whose channels are the real parts and then the imaginary."""

from collections.abc import Callable

import torch
from torch import Tensor

from pnpd_torch.batches import Scalar, spread
from pnpd_torch.regularizers.base import Regularizer, root
from pnpd_torch.regularizers.bounds import Bounds
from pnpd_torch.regularizers.denoiser import Denoiser
from pnpd_torch.regularizers.hessian import Hessian
from pnpd_torch.regularizers.tv import TV


def _on_each_part(function: Callable[[Tensor], Tensor], pairs: Tensor) -> Tensor:
    return torch.cat([function(part) for part in pairs.chunk(2, dim=1)], dim=1)


def _squared_moduli(pairs: Tensor) -> Tensor:
    real, imaginary = pairs.chunk(2, dim=1)
    return real.square() + imaginary.square()


class OfModulus(Regularizer):
    """h(|Wu|), with the modulus of each value, so that a global phase changes nothing."""

    def __init__(self, inner: Regularizer) -> None:
        super().__init__()
        self.inner = inner

    def forward(self, image: Tensor) -> Tensor:
        return _on_each_part(self.inner, image)

    def adjoint(self, dual: Tensor) -> Tensor:
        return _on_each_part(self.inner.adjoint, dual)

    def norm_squared(self, dimensions: int) -> Scalar:
        return self.inner.norm_squared(dimensions)

    def prox_conjugate(self, dual: Tensor, step: Scalar, lam: Scalar) -> Tensor:
        # The floor keeps the quotient's gradient finite where the dual is zero.
        moduli = _squared_moduli(dual).clamp(min=torch.finfo(dual.dtype).tiny ** 0.5).sqrt()
        factor = self.inner.prox_conjugate(moduli, step, lam) / moduli
        return _on_each_part(factor.mul, dual)

    def penalty(self, image: Tensor) -> Tensor:
        return self.inner.measure(root(_squared_moduli(self(image))))

    def prox(self, image: Tensor, weight: Scalar) -> Tensor:
        """By Moreau's identity, for an orthogonal W."""
        transformed = self(image)
        kept = self.prox_conjugate(transformed, 1.0, spread(weight, transformed))
        return self.adjoint(transformed - kept)

    def finish(self, image: Tensor) -> Tensor:
        return _on_each_part(self.inner.finish, image)

    def zero_dual(self, image: Tensor) -> Tensor:
        return _on_each_part(self.inner.zero_dual, image)


def for_complex(regularizer: Regularizer, channels: int) -> Regularizer:
    """For so many complex `channels`. A denoiser and the bounds take the parts as they are."""
    if isinstance(regularizer, Denoiser):
        return regularizer
    if type(regularizer) is Bounds:
        beside = regularizer.beside and for_complex(regularizer.beside, channels)
        return Bounds(regularizer.lower, regularizer.upper, beside=beside)
    # Coupling the two parts is the same, and the kernels can do that.
    for kind in (TV, Hessian):
        if type(regularizer) is kind and (regularizer.coupled or channels == 1):
            return kind(isotropic=regularizer.isotropic, coupled=True, spacing=regularizer.spacing)
    return OfModulus(regularizer)
