"""A trainable bank of filters with a trainable shrinkage."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from pnpd_torch.batches import Scalar
from pnpd_torch.regularizers.base import Regularizer
from pnpd_torch.validation import check_count


def _cosines(size: int) -> Tensor:
    """The orthonormal DCT, with a wave in each row."""
    index = torch.arange(size, dtype=torch.float64, device="cpu")
    return functional.normalize(torch.cos(math.pi * index[:, None] * (index + 0.5) / size), dim=1)


def _cosine_filters(size: int) -> Tensor:
    """The DCT's filters from low to high, without the constant one; WᵀW ≤ I for any of them."""
    index, waves = torch.arange(size, device="cpu"), _cosines(size)
    order = (index[:, None] ** 2 + index**2).flatten().argsort(stable=True)[1:]
    return torch.kron(waves, waves)[order].reshape(-1, size, size) / size


def _wrapped(size: int, extent: int, like: Tensor) -> Tensor:
    """The pixels of a periodic axis, with those before and after it that a filter reaches."""
    return (torch.arange(size + extent - 1, device=like.device) - extent // 2) % size


def _spread_out(maps: Tensor, kernels: Tensor) -> Tensor:
    """conv_transpose2d(maps, kernels), which the CPU does ten times as fast in this form.

    A convolution needs many output channels to vectorise, so each yields a block of 4 × 4 pixels.
    """
    turned, size = kernels.flip(2, 3).transpose(0, 1), kernels.shape[-1]
    phases = [functional.pad(turned, [j, 3 - j, i, 3 - i]) for i in range(4) for j in range(4)]
    blocks = functional.conv2d(maps, torch.cat(phases), stride=4, padding=size + 2)
    height, width = (extent + size - 1 for extent in maps.shape[2:])
    return functional.pixel_shuffle(blocks, 4)[..., 3 : 3 + height, 3 : 3 + width]


def _maps(dual: Tensor) -> Tensor:
    """(B · C, filters, H, W), with the strides by which conv2d knows that the filters come last."""
    return dual.movedim(2, -1).reshape(-1, *dual.shape[3:], dual.shape[2]).permute(0, 3, 1, 2)


def mix(maps: Tensor, matrix: Tensor, offset: Tensor | None = None) -> Tensor:
    # The dilation changes nothing, but steers torch away from a slower routine.
    return functional.conv2d(maps, matrix, offset, dilation=2)


def inverse_square(lam: Scalar, like: Tensor) -> Tensor:
    return torch.as_tensor(lam, dtype=like.dtype, device=like.device).clamp(min=1e-9) ** -2


class FilterBank(Regularizer):
    """W is a bank of periodic 2D filters of mean zero, which start as the DCT's.

    In place of the prox of h* each response x_k becomes x_k/(1 + Σ_j M_kj·x_j²/λ²), with a trained
    M > 0. So weak responses are taken out of the picture, and those that are strong, or whose
    fellows are, stay whole. That h is not convex, and no convergence theorem covers it: train it
    with the solver that will run it. One inner iteration is enough. Channels share the filters.

    Args:
        filters: how many filters, below size².
        size: their width and height.
        coupled: filter the channels' mean and their differences, in place of each channel. The
            differences are weak in a colour photograph, so fringes and colour noise go.
    """

    def __init__(self, filters: int = 24, size: int = 5, *, coupled: bool = False) -> None:
        super().__init__()
        self.filters, self.size = check_count("filters", filters), check_count("size", size, 2)
        if filters >= size * size:
            raise ValueError(f"filters must be below size² = {size * size}; raise size")
        self.coupled = bool(coupled)
        mixing = (torch.eye(filters) + 1 / filters) * size * size / 8
        self.weight = nn.Parameter(_cosine_filters(size)[:filters].to(mixing, copy=True))
        self.log_mixing = nn.Parameter(mixing.log())

    def extra_repr(self) -> str:
        return f"filters={self.filters}, size={self.size}, coupled={self.coupled}"

    def kernels(self, like: Tensor) -> Tensor:
        """(filters, 1, size, size), laid out so that conv2d puts the filters last in memory."""
        kernels = self.weight - self.weight.mean(dim=(1, 2), keepdim=True)
        return kernels.to(like)[..., None].permute(0, 3, 1, 2)

    def rotate(self, image: Tensor, *, back: bool) -> Tensor:
        if not self.coupled or image.shape[1] == 1:
            return image
        basis = _cosines(image.shape[1]).to(image)
        return ((basis.T if back else basis) @ image.flatten(2)).to(image.dtype).view_as(image)

    def padded(self, image: Tensor) -> Tensor:
        planes = self.rotate(image, back=False).flatten(0, 1)[:, None]
        for axis in (3, 2):
            planes = planes.index_select(axis, _wrapped(image.shape[axis], self.size, image))
        return planes

    def forward(self, image: Tensor) -> Tensor:
        maps = functional.conv2d(self.padded(image), self.kernels(image))
        return maps.to(image.dtype).unflatten(0, image.shape[:2])

    def adjoint(self, dual: Tensor) -> Tensor:
        planes = _spread_out(_maps(dual), self.kernels(dual)).to(dual.dtype)
        for axis in (2, 3):
            shape = list(planes.shape)
            shape[axis] = dual.shape[axis + 1]
            places = _wrapped(shape[axis], self.size, dual)
            planes = planes.new_zeros(shape).index_add(axis, places, planes)
        return self.rotate(planes.view(*dual.shape[:2], *dual.shape[3:]), back=True)

    def norm_squared(self, dimensions: int) -> Tensor:
        if dimensions != 2:
            raise ValueError("a FilterBank is for 2D pictures; use TV for volumes")
        kernels = self.kernels(self.weight).float()
        spectra = torch.view_as_real(torch.fft.rfft2(kernels, s=(8 * self.size,) * 2))
        return spectra.square().sum(dim=(0, 1, 4)).amax(dim=(0, 1))  # ONNX needs them named

    def mixing(self, like: Tensor) -> Tensor:
        return self.log_mixing.exp().to(like)[..., None, None]

    def prox_conjugate(self, dual: Tensor, step: Scalar, lam: Scalar) -> Tensor:
        energy = mix(_maps(dual * dual), self.mixing(dual)).view_as(dual)
        return dual / torch.addcmul(dual.new_ones(()), energy, inverse_square(lam, dual))

    def zero_dual(self, image: Tensor) -> Tensor:
        return image.new_zeros(*image.shape, self.filters).movedim(-1, 2)
