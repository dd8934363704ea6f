"""The fused TV step as a `torch.library` operator, with its gradient and its batching rule."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from pnpd_torch.batches import spread
from pnpd_torch.tracking import is_eager, is_untracked, needs_gradient

Triple = tuple[Tensor, Tensor, Tensor]
Gradients = tuple[Tensor, Tensor, Tensor, Tensor]


def _forward(*arguments: Any) -> Triple:
    from pnpd_torch.kernels import tv_arrays

    return tv_arrays.forward(*arguments)


def _backward(*arguments: Any) -> Gradients:
    from pnpd_torch.kernels import tv_arrays

    return tv_arrays.backward(*arguments)


def _batching_rule(operator: Callable[..., Any], scalars_out: int | None) -> Callable[..., Any]:
    """Fold the mapped axis into the batch: axis 0 of each tensor but the scalars, the last one."""

    def rule(info: Any, in_dims: Sequence[int | None], *arguments: Any) -> Any:
        tensors = [
            value.expand(info.batch_size, *value.shape) if dim is None else value.movedim(dim, 0)
            for value, dim in zip(arguments, in_dims, strict=True)
            if isinstance(value, Tensor)
        ]
        folded = [tensor.flatten(0, 1) for tensor in tensors[:-1]]
        scalars = tensors[-1].transpose(0, 1).flatten(1)
        outputs = operator(*folded, scalars, *arguments[len(tensors) :])
        out_dims = tuple(int(index == scalars_out) for index in range(len(outputs)))
        shape = (info.batch_size, -1)
        return tuple(
            t.unflatten(d, shape) for t, d in zip(outputs, out_dims, strict=True)
        ), out_dims

    return rule


def _save(ctx: Any, inputs: tuple[Any, ...], output: Triple) -> None:
    point, dual, current, lam_map, scalars, *ctx.options = inputs
    mean, _, change = output
    ctx.save_for_backward(point, dual, current, lam_map, scalars, mean, change)
    ctx.set_materialize_grads(False)


def _gradients(
    ctx: Any, grad_mean: Tensor | None, grad_dual: Tensor | None, grad_change: Tensor | None
) -> tuple[Tensor | None, ...]:
    point, dual, current, lam_map, scalars, mean, change = ctx.saved_tensors
    grad_mean = torch.zeros_like(mean) if grad_mean is None else grad_mean
    grad_dual = torch.zeros_like(dual) if grad_dual is None else grad_dual
    grad_current = None
    if grad_change is not None:
        grad_current = (current - mean) * spread(grad_change / change.where(change > 0, 1), mean)
        grad_mean = grad_mean - grad_current
    tensors = point, dual, grad_mean, grad_dual, lam_map, scalars
    backward = torch.ops.pnpd_torch.tv_step_backward if is_untracked(*tensors) else _Backward.apply
    grad_point, grad_dual, grad_map, grad_scalars = backward(*tensors, *ctx.options)
    return grad_point, grad_dual, grad_current, grad_map, grad_scalars, *[None] * len(ctx.options)


class _Forward(torch.autograd.Function):
    """The operator for eager use: `torch.func.grad` cannot use an operator's own gradient."""

    generate_vmap_rule = True
    setup_context = staticmethod(_save)
    backward = staticmethod(_gradients)

    @staticmethod
    def forward(*arguments: Any) -> Triple:
        return torch.ops.pnpd_torch.tv_step(*arguments)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        raise RuntimeError(
            "the fused back end has no forward-mode derivatives; build the solver with "
            "backend='torch'"
        )


class _EagerForward(torch.autograd.Function):
    """In the older form, which `torch.func` refuses, but which is called in half the time."""

    backward = staticmethod(_gradients)

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Triple:
        output = torch.ops.pnpd_torch.tv_step(*arguments)
        _save(ctx, arguments, output)
        return output


class _Backward(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(*arguments: Any) -> Gradients:
        return torch.ops.pnpd_torch.tv_step_backward(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """Nothing is kept, since there is no second derivative."""

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> Any:
        raise RuntimeError(
            "the fused back end has no second derivatives; build the solver with backend='torch'"
        )


def _register(name: str, tensors: str, run: Callable[..., Any], scalars_out: int | None) -> None:
    options = "float[] weights, int inner, bool coupled, bool isotropic, bool split"
    results = ", ".join(["Tensor"] * (3 if scalars_out is None else scalars_out + 1))
    schema = f"({tensors}, Tensor lam_map, Tensor scalars, {options}) -> ({results})"
    torch.library.define(f"pnpd_torch::{name}", schema, tags=(torch.Tag.pt2_compliant_tag,))
    torch.library.impl(f"pnpd_torch::{name}", "cpu", run)
    rule = _batching_rule(getattr(torch.ops.pnpd_torch, name), scalars_out)
    torch.library.register_vmap(f"pnpd_torch::{name}", rule)


_register("tv_step", "Tensor point, Tensor dual, Tensor current", _forward, None)
_register("tv_step_backward", "Tensor point, Tensor dual, Tensor a, Tensor b", _backward, 3)
torch.library.register_autograd("pnpd_torch::tv_step", _gradients, setup_context=_save)


@torch.library.register_fake("pnpd_torch::tv_step")
def _forward_shapes(point: Tensor, dual: Tensor, *_: Any) -> Triple:
    return (
        point.new_empty(point.shape),
        point.new_empty(dual.shape),
        point.new_empty(point.shape[0]),
    )


@torch.library.register_fake("pnpd_torch::tv_step_backward")
def _backward_shapes(
    point: Tensor, dual: Tensor, a: Tensor, b: Tensor, lam_map: Tensor, scalars: Tensor, *_: Any
) -> tuple[Tensor, ...]:
    return tuple(point.new_empty(each.shape) for each in (point, dual, lam_map, scalars))


def tv_step(
    point: Tensor, dual: Tensor, current: Tensor, lam_map: Tensor, scalars: Tensor, *options: Any
) -> Triple:
    """The mean of the inner iterates, the last dual, and each image's ‖mean − current‖.

    `scalars` is (3, B): α, the dual step β/α, and λ. `dual` must be zero at the far edge of each
    axis, as every dual of TV is. The options are the axes' weights, the number of inner
    iterations, `coupled`, `isotropic`, and `split`, which asks for one dual step from `point`
    itself and returns Wᵀv in place of the mean.

    `lam_map` has a factor on λ for each pixel, with one channel if `coupled`; or it is (B, 0).

    Two more rows of `scalars` are a lower and an upper bound, which get no gradient. `dual` then
    has theirs as its last component.
    """
    arguments = (point, dual, current, lam_map, scalars, *options)
    if torch.compiler.is_compiling():
        return torch.ops.pnpd_torch.tv_step(*arguments)
    if not is_eager(point, dual, current, lam_map, scalars):
        return _Forward.apply(*arguments)
    if needs_gradient(point, dual, current, lam_map, scalars):
        return _EagerForward.apply(*arguments)
    return _forward(*arguments)
