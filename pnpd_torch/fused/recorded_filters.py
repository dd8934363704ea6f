"""`FusedFilters` for autograd, with a PSF that needs no gradient. Each filter is one node."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pnpd_torch.batches import Scalar, inner_products, spread
from pnpd_torch.fused.filters import FusedFilters
from pnpd_torch.fused.tv_operator import NO_SECOND_DERIVATIVES
from pnpd_torch.operators.filters import Filters
from pnpd_torch.operators.preconditioner import Preconditioner


class _Target(NamedTuple):
    observed: Tensor
    spectrum: Any
    zero: Any


def _numbers(like: Tensor, alpha: Scalar, preconditioner: Preconditioner) -> list[Tensor]:
    values = alpha, *preconditioner[:2]
    return [value if isinstance(value, Tensor) else like.new_tensor(value) for value in values]


def _shaped(grads: Sequence[Tensor | None], numbers: Sequence[Tensor]) -> list[Tensor | None]:
    pairs = zip(grads, numbers, strict=True)
    return [None if grad is None else grad.sum_to_size(number.shape) for grad, number in pairs]


def _refuse_a_graph() -> None:
    if torch.is_grad_enabled():
        raise RuntimeError(NO_SECOND_DERIVATIVES)


class _Blur(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, filters: FusedFilters, image: Tensor) -> Tensor:
        ctx.filters = filters
        return filters.blur(image)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        _refuse_a_graph()
        return None, ctx.filters.correction(grad, -1.0, Preconditioner())


class _Correction(torch.autograd.Function):
    """d = −αP⁻¹Aᵀr. A change δP of P moves it by −P⁻¹·δP·d."""

    @staticmethod
    def forward(ctx: Any, filters: FusedFilters, residual: Tensor, *numbers: Tensor) -> Tensor:
        move = filters.correction(residual, numbers[0], Preconditioner(numbers[1], numbers[2]))
        ctx.filters = filters
        ctx.save_for_backward(move, *numbers)
        return move

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        _refuse_a_graph()
        filters, (move, alpha, c0, c1) = ctx.filters, ctx.saved_tensors
        solved = filters.precondition(grad, Preconditioner(c0, c1))
        blurred = filters.blur(solved)
        grads = (
            inner_products(grad, move) / alpha,
            -inner_products(solved, move),
            -inner_products(blurred, filters.blur(move)) if ctx.needs_input_grad[4] else None,
        )
        return None, blurred.mul_(spread(-alpha, grad)), *_shaped(grads, (alpha, c0, c1))


class _Descent(torch.autograd.Function):
    """u + d, with r = Au − b. It is symmetric in u, so the way back is the same step with b = 0."""

    @staticmethod
    def forward(
        ctx: Any, filters: FusedFilters, target: _Target, image: Tensor, _: Tensor, *numbers: Tensor
    ) -> Tensor:
        alpha, c0, c1 = numbers
        half = filters.descend(image, target.spectrum, alpha, Preconditioner(c0, c1))
        ctx.filters, ctx.zero = filters, target.zero
        ctx.save_for_backward(half - image, *numbers)
        return half

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        _refuse_a_graph()
        filters, (move, alpha, c0, c1) = ctx.filters, ctx.saved_tensors
        preconditioner, grad_observed = Preconditioner(c0, c1), None
        grad_image = filters.descend(grad, ctx.zero, alpha, preconditioner)
        if ctx.needs_input_grad[3]:
            solved = filters.precondition(grad, preconditioner)
            grad_observed = filters.blur(solved).mul_(spread(alpha, grad))
        # P⁻¹AᵀA·g is (g − grad_image)/α, and c₀P⁻¹ is I − c₁P⁻¹AᵀA.
        along = inner_products(grad, move)
        grad_c1 = (inner_products(grad_image, move) - along) / alpha
        grads = along / alpha, -(along + c1 * grad_c1) / c0, grad_c1
        return None, None, grad_image, grad_observed, *_shaped(grads, (alpha, c0, c1))


class RecordedFilters(Filters):
    def __init__(self, psf: Tensor, shape: Sequence[int]) -> None:
        super().__init__(psf, shape)
        self._fused = FusedFilters(psf, shape)

    def target(self, observed: Tensor) -> Any:
        spectrum = self._fused.target(observed.detach())
        return _Target(observed, spectrum, spectrum * 0)

    def blur(self, image: Tensor) -> Tensor:
        return _Blur.apply(self._fused, image)

    def correct(
        self, image: Tensor, residual: Tensor, alpha: Scalar, preconditioner: Preconditioner
    ) -> Tensor:
        numbers = _numbers(image, alpha, preconditioner)
        return image + _Correction.apply(self._fused, residual, *numbers)

    def descend(
        self, image: Tensor, target: Any, alpha: Scalar, preconditioner: Preconditioner
    ) -> Tensor:
        numbers = _numbers(image, alpha, preconditioner)
        return _Descent.apply(self._fused, target, image, target.observed, *numbers)
