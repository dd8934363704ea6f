"""A trainable bank of filters with a trainable shrinkage."""

import math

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

    def _kernels(self, like: Tensor) -> Tensor:
        return (self.weight - self.weight.mean(dim=(1, 2), keepdim=True)).to(like)[:, None]

    def _wrapped(self, length: int, like: Tensor) -> Tensor:
        """For each place of a periodically padded axis, the pixel that it repeats."""
        return (torch.arange(length + self.size - 1, device=like.device) - self.size // 2) % length

    def forward(self, image: Tensor) -> Tensor:
        padded = image.flatten(0, 1)[:, None]
        for axis in (2, 3):
            padded = padded.index_select(axis, self._wrapped(image.shape[axis], image))
        responses = functional.conv2d(padded, self._kernels(image))
        return responses.unflatten(0, image.shape[:2]).to(image.dtype)

    def adjoint(self, dual: Tensor) -> Tensor:
        image = functional.conv_transpose2d(dual.flatten(0, 1), self._kernels(dual)).to(dual.dtype)
        for axis, length in zip((2, 3), dual.shape[3:], strict=True):
            folded = image.new_zeros(*image.shape[:axis], length, *image.shape[axis + 1 :])
            image = folded.index_add(axis, self._wrapped(length, dual), image)
        return image.reshape(*dual.shape[:2], *dual.shape[3:])

    def norm_squared(self, dimensions: int) -> Tensor:
        if dimensions != 2:
            raise ValueError("a FilterBank is for 2D pictures; use TV for volumes")
        spectra = torch.fft.rfft2(self._kernels(self.weight).float(), s=(12 * self.size,) * 2)
        return torch.view_as_real(spectra).square().sum(dim=(0, 1, 4)).amax()

    def prox_conjugate(self, dual: Tensor, step: Scalar, lam: Scalar) -> Tensor:
        scale = torch.as_tensor(lam).to(dual).clamp(min=1e-9).reshape(-1, 1, 1, 1) ** -2
        responses = dual.flatten(3)
        energy = (self.log_mixing.exp().to(dual) * scale) @ responses.square()
        return (responses / energy.add_(1)).reshape(dual.shape)
