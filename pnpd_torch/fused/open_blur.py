"""The open boundary at the cost of one FFT pair and a few strips."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pnpd_torch.batches import Scalar
from pnpd_torch.fused.transfer import small_transfer_function
from pnpd_torch.operators import frame
from pnpd_torch.operators.convolution import to_image, to_spectrum
from pnpd_torch.operators.filters import MakeFilters, Target
from pnpd_torch.operators.masked_blur import MaskedBlur
from pnpd_torch.operators.preconditioner import Preconditioner

# The strips are scaled by c₁/c₀, and their rounding errors with them.
_LARGEST_GAIN = 1e3
# The calls for a strip take as long as the FFTs of this many values.
_STRIP_OVERHEAD = 20_000


def _strip_widths(shape: Sequence[int], psf_shape: Sequence[int]) -> dict[int, int]:
    """For each axis with a margin, a width that holds it and all that the PSF brings into it."""
    sides = zip(frame.open_frame(shape, psf_shape), shape, psf_shape, strict=True)
    return {
        axis: frame.fast_size(whole - size + extent + 1)
        for axis, (whole, size, extent) in enumerate(sides, start=2)
        if whole > size
    }


def strips_pay(shape: Sequence[int], psf_shape: Sequence[int]) -> bool:
    """Whether two FFT pairs on each strip cost less than a second one on the whole frame."""
    whole = (*shape[:2], *frame.open_frame(shape[2:], psf_shape[2:]))
    values, widths = math.prod(whole), _strip_widths(shape[2:], psf_shape[2:])
    return values > sum(2 * values * w / whole[a] + _STRIP_OVERHEAD for a, w in widths.items())


class _Strip(NamedTuple):
    """Both ends of the frame along one axis, joined where it wraps round."""

    axis: int
    transfer: Tensor
    observed: Tensor
    margin: Tensor

    def pull(self, image: Tensor) -> Tensor:
        """Aᵀ of the part of Au − b that lies in this strip's margin."""
        shape = self.observed.shape[2:]
        part = _cut(image, self.axis, self.observed.shape[self.axis])
        residual = to_image(to_spectrum(part).mul_(self.transfer), shape).sub_(self.observed)
        return to_image(to_spectrum(residual.mul_(self.margin)).mul_(self.transfer.conj()), shape)

    def add(self, image: Tensor, pull: Tensor, factor: float) -> None:
        ends = _ends(image, self.axis, pull.shape[self.axis])
        for end, part in zip(ends, pull.chunk(2, self.axis), strict=True):
            end.add_(part, alpha=factor)


def _ends(image: Tensor, axis: int, width: int) -> list[Tensor]:
    return [image.narrow(axis, -(width // 2), width // 2), image.narrow(axis, 0, width // 2)]


def _cut(image: Tensor, axis: int, width: int) -> Tensor:
    return torch.cat(_ends(image, axis, width), axis)


class OpenBlur(MaskedBlur):
    """`MaskedBlur` without missing pixels, for calls that nothing tracks.

    Its step is the periodic one plus αP⁻¹d, where d is Aᵀ of the margin's residual and lies in
    the strips. With P = c₀ + c₁AᵀA, the periodic step from ū + (c₁/c₀)d gives just that, and
    (c₁ − α)/c₀ times d, which is taken off again.
    """

    def __init__(self, observed: Tensor, psf: Tensor, filters: MakeFilters) -> None:
        super().__init__(observed, psf, None, True, filters)
        self._target, self._moved = Target.of(self.start), torch.empty_like(self.start)
        self._strips, taken = [], [slice(None)] * observed.ndim
        for axis, width in _strip_widths(observed.shape[2:], psf.shape[2:]).items():
            part = _cut(self.start, axis, width)
            # A corner belongs to the first strip that holds it.
            margin = part.new_zeros(1, 1, *part.shape[2:])
            window, whole = self.window[axis - 2], self.start.shape[axis]
            taken[axis] = slice(width // 2 - whole + window.stop, width // 2 + window.start)
            margin[tuple(taken)] = 1
            taken[axis] = window
            transfer = small_transfer_function(psf, part.shape[2:])
            self._strips.append(_Strip(axis, transfer, part, margin))

    def descend(self, image: Tensor, alpha: Scalar, preconditioner: Preconditioner) -> Tensor:
        constant, linear, higher = preconditioner
        if (
            higher
            or isinstance(alpha, Tensor)
            or isinstance(constant, Tensor)
            or isinstance(linear, Tensor)
            or not 0 < linear < _LARGEST_GAIN * constant
        ):
            return super().descend(image, alpha, preconditioner)
        pulls = [(strip, strip.pull(image)) for strip in self._strips]
        moved = self._moved.copy_(image)
        for strip, pull in pulls:
            strip.add(moved, pull, linear / constant)
        half = self.filters.descend(moved, self._target, alpha, preconditioner)
        for strip, pull in pulls if alpha != linear else ():
            strip.add(half, pull, (alpha - linear) / constant)
        return half
