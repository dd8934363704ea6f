"""Winograd's kernels against torch's convolution in float64."""

import numba
import pytest
import torch
from torch.nn import functional

from pnpd_torch.fused import availability, convolution
from pnpd_torch.priors.unet import UNet


def plain(maps, weight, bias, rectify, skip):
    result = functional.conv2d(maps, weight, padding=1)
    result = result if bias is None else result + bias[..., None, None]
    return result.relu() if rectify else result if skip is None else result + skip


def drawn(*shapes):
    generator = torch.Generator().manual_seed(0)
    return [torch.randn(shape, generator=generator).requires_grad_() for shape in shapes]


def assert_near(results, truths):
    for result, truth in zip(results, truths, strict=True):
        assert result.shape == truth.shape
        assert (result - truth).abs().max() <= 1e-5 * truth.abs().max()


@pytest.mark.parametrize("ending", ["rectified", "skip", "own biases"])
@pytest.mark.parametrize(
    ("batch", "inputs", "outputs", "size"),
    [(1, 1, 1, (1, 1)), (2, 14, 32, (13, 7)), (3, 32, 20, (4, 18)), (2, 64, 64, (41, 38))],
)
def test_values_and_gradients_are_torchs(batch, inputs, outputs, size, ending):
    biases = batch if ending == "own biases" else 1
    shapes = (batch, inputs, *size), (outputs, inputs, 3, 3), (biases, outputs)
    *leaves, grad = drawn(*shapes, *[(batch, outputs, *size)] * (1 + (ending == "skip")))

    def run(convolve, dtype):
        maps, weight, bias, *skip = (each.to(dtype) for each in leaves)
        result = convolve(maps, weight, bias, ending == "rectified", *(skip or [None]))
        return result, *torch.autograd.grad(result, leaves, grad.to(dtype))

    assert_near(run(convolution.convolve, torch.float32), run(plain, torch.float64))


def test_it_has_second_derivatives_and_batched_gradients():
    maps, weight, grads = drawn((1, 16, 6, 5), (16, 16, 3, 3), (2, 1, 16, 6, 5))

    def run(convolve):
        leaves, result = [maps, weight], convolve(maps, weight, None, True, None)
        batched = torch.autograd.grad(result, leaves, grads, True, is_grads_batched=True)
        first = torch.autograd.grad(result.square().sum(), leaves, create_graph=True)
        return *batched, *torch.autograd.grad(sum(each.square().sum() for each in first), leaves)

    assert_near(run(convolution.convolve), run(plain))


def test_a_unet_runs_on_the_kernels_and_without_them(monkeypatch):
    inputs = drawn((2, 5, 12, 10), (2, 16, 12, 10), (2, 64))
    network, calls, convolve = UNet(5, 4, 16, depth=2), [], convolution.convolve
    monkeypatch.setattr(convolution, "convolve", lambda *args: calls.append(1) or convolve(*args))
    _, fused = network(*inputs)
    assert len(calls) == 9

    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    monkeypatch.setattr(availability, "_obstacle", availability._obstacle.__wrapped__)
    assert_near([fused], network(*inputs)[1:])
    assert len(calls) == 9
