"""The Poisson data term on the root of the light, where the noise is the same at every level."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pnpd_torch.batches import Scalar, spread
from pnpd_torch.operators import frame
from pnpd_torch.operators.periodic_blur import Blur
from pnpd_torch.operators.preconditioner import Preconditioner
from pnpd_torch.solvers.parts import choose_filters

# A part of the margin that sends less of its light into the picture takes a shorter step.
_LEAST_SEEN = 0.05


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


def _frame(counts: Counts) -> tuple[int, ...]:
    """A volume would be mostly margin, so there the margins of opposite sides overlap."""
    shape, extents = counts.observed.shape[2:], counts.psf.shape[2:]
    if not counts.is_open:
        return tuple(shape)
    if len(shape) == 2:
        return frame.open_frame(shape, extents)
    return tuple(
        size if extent == 1 else frame.fast_size(max(size + extent // 2 + 1, extent))
        for size, extent in zip(shape, extents, strict=True)
    )


class RootBlur(Blur):
    """The unknown is s = √u, whose noise is ½. There Richardson and Lucy's step has the length 1.

    `inputs` are the other tensors that a run will compute from.
    """

    def __init__(self, counts: Counts, *inputs: Tensor) -> None:
        observed, psf, floor, _, missing, self._clipped = counts
        self._observed = observed if missing is None else frame.fill(observed, missing)
        whole = _frame(counts)
        filters = choose_filters(observed, psf, inputs)
        super().__init__(frame.extend(self._observed, whole), psf, filters)
        self.window = frame.centred_window(observed.shape[2:], whole)
        sides = zip(reversed(self.window), reversed(whole), strict=True)
        self._padding = [width for part, size in sides for width in (part.start, size - part.stop)]
        self._known = None if missing is None else (~missing).to(observed)
        self._least = spread(floor, observed)
        self.floor = self._least.sqrt()
        known = torch.ones_like(observed) if self._known is None else self._known
        self.seen = self._back(functional.pad(known, self._padding)).clamp(min=_LEAST_SEEN)
        """The share of each pixel's light that was recorded."""
        self.start = self._back(self.start).maximum(self._least).sqrt()

    def _back(self, data: Tensor) -> Tensor:
        return self.filters.correction(data, -1.0, Preconditioner())

    def compare(self, roots: Tensor) -> tuple[Tensor, Tensor]:
        """The expected counts, and by how much the observed ones exceed them; on the window."""
        expected = self.filters.blur(roots.square())[:, :, *self.window].maximum(self._least)
        excess = self._observed - expected
        if self._clipped is not None:
            excess = excess.where(excess * self._clipped >= 0, 0)
        return expected, excess if self._known is None else excess * self._known

    def multiplied(self, roots: Tensor, expected: Tensor, excess: Tensor) -> Tensor:
        """Richardson and Lucy's step."""
        gradient = self._back(functional.pad(excess / expected, self._padding))
        return roots * (gradient / self.seen).add_(1).clamp_(min=0.01).sqrt_()

    def sharpened(self, expected: Tensor, excess: Tensor, nu: Tensor) -> Tensor:
        """PNPD's move, as if the blur acted on the roots: P⁻¹Aᵀ of the misfit in their units."""
        misfit = functional.pad(expected.rsqrt() * excess, self._padding)
        return self.filters.correction(misfit, -(1 + nu) / 2, Preconditioner(nu, 1.0))

    def descend(self, image: Tensor, alpha: Scalar, preconditioner: Preconditioner) -> Tensor:
        image = image.maximum(self.floor)
        return self.multiplied(image, *self.compare(image))

    def finish(self, roots: Tensor) -> Tensor:
        """The light on the window, scaled so that every neighbourhood has the observed flux."""
        expected, excess = self.compare(roots)
        factor = enlarged(1 + neighbourhoods(excess) / neighbourhoods(expected), expected)
        return (roots[:, :, *self.window].square() * factor).maximum(self._least)


def enlarged(coarse: Tensor, like: Tensor) -> Tensor:
    mode = "bilinear" if like.ndim == 4 else "trilinear"
    return functional.interpolate(coarse, like.shape[2:], mode=mode)


def neighbourhoods(image: Tensor) -> Tensor:
    """Sums that are weighted over some 20 pixels, at every fourth one."""
    pool = functional.avg_pool2d if image.ndim == 4 else functional.avg_pool3d
    image = pool(image, [min(size, 4) for size in image.shape[2:]], ceil_mode=True)
    for _ in range(2):
        image = pool(functional.pad(image, [1, 1] * (image.ndim - 2)), 3, stride=1)
    return image
