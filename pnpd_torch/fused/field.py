"""A field's `Blocks` on the kernel, for calls that nothing tracks."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from pnpd_torch.batches import Scalar
from pnpd_torch.operators.field import PlacedField
from pnpd_torch.operators.field_blocks import IDENTITY, Blocks, cut_frame
from pnpd_torch.operators.preconditioner import Preconditioner


class FusedBlocks(Blocks):
    """For 2D fields, and a P of the first degree."""

    def __init__(self, field: PlacedField, shape: Sequence[int]) -> None:
        from pnpd_torch.kernels.field import FieldKernel

        down, across = cut_frame(field, shape[2:], whole=False)
        self._kernel = FieldKernel(field.psfs, shape, down, across)
        self._given = field, tuple(shape)

    def __reduce__(self) -> tuple[Any, ...]:
        """The kernel's arrays are laid out for this processor."""
        return type(self), self._given

    def forward(self, image: Tensor) -> Tensor:
        return self._kernel.forward(image)

    def backward(
        self, data: Tensor, factor: Scalar = 1.0, preconditioner: Preconditioner = IDENTITY
    ) -> Tensor:
        return self._kernel.backward(data, factor, *preconditioner[:2])
