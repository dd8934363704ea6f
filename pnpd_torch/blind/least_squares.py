"""The PSF that best explains a blurred picture's slopes by sharp ones."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pnpd_torch.operators.convolution import to_image, to_spectrum
from pnpd_torch.operators.filters import squared_modulus
from pnpd_torch.operators.frame import fast_size

_STEPS = 8
_DAMPING, _RELAXATION = 0.02, 1.6


def _lags(spectrum: Tensor, shape: torch.Size, lags: Tensor) -> Tensor:
    return to_image(spectrum, shape).index_select(2, lags % shape[0])[..., lags % shape[1]]


class Quadratic(NamedTuple):
    """½δᵀHδ − cᵀδ: how a weighted misfit changes when δ is added to the PSF.

    c is exact. H is a convolution that stands in for the Hessian, so it changes the length of a
    step and not where the steps end. Both are divided by H's diagonal, the `evidence`.
    """

    eigenvalues: Tensor
    """Of H, on a grid of about twice the PSF's size."""
    pull: Tensor
    """c"""
    evidence: Tensor

    @classmethod
    def of(cls, spectrum: Tensor, residual: Tensor, weighted: Tensor, size: int) -> "Quadratic":
        """From the sharp slopes' `spectrum`, the weighted `residual`, and those slopes `weighted`
        by the root of the weights."""
        shape, grid = residual.shape[2:], fast_size(2 * size - 2)
        places = torch.arange(grid, device=residual.device)
        cross = (to_spectrum(residual) * spectrum.conj()).sum(dim=1, keepdim=True)
        pull = _lags(cross, shape, places[:size] - size // 2)
        lags = (places + grid // 2) % grid - grid // 2
        power = squared_modulus(to_spectrum(weighted)).sum(dim=1, keepdim=True)
        correlation = _lags(power, shape, lags)
        evidence = correlation[..., :1, :1] + 1e-6
        # Cut off by a tent, a correlation keeps a spectrum that is nowhere negative.
        tent = 1 - lags.abs().to(pull) / (grid // 2)
        eigenvalues = to_spectrum(correlation * (tent[:, None] * tent)).real
        return cls(eigenvalues / evidence, pull / evidence, evidence)

    def minimum(self, psf: Tensor, ridge: Tensor, sparsity: Tensor) -> Tensor:
        """By ADMM, with a `ridge` on δ and an ℓ¹ penalty on a PSF that is nowhere negative.

        The PSF is the positive part of the result; the rest says how far a pixel is from light.
        """
        size, grid = psf.shape[-1], self.eigenvalues.shape[2]
        padding = [0, grid - size] * 2
        curvature = self.eigenvalues + _DAMPING + ridge / self.evidence
        inverse = 1 / (curvature + 1)
        kept = point = functional.pad(psf, padding)
        pull = functional.pad(self.pull - sparsity / self.evidence.sqrt(), padding)
        fixed = (to_spectrum(kept) * curvature + to_spectrum(pull)) * inverse
        inside = functional.pad(torch.ones_like(psf), padding)
        for _ in range(_STEPS):
            free = to_image(fixed + to_spectrum(2 * kept - point) * inverse, (grid, grid))
            point = point + _RELAXATION * (free - kept)
            kept = point.relu() * inside
        return point[..., :size, :size]
