"""`Filters` by products with the Fourier matrices, in real numbers, for ONNX.

Many of its runtimes have no DFT, and onnxruntime's is slow and coarse unless the length is a power
of two. A spectrum here is (B, C, 2, *frequencies): its real and its imaginary part.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from pnpd_torch.batches import Scalar, spread
from pnpd_torch.operators.filters import Filters
from pnpd_torch.operators.preconditioner import Preconditioner

Waves = tuple[Tensor, Tensor]
"""Cosines and sines, or the real and the imaginary part of a gain."""


def _waves(rows: Tensor, columns: Tensor, size: int, like: Tensor) -> Waves:
    # Whole turns are taken off in integers, where that is exact.
    period = rows.new_full((), size)
    angles = (rows[:, None] * columns).remainder(period).to(like) * (2 * math.pi / period.to(like))
    return angles.cos(), angles.sin()


class _Basis:
    """The transform, on a grid of `shape`, of values of the `extents` that start at `firsts`."""

    def __init__(
        self, shape: Sequence[int], extents: Sequence[int], firsts: Sequence[int], like: Tensor
    ) -> None:
        def count(size: int) -> Tensor:
            return torch.arange(size, device=like.device)

        between = [1] * (len(shape) - 2)
        self.signs = like.new_tensor([1, -1]).reshape(2, 1, 1, *between)
        *places, last = (count(n) + first for n, first in zip(extents, firsts, strict=True))
        cos, sin = _waves(last, count(shape[-1] // 2 + 1), shape[-1], like)
        self.last = torch.stack([cos, -sin])[:, *[None] * len(between)]
        others = (_waves(count(n), each, n, like) for n, each in zip(shape, places, strict=False))
        self.others = [(cos, sin * self.signs) for cos, sin in others]

    def _along_others(self, spectrum: Tensor, back: bool) -> Tensor:
        for axis, (cos, sin) in enumerate(self.others, start=3):
            moved = spectrum if axis == spectrum.ndim - 2 else spectrum.transpose(axis, -2)
            even, odd = cos @ moved, sin @ moved.flip(2)
            moved = even - odd if back else even + odd
            spectrum = moved if axis == spectrum.ndim - 2 else moved.transpose(axis, -2)
        return spectrum

    def forth(self, image: Tensor) -> Tensor:
        return self._along_others(image.unsqueeze(2) @ self.last, back=False)

    def back(self, spectrum: Tensor, last: Tensor) -> Tensor:
        return (self._along_others(spectrum, back=True) @ last).sum(dim=2)


class MatrixFilters(Filters):
    """A filter costs the cube of a side, which is still less than that DFT takes."""

    def __init__(self, psf: Tensor, shape: Sequence[int]) -> None:
        self.shape, extents = tuple(shape[2:]), psf.shape[2:]
        self._basis = basis = _Basis(self.shape, self.shape, [0] * len(extents), psf)
        own = _Basis(self.shape, extents, [-(extent // 2) for extent in extents], psf).forth(psf)
        self.power = own.square().sum(dim=2)
        self._real, self._imaginary = own[:, :, :1], own[:, :, 1:] * basis.signs
        # A frequency stands for its negative too, unless it is its own.
        width = self.shape[-1]
        twice = 2 * torch.arange(width // 2 + 1, device=psf.device)[:, None]
        counts = 2 - ((twice == 0) | (twice == width)).to(psf)
        self._last = basis.last.mT * (counts / math.prod(self.shape))

    def _times(self, spectrum: Tensor, adjoint: bool) -> Tensor:
        even, odd = self._real * spectrum, self._imaginary * spectrum.flip(2)
        return even + odd if adjoint else even - odd

    def _image(self, spectrum: Tensor) -> Tensor:
        return self._basis.back(spectrum, self._last)

    def _filter(self, image: Tensor, gain: Tensor) -> Tensor:
        """For a real `gain`."""
        return self._image(self._basis.forth(image) * gain.unsqueeze(2))

    def _correction(self, misfit: Tensor, alpha: Scalar, preconditioner: Preconditioner) -> Tensor:
        gain = spread(-alpha, self.power) / preconditioner.eigenvalues(self.power)
        return self._image(self._times(misfit, adjoint=True) * gain.unsqueeze(2))

    def blur(self, image: Tensor) -> Tensor:
        return self._image(self._times(self._basis.forth(image), adjoint=False))

    def correction(self, residual: Tensor, alpha: Scalar, preconditioner: Preconditioner) -> Tensor:
        return self._correction(self._basis.forth(residual), alpha, preconditioner)

    def target(self, observed: Tensor) -> Tensor:
        return self._basis.forth(observed)

    def descend(
        self, image: Tensor, target: Tensor, alpha: Scalar, preconditioner: Preconditioner
    ) -> Tensor:
        misfit = self._times(self._basis.forth(image), adjoint=False) - target
        return image + self._correction(misfit, alpha, preconditioner)
