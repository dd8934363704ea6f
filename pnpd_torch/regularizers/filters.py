"""A trainable bank of filters with a trainable shrinkage."""

import math
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor, nn
from torch.nn import functional

from pnpd_torch.batches import Scalar
from pnpd_torch.regularizers.base import Regularizer
from pnpd_torch.validation import check_count


def _cosine_filters(size: int) -> Tensor:
    """The DCT's filters from low to high, without the constant one; WᵀW ≤ I for any of them."""
    index = torch.arange(size)
    waves = functional.normalize(torch.cos(math.pi * index[:, None] * (index + 0.5) / size), dim=1)
    order = (index[:, None] ** 2 + index**2).flatten().argsort(stable=True)[1:]
    return torch.kron(waves, waves)[order].reshape(-1, size, size) / size


def _mix(matrix: Tensor, maps: Tensor) -> Tensor:
    """Multiply each pixel's vector of (B, C, components, H, W) maps by a matrix."""
    matrices = matrix.to(maps).expand(*maps.shape[:2], *matrix.shape[-2:]).flatten(0, 1)
    product = torch.bmm(matrices, maps.flatten(3).flatten(0, 1)).to(maps.dtype)
    return product.view(*maps.shape[:2], -1, *maps.shape[3:])


class FilterBank(Regularizer):
    """W is a bank of periodic 2D filters of mean zero, which start as the DCT's.

    In place of the prox of h* each response x_k becomes x_k/(1 + Σ_j M_kj·x_j²/λ²), with a trained
    M > 0. So weak responses are taken out of the picture, and those that are strong, or whose
    fellows are, stay whole. That h is not convex, and no convergence theorem covers it: train it
    with the solver that will run it. One inner iteration is enough. Channels share the filters.

    Args:
        filters: how many filters, below size².
        size: their width and height.
    """

    def __init__(self, filters: int = 24, size: int = 5) -> None:
        super().__init__()
        self.filters, self.size = check_count("filters", filters), check_count("size", size, 2)
        if filters >= size * size:
            raise ValueError(f"filters must be below size² = {size * size}; raise size")
        self.weight = nn.Parameter(_cosine_filters(size)[:filters].clone())
        mixing = (torch.eye(filters) + 1 / filters) * size * size / 8
        self.log_mixing = nn.Parameter(mixing.log())

    def extra_repr(self) -> str:
        return f"filters={self.filters}, size={self.size}"

    def _matrix(self) -> Tensor:
        """A filter in each row."""
        rows = self.weight.flatten(1)
        return rows - rows.mean(dim=1, keepdim=True)

    def _shifts(self) -> range:
        return range(self.size // 2, self.size // 2 - self.size, -1)

    # Shifted copies and a matrix product are several times as fast on the CPU as conv2d and its
    # transpose, which are slow for a single channel.
    def forward(self, image: Tensor) -> Tensor:
        columns = torch.stack([image.roll(shift, -1) for shift in self._shifts()], dim=2)
        patches = torch.cat([columns.roll(shift, -2) for shift in self._shifts()], dim=2)
        return _mix(self._matrix(), patches)

    def adjoint(self, dual: Tensor) -> Tensor:
        rows = _mix(self._matrix().T, dual).split(self.size, dim=2)
        return self._shift_back(self._shift_back(rows, -2).unbind(2), -1)

    def _shift_back(self, parts: Sequence[Tensor], axis: int) -> Tensor:
        moved = (part.roll(-shift, axis) for part, shift in zip(parts, self._shifts(), strict=True))
        return reduce(Tensor.add_, moved)

    def norm_squared(self, dimensions: int) -> Tensor:
        if dimensions != 2:
            raise ValueError("a FilterBank is for 2D pictures; use TV for volumes")
        kernels = self._matrix().view_as(self.weight).float()
        spectra = torch.view_as_real(torch.fft.rfft2(kernels, s=(8 * self.size,) * 2))
        return spectra.square().sum(dim=(0, 3)).amax()

    def prox_conjugate(self, dual: Tensor, step: Scalar, lam: Scalar) -> Tensor:
        scale = torch.as_tensor(lam).to(dual).clamp(min=1e-9).reshape(-1, 1, 1, 1) ** -2
        return dual / _mix(self.log_mixing.exp().to(dual) * scale, dual * dual).add(1)

    def zero_dual(self, image: Tensor) -> Tensor:
        return image.new_zeros(*image.shape[:2], self.filters, *image.shape[2:])
