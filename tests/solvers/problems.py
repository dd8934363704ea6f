"""Small seeded problems, and the comparisons that the solvers' tests share."""

import pytest
import torch

from pnpd_torch import NPD, NPDIT, PNPD, blur

each_method = pytest.mark.parametrize("method", [NPD, NPDIT, PNPD])
each_backend = pytest.mark.parametrize("backend", ["torch", "fused"])
each_boundary = pytest.mark.parametrize("boundary", ["periodic", "open"])


def uniform(*shape, seed=0):
    return torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def random_psf(*shape, seed=1):
    """An asymmetric PSF that sums to 1; the first two of four or five axes are a batch."""
    psf = uniform(*shape, seed=seed) ** 3 + 0.01
    return psf / psf.sum(tuple(range(2 * (len(shape) > 3), len(shape))), keepdim=True)


def blocks(*shape, seed=0):
    """A piecewise constant picture."""
    coarse = uniform(*shape[:-2], -(-shape[-2] // 4), -(-shape[-1] // 4), seed=seed)
    return coarse.repeat_interleave(4, -2).repeat_interleave(4, -1)[..., : shape[-2], : shape[-1]]


def problem(shape=(7, 9), psf_shape=(3, 4), dtype=torch.float64):
    """A blurred and noisy picture, and its PSF."""
    psf = random_psf(*psf_shape)
    observed = blur(blocks(*shape), psf) + 0.04 * (uniform(*shape, seed=2) - 0.5)
    return observed.to(dtype), psf.to(dtype)


def assert_same(actual, expected, atol=1e-12):
    torch.testing.assert_close(actual, expected, rtol=0, atol=atol)


def error(image, truth):
    return ((image - truth).norm() / truth.norm()).item()


def gradients(solver, observed, psf, **options):
    """The result, then a loss's gradients for the image, the PSF and every parameter."""
    observed, psf = observed.clone().requires_grad_(), psf.clone().requires_grad_()
    result = solver(observed, psf, **options)
    loss = (result * uniform(*result.shape, seed=3).to(result)).mean()
    return result, *torch.autograd.grad(loss, [observed, psf, *solver.parameters()])


def all_names(method):
    return ["lam", "alpha", "beta", "gamma"] + ["nu"] * (method is not NPD)


def trained(solver, spread=0.5):
    """The solver with its parameters moved from their start, as training would."""
    with torch.no_grad():
        for seed, parameter in enumerate(solver.parameters()):
            parameter += spread * (2 * uniform(*parameter.shape, seed=seed) - 1)
    return solver
