"""`FusedFilters` for autograd, with a PSF that needs no gradient. Each filter is one node."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pnpd_torch.batches import Scalar, inner_products, spread
from pnpd_torch.fused.filters import FusedFilters
from pnpd_torch.operators.filters import Filters
from pnpd_torch.operators.preconditioner import Preconditioner


class _Twins:
    def __init__(self, psf: Tensor, shape: Sequence[int]) -> None:
        self.fused, self._shape = FusedFilters(psf, shape), tuple(shape)

    @cached_property
    def plain(self) -> Filters:
        """Most calls do without it, and without a second spectrum of the PSF."""
        return Filters(self.fused.psf, self._shape)


class _Target(NamedTuple):
    observed: Tensor
    fused: Any


def _numbers(like: Tensor, alpha: Scalar, preconditioner: Preconditioner) -> list[Tensor]:
    values = alpha, *preconditioner[:2]
    return [value if isinstance(value, Tensor) else like.new_tensor(value) for value in values]


def _shaped(grads: Sequence[Tensor | None], numbers: Sequence[Tensor]) -> list[Tensor | None]:
    pairs = zip(grads, numbers, strict=True)
    return [None if grad is None else grad.sum_to_size(number.shape) for grad, number in pairs]


def kernels_can(grad: Tensor) -> bool:
    """They cannot record their own work, nor take a batch of gradients, which has no memory."""
    if torch.is_grad_enabled():
        return False
    try:
        grad.data_ptr()
    except RuntimeError:
        return False
    return True


def _plainly(function: Callable[..., Tensor], inputs: Sequence[Tensor], grad: Tensor) -> list[Any]:
    """The gradient of each input, by autograd through the plain filters."""
    recorded = torch.is_grad_enabled()
    with torch.enable_grad():
        # Views keep out what one input owes to another.
        views = [each.view_as(each) for each in inputs]
        tracked = [each for each in views if each.requires_grad]
        grads = iter(torch.autograd.grad(function(*views), tracked, grad, create_graph=recorded))
    return [next(grads) if each.requires_grad else None for each in views]


class _Blur(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, twins: _Twins, image: Tensor) -> Tensor:
        ctx.twins = twins
        return twins.fused.blur(image)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        filters = ctx.twins.fused if kernels_can(grad) else ctx.twins.plain
        return None, filters.correction(grad, -1.0, Preconditioner())


class _Correction(torch.autograd.Function):
    """d = −αP⁻¹Aᵀr. A change δP of P moves it by −P⁻¹·δP·d."""

    @staticmethod
    def forward(ctx: Any, twins: _Twins, *inputs: Tensor) -> Tensor:
        residual, alpha, c0, c1 = inputs
        ctx.twins, move = twins, twins.fused.correction(residual, alpha, Preconditioner(c0, c1))
        ctx.save_for_backward(move, *inputs)
        return move

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        twins, (move, *inputs) = ctx.twins, ctx.saved_tensors

        def correction(residual: Tensor, alpha: Tensor, c0: Tensor, c1: Tensor) -> Tensor:
            return twins.plain.correction(residual, alpha, Preconditioner(c0, c1))

        if not kernels_can(grad):
            return None, *_plainly(correction, inputs, grad)
        fused, (_, alpha, c0, c1) = twins.fused, inputs
        solved = fused.precondition(grad, Preconditioner(c0, c1))
        blurred = fused.blur(solved)
        grads = (
            inner_products(grad, move) / alpha,
            -inner_products(solved, move),
            -inner_products(blurred, fused.blur(move)) if ctx.needs_input_grad[4] else None,
        )
        return None, blurred.mul_(spread(-alpha, grad)), *_shaped(grads, (alpha, c0, c1))


class _Descent(torch.autograd.Function):
    """u + d, with r = Au − b. It is symmetric in u, so the way back is the same step with b = 0."""

    @staticmethod
    def forward(ctx: Any, twins: _Twins, target: _Target, *inputs: Tensor) -> Tensor:
        image, _, alpha, c0, c1 = inputs
        half = twins.fused.descend(image, target.fused, alpha, Preconditioner(c0, c1))
        ctx.twins = twins
        ctx.save_for_backward(half, *inputs)
        return half

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        twins, (half, *inputs) = ctx.twins, ctx.saved_tensors

        def descend(
            image: Tensor, observed: Tensor, alpha: Tensor, c0: Tensor, c1: Tensor
        ) -> Tensor:
            return twins.plain.descend(
                image, twins.plain.target(observed), alpha, Preconditioner(c0, c1)
            )

        if not kernels_can(grad):
            return None, None, *_plainly(descend, inputs, grad)
        fused, (image, _, alpha, c0, c1) = twins.fused, inputs
        preconditioner, move, grad_observed = Preconditioner(c0, c1), half - image, None
        grad_image = fused.descend_to_zero(grad, alpha, preconditioner)
        if ctx.needs_input_grad[3]:
            solved = fused.precondition(grad, preconditioner)
            grad_observed = fused.blur(solved).mul_(spread(alpha, grad))
        # P⁻¹AᵀA·g is (g − grad_image)/α, and c₀P⁻¹ is I − c₁P⁻¹AᵀA.
        along = inner_products(grad, move)
        grad_c1 = (inner_products(grad_image, move) - along) / alpha
        grads = along / alpha, -(along + c1 * grad_c1) / c0, grad_c1
        return None, None, grad_image, grad_observed, *_shaped(grads, (alpha, c0, c1))


class RecordedFilters(Filters):
    def __init__(self, psf: Tensor, shape: Sequence[int]) -> None:
        self.shape, self._twins = tuple(shape[2:]), _Twins(psf, shape)

    @property
    def transfer(self) -> Tensor:  # type: ignore[override]
        return self._twins.plain.transfer

    @property
    def power(self) -> Tensor:  # type: ignore[override]
        return self._twins.plain.power

    def target(self, observed: Tensor) -> Any:
        return _Target(observed, self._twins.fused.target(observed.detach()))

    def blur(self, image: Tensor) -> Tensor:
        return _Blur.apply(self._twins, image)

    def correction(self, residual: Tensor, alpha: Scalar, preconditioner: Preconditioner) -> Tensor:
        return _Correction.apply(self._twins, residual, *_numbers(residual, alpha, preconditioner))

    def descend(
        self, image: Tensor, target: Any, alpha: Scalar, preconditioner: Preconditioner
    ) -> Tensor:
        numbers = _numbers(image, alpha, preconditioner)
        return _Descent.apply(self._twins, target, image, target.observed, *numbers)
