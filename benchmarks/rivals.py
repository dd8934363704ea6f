"""Other ways to minimise ½‖Au − b‖² + λ·TV(u), each by the fastest route that we found.

Each takes its settings and returns a function of an (H, W) picture and a PSF. What depends on
those two is done inside the function, as it is inside a call of our solvers.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from pnpd_torch.operators.convolution import transfer_function

Restore = Callable[[Tensor, Tensor], Tensor]


def _transfer(psf: Tensor, observed: Tensor) -> Tensor:
    return transfer_function(psf[None, None], observed.shape)[0, 0]


def split_bregman(iterations: int, lam: float, penalty: float) -> Restore:
    """Goldstein and Osher's method in eager torch, with periodic differences for an exact solve."""

    def restore(observed: Tensor, psf: Tensor) -> Tensor:
        (height, width), transfer = observed.shape, _transfer(psf, observed)
        down = torch.fft.fftfreq(height).mul_(math.pi).sin_().square_()
        across = torch.fft.rfftfreq(width).mul_(math.pi).sin_().square_()
        power = transfer.real.square() + transfer.imag.square()
        inverse = power.add_(down[:, None] + across, alpha=4 * penalty).reciprocal_()
        known = torch.fft.rfft2(observed).mul_(transfer.conj()).mul_(inverse)
        gain, radius = inverse.mul_(penalty).to(known.dtype), lam / penalty
        image, bregman = observed, observed.new_zeros(2, height, width)
        for _ in range(iterations):
            moved = torch.stack([image.roll(-1, 0), image.roll(-1, 1)]).sub_(image).add_(bregman)
            length = torch.addcmul(moved[0].square(), moved[1], moved[1]).sqrt_()
            bregman = moved * length.clamp_(min=radius).reciprocal_().mul_(radius)
            first, second = moved.sub_(bregman, alpha=2)
            pull = first.roll(1, 0).sub_(first).add_(second.roll(1, 1)).sub_(second)
            spectrum = torch.addcmul(known, gain, torch.fft.rfft2(pull))
            image = torch.fft.irfft2(spectrum, s=observed.shape)
        return image

    return restore


def pdcp_model(iterations: int, lam: float, step: float, start: Callable[..., Any]) -> Any:
    """deepinv's Chambolle–Pock with the prox of the data term, without its cost."""
    import deepinv

    tv = deepinv.optim.TVPrior()
    model = deepinv.optim.PDCP(
        K=tv.nabla,
        K_adjoint=tv.nabla_adjoint,
        data_fidelity=deepinv.optim.L2(),
        prior=deepinv.optim.L12Prior(),
        lambda_reg=lam,
        stepsize=step,
        stepsize_dual=0.99 / (8 * step),
        max_iter=iterations,
        g_first=True,
        custom_init=start,
    )
    model.has_cost = model.fixed_point.iterator.has_cost = False
    return model


def deepinv_pdcp(iterations: int, lam: float, step: float) -> Restore:
    """Started at b. The prox of a periodic blur is exact."""
    import deepinv

    model = pdcp_model(
        iterations, lam, step, lambda y, _: {"est": (y, y, y.new_zeros(*y.shape, 2))}
    )

    @torch.no_grad()
    def restore(observed: Tensor, psf: Tensor) -> Tensor:
        physics = deepinv.physics.BlurFFT((1, *observed.shape), filter=psf[None, None])
        return model(observed[None, None], physics)[0, 0]

    return restore


def pyproximal_primal_dual(iterations: int, lam: float, step: float) -> Restore:
    """Chambolle–Pock on PyLops's gradient, with an exact prox of the blur added."""
    import pylops
    import pyproximal

    class Fidelity(pyproximal.ProxOperator):
        def __init__(self, observed: np.ndarray, transfer: np.ndarray) -> None:
            super().__init__()
            self.shape, self.gain = observed.shape, 1 / (1 + step * np.abs(transfer) ** 2)
            self.known = step * transfer.conj() * scipy.fft.rfft2(observed)

        def __call__(self, image: np.ndarray) -> float:
            return 0.0  # the cost is switched off

        def prox(self, image: np.ndarray, tau: float) -> np.ndarray:
            spectrum = scipy.fft.rfft2(image.reshape(self.shape)) + self.known
            return scipy.fft.irfft2(self.gain * spectrum, self.shape).ravel()

    def restore(observed: Tensor, psf: Tensor) -> Tensor:
        with scipy.fft.set_workers(torch.get_num_threads()):
            image = pyproximal.optimization.primaldual.PrimalDual(
                Fidelity(observed.numpy(), _transfer(psf, observed).numpy()),
                pyproximal.L21(ndim=2, sigma=lam),
                pylops.Gradient(tuple(observed.shape), kind="forward", dtype="float32"),
                observed.numpy().ravel(),
                tau=step,
                mu=0.99 / (8 * step),
                niter=iterations,
            )
        return torch.from_numpy(image).reshape(observed.shape)

    return restore
