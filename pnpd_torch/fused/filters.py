"""`Filters` on the kernel that works between the two FFTs, for images of an even width."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from pnpd_torch.batches import Scalar, spread
from pnpd_torch.fused.transfer import small_transfer_function
from pnpd_torch.operators.convolution import to_spectrum
from pnpd_torch.operators.filters import Filters, Target, squared_modulus
from pnpd_torch.operators.preconditioner import Preconditioner


class FusedFilters(Filters):
    """For calls that nothing tracks. The kernel knows no P of a higher degree than AᵀA."""

    def __init__(self, psf: Tensor, shape: Sequence[int]) -> None:
        from pnpd_torch.kernels.spectral import Spectral

        self.shape = tuple(shape[2:])
        self.transfer = small_transfer_function(psf, self.shape)
        self._kernel = Spectral(self.transfer, shape)
        self._known_power: Tensor | None = None

    def power(self) -> Tensor:
        if self._known_power is None:
            self._known_power = squared_modulus(self.transfer)
        return self._known_power

    def blur(self, image: Tensor) -> Tensor:
        return self._kernel.blur(to_spectrum(image))

    def precondition(self, image: Tensor, preconditioner: Preconditioner) -> Tensor:
        if preconditioner.higher:
            return super().precondition(image, preconditioner)
        return self._kernel.precondition(to_spectrum(image), *preconditioner[:2])

    def correct(
        self, image: Tensor, residual: Tensor, alpha: Scalar, preconditioner: Preconditioner
    ) -> Tensor:
        if preconditioner.higher:
            return super().correct(image, residual, alpha, preconditioner)
        return self._kernel.correction(to_spectrum(residual), alpha, *preconditioner[:2]).add_(
            image
        )

    def descend(
        self, image: Tensor, target: Target, alpha: Scalar, preconditioner: Preconditioner
    ) -> Tensor:
        if preconditioner.higher:
            return super().descend(image, target, alpha, preconditioner)
        spectrum = target.spectrum if image is target.image else to_spectrum(image)
        return self._kernel.descend(spectrum, target.spectrum, alpha, *preconditioner[:2])


class RecordedFilters(Filters):
    """For autograd with a fixed PSF: the periodic step is one node, which keeps one spectrum."""

    def __init__(self, psf: Tensor, shape: Sequence[int]) -> None:
        from pnpd_torch.kernels.spectral import Spectral

        super().__init__(psf, shape)
        self.kernel = Spectral(self.transfer, shape)
        # Parseval's weights: a half spectrum stands for its inner columns twice.
        self.weights = self.power().new_full(
            (shape[-1] // 2 + 1,), 2 / torch.Size(self.shape).numel()
        )
        self.weights[[0, -1]] /= 2

    def descend(
        self, image: Tensor, target: Target, alpha: Scalar, preconditioner: Preconditioner
    ) -> Tensor:
        if preconditioner.higher:
            return super().descend(image, target, alpha, preconditioner)
        numbers = (
            value if isinstance(value, Tensor) else image.new_tensor(value)
            for value in (alpha, *preconditioner[:2])
        )
        return _Descent.apply(self, image, target.spectrum, *numbers)


class _Descent(torch.autograd.Function):
    """u − αP⁻¹Aᵀ(Au − b), with P = c₀ + c₁AᵀA."""

    @staticmethod
    def forward(
        ctx: Any, filters: RecordedFilters, image: Tensor, observed: Tensor, *numbers: Tensor
    ) -> Tensor:
        ctx.filters, spectrum = filters, to_spectrum(image)
        ctx.save_for_backward(spectrum, observed, *numbers)
        return filters.kernel.descend(spectrum, observed, *numbers)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "the fused back end has no second derivatives; build the solver with "
                "backend='torch'"
            )
        filters, (spectrum, observed, *numbers) = ctx.filters, ctx.saved_tensors
        incoming, grad_observed = to_spectrum(grad), None
        grad_image, sums = filters.kernel.descend_back(incoming, spectrum, observed, *numbers)
        if ctx.needs_input_grad[2]:
            alpha, constant, linear = (spread(number, grad) for number in numbers)
            gain = alpha * filters.weights / (constant + linear * filters.power())
            grad_observed = gain * filters.transfer * incoming
        grads = (total.sum_to_size(n.shape) for total, n in zip(sums, numbers, strict=True))
        return None, grad_image, grad_observed, *grads
