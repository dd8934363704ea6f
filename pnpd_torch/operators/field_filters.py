"""A and S⁻¹ of a field of PSFs, in the place of one PSF's `Filters`."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from pnpd_torch.batches import Scalar
from pnpd_torch.operators.convolution import to_image, transfer_function
from pnpd_torch.operators.field import PlacedField
from pnpd_torch.operators.field_blocks import Blocks
from pnpd_torch.operators.filters import Filters, MakeFilters, squared_modulus
from pnpd_torch.operators.frame import centred_window, fast_size
from pnpd_torch.operators.preconditioner import Preconditioner

MakeBlocks = Callable[[PlacedField, Sequence[int]], Blocks]


def _power(psfs: Tensor, frame: Sequence[int]) -> Tensor:
    """|Ĥ|² on a frame that may be smaller than the PSFs."""
    strides = [-(-extent // size) for extent, size in zip(psfs.shape[2:], frame, strict=True)]
    transfer = transfer_function(psfs, [size * n for size, n in zip(frame, strides, strict=True)])
    return squared_modulus(transfer[:, :, *(slice(None, None, n) for n in strides)])


def _refined(coarse: Tensor, grid: Sequence[int], frame: Sequence[int]) -> Tensor:
    """A power spectrum on an even `grid`, interpolated linearly to the frame's frequencies."""
    for axis, (few, many) in enumerate(zip(grid, frame, strict=True), start=2):
        count = many // 2 + 1 if axis == coarse.ndim - 1 else many
        steps = torch.arange(count, device=coarse.device) * few
        share = (steps % many).to(coarse).reshape(-1, *[1] * (coarse.ndim - 1 - axis)) / many
        below, above = steps // many, -(-steps // many) % few
        coarse = coarse.index_select(axis, below).lerp(coarse.index_select(axis, above), share)
    return coarse


def envelope(field: PlacedField, frame: Sequence[int]) -> Tensor:
    """At each frequency of the frame, the largest |Ĥ|² of any node.

    It is found on a grid that is only as fine as the PSFs need. That grid gives just the excess
    over the mean PSF's |Ĥ|², so that equal PSFs give their own spectrum exactly.
    """
    fineness = 4 if len(frame) == 2 else 2
    grid = [fast_size(fineness * extent) if extent > 1 else 2 for extent in field.shape[2:]]
    mean, largest = field.mean(), []
    for row in field.psfs.unbind(2):
        powers = _power(row.reshape(-1, 1, *mean.shape[2:]), grid)
        largest.append(powers.reshape(*mean.shape[:2], -1, *powers.shape[2:]).amax(dim=2))
    excess = torch.stack(largest).amax(dim=0) - _power(mean, grid)
    return _power(mean, frame) + _refined(excess, grid, frame).clamp(min=0)


def _crowding(field: PlacedField, shape: Sequence[int], blocks: MakeBlocks) -> Tensor:
    """The factor by which ‖A‖² may exceed that of any node, as light from several gathers.

    For a matrix without negative entries, ‖A‖² is at most the largest entry of AᵀA·1.
    """
    positive = field.map(torch.abs)
    plain = blocks(positive, (*field.shape[:2], *shape[2:]))
    light = plain.forward(field.psfs.new_ones(*field.shape[:2], *shape[2:]))
    # Where the margins of an open frame meet, nothing is observed.
    seen, window = torch.zeros_like(light), centred_window(field.size, shape[2:])
    seen[:, :, *window] = light[:, :, *window]
    brightest = positive.listed.flatten(3).sum(dim=3).amax(dim=2)
    factor = plain.backward(seen).flatten(2).amax(dim=2) / brightest.square()
    return factor.clamp(min=1).reshape(*field.shape[:2], *[1] * len(field.size))


class _OfField(Filters):
    """What the kinds share. They have no `transfer`, and differ in their `correction`."""

    blocks: Blocks

    def blur(self, image: Tensor) -> Tensor:
        return self.blocks.forward(image)

    def target(self, observed: Tensor) -> Any:
        return observed

    def descend(
        self, image: Tensor, target: Any, alpha: Scalar, preconditioner: Preconditioner
    ) -> Tensor:
        return self.correct(image, self.blur(image) - target, alpha, preconditioner)


class FieldFilters(_OfField):
    """S is one filter for the whole frame, with the `envelope` of the nodes in place of |Ĥ|².

    It is symmetric and positive, so AᵀS⁻¹(Au − b) is a true gradient. No node is stronger than the
    envelope at any frequency, so ‖AᵀS⁻¹A‖ stays near 1, as for one PSF.
    """

    def __init__(
        self,
        field: PlacedField,
        shape: Sequence[int],
        blocks: MakeBlocks = Blocks,
        twin: MakeFilters | None = None,
    ) -> None:
        """A fused `twin` of `Filters` takes S as the PSF that has its spectrum."""
        self.shape, self.blocks = tuple(shape[2:]), blocks(field, shape)
        self.power = envelope(field, self.shape) * _crowding(field, shape, blocks)
        self._twin = None
        if twin is not None:
            root = to_image(self.power.sqrt() + 0j, self.shape)
            self._twin = twin(torch.fft.fftshift(root, tuple(range(2, root.ndim))), shape)

    def precondition(self, image: Tensor, preconditioner: Preconditioner) -> Tensor:
        if self._twin is None:
            return super().precondition(image, preconditioner)
        return self._twin.precondition(image, preconditioner)

    def correction(self, residual: Tensor, alpha: Scalar, preconditioner: Preconditioner) -> Tensor:
        """−αAᵀS⁻¹r."""
        if not preconditioner.is_identity():
            residual = self.precondition(residual, preconditioner)
        return self.blocks.backward(residual, -alpha)


class MetricFieldFilters(FieldFilters):
    """For NPDIT, whose step and prox must share one metric P. A field does not commute with it."""

    def correction(self, residual: Tensor, alpha: Scalar, preconditioner: Preconditioner) -> Tensor:
        """−αP⁻¹Aᵀr."""
        return self.precondition(self.blocks.backward(residual, -alpha), preconditioner)


class LocalFilters(_OfField):
    """Each node corrects its surroundings as if its PSF were the only one: Σ wₖ·Pₖ⁻¹Hₖᵀr.

    That is the step which the shipped priors were trained with, and it takes one pass. It is the
    gradient of no function, so it serves only their short runs.
    """

    def __init__(self, field: PlacedField, shape: Sequence[int], blocks: MakeBlocks = Blocks):
        self.shape, self.blocks = tuple(shape[2:]), blocks(field, shape)

    def correction(self, residual: Tensor, alpha: Scalar, preconditioner: Preconditioner) -> Tensor:
        return self.blocks.backward(residual, -alpha, preconditioner)
