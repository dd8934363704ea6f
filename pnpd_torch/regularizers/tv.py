"""Total variation."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor
from torch.nn import functional

from pnpd_torch.batches import Scalar
from pnpd_torch.regularizers.base import Regularizer, clip
from pnpd_torch.validation import check_number


def _pad(tensor: Tensor, axis: int, before: int, after: int) -> Tensor:
    return functional.pad(tensor, [0, 0] * (tensor.ndim - 1 - axis) + [before, after])


class TV(Regularizer):
    """Total variation: W takes forward differences, zero at the far edge of each axis.

    Args:
        isotropic: sum the lengths of the pixels' gradients, as the paper does. Otherwise sum the
            differences along each axis on their own.
        coupled: measure a pixel's differences in all channels together, so that the channels
            share their edges and get no colour fringes.
        spacing: the distance between pixels along each axis, by which the differences are divided.
    """

    def __init__(
        self,
        *,
        isotropic: bool = True,
        coupled: bool = False,
        spacing: Sequence[float] | None = None,
    ) -> None:
        super().__init__()
        self.isotropic, self.coupled = bool(isotropic), bool(coupled)
        if spacing is not None and not isinstance(spacing, Iterable):
            raise TypeError(f"spacing must hold one distance for each axis, not {spacing!r}")
        self.spacing = (
            None if spacing is None else tuple(check_number("spacing", s) for s in spacing)
        )

    def extra_repr(self) -> str:
        return f"isotropic={self.isotropic}, coupled={self.coupled}, spacing={self.spacing}"

    def axis_weights(self, dimensions: int) -> tuple[float, ...]:
        if self.spacing is None:
            return (1.0,) * dimensions
        if len(self.spacing) != dimensions:
            raise ValueError(
                f"spacing has {len(self.spacing)} values, but the PSF has {dimensions} axes; "
                "give one for each"
            )
        return tuple(1 / distance for distance in self.spacing)

    def _group_axes(self) -> list[int]:
        """The axes of the dual along which its components share a norm."""
        return [1] * self.coupled + [2] * self.isotropic

    def forward(self, image: Tensor) -> Tensor:
        parts = []
        for axis, weight in enumerate(self.axis_weights(image.ndim - 2), start=2):
            difference = _pad(image.diff(dim=axis), axis, 0, 1)
            parts.append(difference if weight == 1 else weight * difference)
        return torch.stack(parts, dim=2)

    def adjoint(self, dual: Tensor) -> Tensor:
        parts = []
        weights = self.axis_weights(dual.ndim - 3)
        for axis, (part, weight) in enumerate(zip(dual.unbind(2), weights, strict=True), start=2):
            difference = _pad(part.narrow(axis, 0, part.shape[axis] - 1), axis, 1, 1).diff(dim=axis)
            parts.append(difference if weight == 1 else weight * difference)
        return -sum(parts[1:], parts[0])

    def norm_squared(self, dimensions: int) -> float:
        return 4 * sum([weight * weight for weight in self.axis_weights(dimensions)])

    def prox_conjugate(self, dual: Tensor, step: Scalar, lam: Scalar) -> Tensor:
        axes = self._group_axes()
        if not axes:
            return clip(dual, lam)
        # The floor keeps the root's gradient finite on flat areas, and 0/0 away when λ = 0.
        squared = dual.square().sum(axes, keepdim=True).clamp(min=torch.finfo(dual.dtype).tiny)
        return dual * (lam / squared.sqrt().clamp(min=lam))

    def penalty(self, image: Tensor) -> Tensor:
        axes, gradient = self._group_axes(), self(image)
        lengths = gradient.square().sum(axes).sqrt() if axes else gradient.abs()
        return lengths.flatten(1).sum(dim=1)

    def zero_dual(self, image: Tensor) -> Tensor:
        return image.new_zeros(*image.shape[:2], image.ndim - 2, *image.shape[2:])
