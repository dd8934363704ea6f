"""The Poisson data term on the root of the light, where the noise is the same at every level."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from pnpd_torch.batches import Scalar, spread
from pnpd_torch.fused.filters import FusedFilters
from pnpd_torch.operators import frame
from pnpd_torch.operators.field import PlacedField
from pnpd_torch.operators.periodic_blur import Blur
from pnpd_torch.operators.preconditioner import Preconditioner
from pnpd_torch.solvers.parts import choose_filters
from pnpd_torch.tracking import is_untracked

# A part of the margin that sends less of its light into the picture takes a shorter step.
_LEAST_SEEN = 0.05
# No step multiplies the light by less.
LEAST_FACTOR = 0.01
# Up to this many times the noise's variance, a misfit may be that of an estimated noise law.
_FAIR_MISFIT = 1.3
# This share of the floor gets none of the flux that the last step adds.
_KEPT_FLOOR = 0.9
_LINE = 64  # bytes of the cache


class Counts(NamedTuple):
    """Pictures as photons plus the read variance, so that each pixel's mean is its variance."""

    observed: Tensor
    """(B, 1, *spatial)"""
    psf: Tensor
    """(1|B, 1, *spatial), nowhere negative and of sum 1."""
    floor: Tensor
    """(B,), above zero. No light is darker."""
    is_open: bool = True
    missing: Tensor | None = None
    clipped: Tensor | None = None
    """1 where the count is only a lower bound, −1 where it is an upper one, and else 0."""
    haze: Tensor | None = None
    """Light that is known, and adds to the blurred scene in each count."""
    field: PlacedField | None = None
    """The blur, if it varies over the picture. `psf` is then the mean of its PSFs."""


