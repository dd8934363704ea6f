"""A 3 × 3 convolution in float32 on the CPU, with its gradients, on Winograd's kernels."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.nn.grad import conv2d_weight

from pnpd_torch.fused import availability
from pnpd_torch.fused.recorded_filters import kernels_can
from pnpd_torch.tracking import is_eager, needs_gradient


def serves(maps: Tensor, weight: Tensor, *others: Tensor | None) -> bool:
    inputs = maps, weight, *others
    return (
        maps.is_cpu
        and maps.dtype == weight.dtype == torch.float32
        and weight.shape[2:] == (3, 3)
        and is_eager(*inputs, maps.new_empty(0))  # inside `torch.func.grad` even that is wrapped
        and availability.convolution_works(needs_gradient(*inputs))
    )


def _run(
    maps: Tensor, weight: Tensor, bias: Tensor | None, rectify: bool, skip: Tensor | None
) -> Tensor:
    from pnpd_torch.kernels import winograd_arrays

    return winograd_arrays.convolve(maps, weight, bias, rectify, skip)


class _Convolution(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> Tensor:
        maps, weight, bias, rectify, _ = inputs
        result = _run(*inputs)
        ctx.save_for_backward(maps, weight, bias, result if rectify else None)
        return result

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        from pnpd_torch.kernels import winograd_arrays

        (maps, weight, bias, rectified), needs = ctx.saved_tensors, ctx.needs_input_grad
        if rectified is not None:
            grad = torch.ops.aten.threshold_backward(grad, rectified, 0)
        fast, grads = kernels_can(grad), [None, None, None, None, grad if needs[4] else None]
        if needs[0]:
            turned = weight.flip(2, 3).transpose(0, 1)
            grads[0] = (
                _run(grad, turned, None, False, None)
                if fast
                else functional.conv2d(grad, turned, padding=1)
            )
        if needs[1]:
            grads[1] = (
                winograd_arrays.weight_gradient(maps, grad)
                if fast
                else conv2d_weight(maps, weight.shape, grad, padding=1)
            )
        if needs[2]:
            grads[2] = grad.sum(dim=(2, 3)).sum_to_size(bias.shape)
        return tuple(grads)


def convolve(
    maps: Tensor, weight: Tensor, bias: Tensor | None, rectify: bool, skip: Tensor | None
) -> Tensor:
    """With zeros beyond the border; then either rectified, or added to `skip`, or neither.

    `bias` is (1|B, outputs).
    """
    inputs = maps, weight, bias, rectify, skip
    return _Convolution.apply(*inputs) if needs_gradient(*inputs) else _run(*inputs)
