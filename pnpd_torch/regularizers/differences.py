"""What the regularisers share that sum the lengths of differences between neighbours."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor
from torch.nn import functional

from pnpd_torch.batches import Scalar
from pnpd_torch.regularizers.base import Regularizer, clip, root
from pnpd_torch.validation import check_number


def pad(tensor: Tensor, axis: int, before: int, after: int) -> Tensor:
    return functional.pad(tensor, [0, 0] * (tensor.ndim - 1 - axis) + [before, after])


class Differences(Regularizer):
    """A subclass gives W, whose components at a pixel reach no further than its neighbours."""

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

    def prox_conjugate(self, dual: Tensor, step: Scalar, lam: Scalar) -> Tensor:
        axes = self._group_axes()
        if not axes:
            return clip(dual, lam)
        # The floor keeps the root's gradient finite on flat areas, and 0/0 away when λ = 0.
        squared = dual.square().sum(axes, keepdim=True).clamp(min=torch.finfo(dual.dtype).tiny)
        return dual * (lam / squared.sqrt().clamp(min=lam))

    def penalty(self, image: Tensor) -> Tensor:
        return self.measure(self(image))

    def measure(self, transformed: Tensor) -> Tensor:
        axes = self._group_axes()
        lengths = root(transformed.square().sum(axes)) if axes else transformed.abs()
        return lengths.flatten(1).sum(dim=1)

    def largest_in_reach(self, scale: Tensor, dual: Tensor) -> Tensor:
        # Duals that are projected together must take the same step.
        scale = scale.amax(dim=1, keepdim=True) if self.coupled else scale
        for axis in range(2, scale.ndim):
            padded, size = pad(scale, axis, 1, 1), scale.shape[axis]
            scale = scale.maximum(
                padded.narrow(axis, 0, size).maximum(padded.narrow(axis, 2, size))
            )
        return scale.unsqueeze(2)