def frame_of(counts: Counts) -> tuple[int, ...]:
    """A volume would be mostly margin, so there the margins of opposite sides overlap."""
    shape, extents = counts.observed.shape[2:], counts.psf.shape[2:]
    if not counts.is_open:
        return tuple(shape)
    if len(shape) == 2:
        return frame.open_frame(shape, extents)
    return tuple(
        size if extent == 1 else frame.fast_size(max(size + extent // 2 + 1, extent))
        # In a trace every size is a tensor.
        for size, extent in zip(map(int, shape), map(int, extents), strict=True)
    )


class RootBlur(Blur):
    """The unknown is s = √u, whose noise is ½. There Richardson and Lucy's step has length 1.

    `start` holds the first roots on their frame. Without it they are those of the counts, blurred.
    """

    def __init__(
        self,
        counts: Counts,
        *inputs: Tensor,
        start: Tensor | None = None,
        whole: Sequence[int] | None = None,
    ) -> None:
        observed, psf, floor, _, missing, self._clipped, self._haze, field = counts
        self._observed = observed if missing is None else frame.fill(observed, missing)
        whole = whole or frame_of(counts)
        filters = choose_filters(observed, psf, inputs, field)
        first = frame.extend(self._observed, whole) if start is None else start
        super().__init__(first, psf, filters)
        self.window = frame.centred_window(observed.shape[2:], whole)
        sides = zip(reversed(self.window), reversed(whole), strict=True)
        self._padding = [width for part, size in sides for width in (part.start, size - part.stop)]
        self.weights = None if missing is None else (~missing).to(observed)
        self._least = spread(floor, observed)
        self.floor = self._least.sqrt()
        known = observed.new_ones(()).expand_as(observed) if self.weights is None else self.weights
        self.seen = self._back(functional.pad(known, self._padding)).clamp_(min=_LEAST_SEEN)
        """The share of each pixel's light that was recorded."""
        if start is None:
            self.start = self._back(first.clone()).clamp_(min=self._least).sqrt_()

    def _back(self, data: Tensor) -> Tensor:
        return self._corrected(data, -1.0, Preconditioner())

    def _corrected(self, data: Tensor, alpha: Scalar, preconditioner: Preconditioner) -> Tensor:
        """It may overwrite the data."""
        return self.filters.correction(data, alpha, preconditioner)

    def release(self, frame: Tensor) -> None:
        """Take note that nothing will read this frame again."""

    def extrapolated(self, roots: Tensor, previous: Tensor, gamma: Tensor) -> Tensor:
        return roots.lerp(previous, spread(-gamma, roots)).maximum(self.floor)

    def compare(self, roots: Tensor) -> tuple[Tensor, Tensor]:
        """The expected counts, and by how much the observed ones exceed them; on the window."""
        return self.compare_light(roots.square())

    def compare_light(self, light: Tensor) -> tuple[Tensor, Tensor]:
        expected = self.filters.blur(light)[:, :, *self.window].maximum(self._least)
        expected = expected if self._haze is None else expected + self._haze
        return expected, self._heeded(self._observed - expected)

    def _heeded(self, excess: Tensor) -> Tensor:
        if self._clipped is not None:
            excess = excess.where(excess * self._clipped >= 0, 0)
        return excess if self.weights is None else self._weighted(excess, self.weights)

    def _weighted(self, excess: Tensor, weights: Tensor) -> Tensor:
        return excess * weights

    def _framed(self, numerator: Tensor, denominator: Tensor) -> Tensor:
        return functional.pad(numerator / denominator, self._padding)

    def ascent(self, expected: Tensor, excess: Tensor) -> Tensor:
        """The gradient of the log-likelihood by the light."""
        return self._back(self._framed(excess, expected))

    def multiplied(self, roots: Tensor, expected: Tensor, excess: Tensor) -> Tensor:
        """Richardson and Lucy's step."""
        factors = (self.ascent(expected, excess) / self.seen).add_(1)
        return roots * factors.clamp_(min=LEAST_FACTOR).sqrt_()

    def sharpened(self, expected: Tensor, excess: Tensor, nu: Tensor) -> Tensor:
        """PNPD's move, as if the blur acted on the roots: P⁻¹Aᵀ of the misfit in their units."""
        misfit = self._framed(excess, self._root(expected))
        return self._corrected(misfit, -(1 + nu) / 2, Preconditioner(nu, 1.0))

    def _root(self, expected: Tensor) -> Tensor:
        return expected.sqrt()

    def wary(self, expected: Tensor, excess: Tensor) -> tuple["RootBlur", Tensor]:
        """The same term and excess, with less weight where that is far above the noise.

        There the PSF is wrong, and a network that tried to explain the rest would draw patterns.
        """
        misfit, wary = neighbourhood_means(excess.square().div_(expected)), copy.copy(self)
        weights = enlarged(1 / (1 + 2 * (misfit - _FAIR_MISFIT).relu()), excess)
        wary.weights = weights if self.weights is None else weights * self.weights
        return wary, self._weighted(excess, weights)

    def descend(self, image: Tensor, alpha: Scalar, preconditioner: Preconditioner) -> Tensor:
        image = image.maximum(self.floor)
        return self.multiplied(image, *self.compare(image))

    def finish(self, roots: Tensor) -> Tensor:
        """The light on the window, with the flux that a plain step gives each neighbourhood.

        That step keeps the observed flux. What it adds goes to the pixels above the floor.
        """
        light, stepped = (
            each[:, :, *self.window].square()
            for each in (roots, self.multiplied(roots, *self.compare(roots)))
        )
        shares = light - _KEPT_FLOOR * self._least
        growth = neighbourhoods(stepped.sub_(light)) / neighbourhoods(shares)
        return light.addcmul(shares, enlarged(growth, light)).maximum(self._least)


class InPlaceRootBlur(RootBlur):
    """For a run that nothing tracks. A fresh page of a volume costs more than its arithmetic.

    `extrapolated` uses up the previous iterate. The expected counts, the `ascent` and the
    `sharpened` move share one frame, so each holds only until the next is made.
    """

    def __init__(self, counts: Counts, **options: Any) -> None:
        super().__init__(counts, **options)
        self._work, self._excess = _blank(self.start), _blank(self._observed)
        self._spare: list[Tensor] = []

    def _corrected(self, data: Tensor, alpha: Scalar, preconditioner: Preconditioner) -> Tensor:
        if isinstance(self.filters, FusedFilters):
            return self.filters.correction(data, alpha, preconditioner, data)
        return super()._corrected(data, alpha, preconditioner)

    def release(self, frame: Tensor) -> None:
        self._spare.append(frame)

    def extrapolated(self, roots: Tensor, previous: Tensor, gamma: Tensor) -> Tensor:
        if previous is roots:
            return roots
        return previous.lerp_(roots, spread(1 + gamma, roots)).clamp_(min=self.floor)

    def compare(self, roots: Tensor) -> tuple[Tensor, Tensor]:
        return self.compare_light(torch.square(roots, out=self._work))

    def compare_light(self, light: Tensor) -> tuple[Tensor, Tensor]:
        if isinstance(self.filters, FusedFilters):
            blurred = self.filters.blur(light, self._work)
        else:
            blurred = self.filters.blur(light)
        expected = blurred[:, :, *self.window].clamp_(min=self._least)
        expected = expected if self._haze is None else expected.add_(self._haze)
        return expected, self._heeded(torch.sub(self._observed, expected, out=self._excess))

    def _framed(self, numerator: Tensor, denominator: Tensor, out: Tensor | None = None) -> Tensor:
        part = out = self._work if out is None else out
        for axis, window in enumerate(self.window, start=2):
            before, part, after = part.tensor_split([window.start, window.stop], dim=axis)
            before.zero_()
            after.zero_()
        torch.div(numerator, denominator, out=part)
        return out

    def _weighted(self, excess: Tensor, weights: Tensor) -> Tensor:
        return excess.mul_(weights)

    def _root(self, expected: Tensor) -> Tensor:
        return expected.sqrt_()

    def multiplied(self, roots: Tensor, expected: Tensor, excess: Tensor) -> Tensor:
        out = self._spare.pop() if self._spare else _blank(roots)
        factors = self._back(self._framed(excess, expected, out)).div_(self.seen).add_(1)
        return factors.clamp_(min=LEAST_FACTOR).sqrt_().mul_(roots)

    def finish(self, roots: Tensor) -> Tensor:
        stepped = self.multiplied(roots, *self.compare(roots))[:, :, *self.window]
        light = torch.square(roots[:, :, *self.window], out=_blank(self._observed))
        gained = neighbourhoods(torch.square(stepped, out=self._excess).sub_(light))
        shares = torch.sub(light, _KEPT_FLOOR * self._least, out=self._excess)
        growth = enlarged(gained / neighbourhoods(shares), light)
        return light.addcmul_(shares, growth).clamp_(min=self._least)


def _blank(like: Tensor) -> Tensor:
    """NumPy asks for huge pages, which cost a fraction of the faults of torch's."""
    if not like.is_cpu:
        return like.new_empty(like.shape)
    memory = torch.from_numpy(np.empty(like.nbytes + _LINE, np.uint8))
    return memory[-memory.data_ptr() % _LINE :][: like.nbytes].view(like.dtype).view(like.shape)


def root_blur(counts: Counts, *inputs: Tensor, **options: Any) -> RootBlur:
    """`inputs` are the other tensors that a run will compute from."""
    if is_untracked(*counts, *inputs):
        return InPlaceRootBlur(counts, **options)
    return RootBlur(counts, *inputs, **options)


def enlarged(coarse: Tensor, like: Tensor) -> Tensor:
    """Linearly. A volume's planes go as channels, which torch shares among its threads."""
    if like.ndim == 4:
        return functional.interpolate(coarse, like.shape[2:], mode="bilinear")
    deep = functional.interpolate(coarse, (like.shape[2], *coarse.shape[3:]), mode="trilinear")
    return enlarged(deep[:, 0], like[:, 0])[:, None]


def _pool(image: Tensor) -> Any:
    return functional.avg_pool2d if image.ndim == 4 else functional.avg_pool3d


def _cells(image: Tensor) -> Tensor:
    *depth, height, width = (min(size, 4) for size in image.shape[2:])
    if not depth:
        return functional.avg_pool2d(image, [height, width], ceil_mode=True)
    return functional.avg_pool3d(_cells(image[:, 0])[:, None], [*depth, 1, 1], ceil_mode=True)


def _spread_out(cells: Tensor) -> Tensor:
    for _ in range(2):
        cells = _pool(cells)(functional.pad(cells, [1, 1] * (cells.ndim - 2)), 3, stride=1)
    return cells


def neighbourhoods(image: Tensor) -> Tensor:
    """Sums that are weighted over some 20 pixels, at every fourth one."""
    return _spread_out(_cells(image))


def neighbourhood_means(image: Tensor) -> Tensor:
    cells = _cells(image)
    return _spread_out(cells) / _spread_out(torch.ones_like(cells))
