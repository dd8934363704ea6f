"""The Poisson data term on the root of the light, where the noise is the same at every level."""

import copy
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pnpd_torch.batches import Scalar, spread
from pnpd_torch.operators import frame
from pnpd_torch.operators.field import PlacedField
from pnpd_torch.operators.periodic_blur import Blur
from pnpd_torch.operators.preconditioner import Preconditioner
from pnpd_torch.solvers.driver import Tick
from pnpd_torch.solvers.parts import choose_filters
from pnpd_torch.tracking import is_untracked

# A part of the margin that sends less of its light into the picture takes a shorter step.
_LEAST_SEEN = 0.05
# At this height of the roots above the floor, the warm-up takes half a step.
_FAINT = 10.0
# Its inertia also follows the last step itself, as in Kim and Fessler's optimised gradient method.
# At 1 it would be Nesterov's, and at 2 theirs.
_BOOST = 1.6
# Up to this many times the noise's variance, a misfit may be that of an estimated noise law.
_FAIR_MISFIT = 1.3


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
    """The unknown is s = √u, whose noise is ½. There Richardson and Lucy's step has length 1."""

    def __init__(self, counts: Counts, *inputs: Tensor) -> None:
        observed, psf, floor, _, missing, self._clipped, self._haze, field = counts
        self._observed = observed if missing is None else frame.fill(observed, missing)
        whole = _frame(counts)
        filters = choose_filters(observed, psf, inputs, field)
        super().__init__(frame.extend(self._observed, whole), psf, filters)
        self.window = frame.centred_window(observed.shape[2:], whole)
        sides = zip(reversed(self.window), reversed(whole), strict=True)
        self._padding = [width for part, size in sides for width in (part.start, size - part.stop)]
        self.weights = None if missing is None else (~missing).to(observed)
        self._least = spread(floor, observed)
        self.floor = self._least.sqrt()
        known = torch.ones_like(observed) if self.weights is None else self.weights
        self.seen = self._back(functional.pad(known, self._padding)).clamp_(min=_LEAST_SEEN)
        """The share of each pixel's light that was recorded."""
        self.start = self._back(self.start).clamp_(min=self._least).sqrt_()

    def _back(self, data: Tensor) -> Tensor:
        return self.filters.correction(data, -1.0, Preconditioner())

    def extrapolated(self, roots: Tensor, previous: Tensor, gamma: Tensor) -> Tensor:
        return roots.lerp(previous, spread(-gamma, roots)).maximum(self.floor)

    def compare(self, roots: Tensor) -> tuple[Tensor, Tensor]:
        """The expected counts, and by how much the observed ones exceed them; on the window."""
        expected = self.filters.blur(roots.square())[:, :, *self.window].maximum(self._least)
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

    def multiplied(self, roots: Tensor, expected: Tensor, excess: Tensor) -> Tensor:
        """Richardson and Lucy's step."""
        gradient = self._back(self._framed(excess, expected))
        return roots * (gradient / self.seen).add_(1).clamp_(min=0.01).sqrt_()

    def sharpened(self, expected: Tensor, excess: Tensor, nu: Tensor) -> Tensor:
        """PNPD's move, as if the blur acted on the roots: P⁻¹Aᵀ of the misfit in their units."""
        misfit = self._framed(excess, self._root(expected))
        return self.filters.correction(misfit, -(1 + nu) / 2, Preconditioner(nu, 1.0))

    def _root(self, expected: Tensor) -> Tensor:
        return expected.sqrt()

    def warmed_up(
        self, start: Tensor, count: int, tick: Tick = None, faint_at: float = _FAINT
    ) -> Tensor:
        """These roots after some plain steps with inertia, which are shorter where it is faint."""
        heights, faint = (start - self.floor).square_(), copy.copy(self)
        faint.seen = self.seen * (1 + faint_at**2 / heights.clamp(min=1e-4))
        roots = ahead = start.clone()
        ones = torch.ones_like(self.floor.flatten())
        for n in range(count):
            previous, roots = roots, faint.multiplied(ahead, *self.compare(ahead))
            behind = self.extrapolated(ahead, previous, -ones / _BOOST)
            ahead = self.extrapolated(roots, behind, ones * (_BOOST * n / (n + 2)))
            if tick is not None:
                tick()
        return roots.clamp(min=self.floor)

    def wary(self, roots: Tensor) -> "RootBlur":
        """The same term, with less weight where these roots leave a misfit far above the noise.

        There the PSF is wrong, and a network that tried to explain the rest would draw patterns.
        """
        expected, excess = self.compare(roots)
        shares, wary = excess.square() / expected, copy.copy(self)
        misfit = neighbourhoods(shares) / neighbourhoods(torch.ones_like(shares))
        weights = enlarged(1 / (1 + 2 * (misfit - _FAIR_MISFIT).relu()), shares)
        wary.weights = weights if self.weights is None else weights * self.weights
        return wary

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
        shares = light - 0.9 * self._least
        growth = neighbourhoods(stepped.sub_(light)) / neighbourhoods(shares)
        return light.addcmul(shares, enlarged(growth, light)).maximum(self._least)


class InPlaceRootBlur(RootBlur):
    """For a run that nothing tracks. A fresh page of a volume costs more than its arithmetic.

    `extrapolated` uses up the previous iterate, and `sharpened` the expected counts.
    """

    def __init__(self, counts: Counts) -> None:
        super().__init__(counts)
        self._frame, self._squares = torch.zeros_like(self.start), torch.empty_like(self.start)
        self._excess = torch.empty_like(self._observed)

    def extrapolated(self, roots: Tensor, previous: Tensor, gamma: Tensor) -> Tensor:
        if previous is roots:
            return roots
        return previous.lerp_(roots, spread(1 + gamma, roots)).clamp_(min=self.floor)

    def compare(self, roots: Tensor) -> tuple[Tensor, Tensor]:
        blurred = self.filters.blur(torch.square(roots, out=self._squares))
        expected = blurred[:, :, *self.window].clamp_(min=self._least)
        expected = expected if self._haze is None else expected.add_(self._haze)
        return expected, self._heeded(torch.sub(self._observed, expected, out=self._excess))

    def _framed(self, numerator: Tensor, denominator: Tensor) -> Tensor:
        torch.div(numerator, denominator, out=self._frame[:, :, *self.window])
        return self._frame

    def _weighted(self, excess: Tensor, weights: Tensor) -> Tensor:
        return excess.mul_(weights)

    def _root(self, expected: Tensor) -> Tensor:
        return expected.sqrt_()

    def multiplied(self, roots: Tensor, expected: Tensor, excess: Tensor) -> Tensor:
        gradient = self._back(self._framed(excess, expected))
        return gradient.div_(self.seen).add_(1).clamp_(min=0.01).sqrt_().mul_(roots)


def root_blur(counts: Counts, *inputs: Tensor) -> RootBlur:
    """`inputs` are the other tensors that a run will compute from."""
    return InPlaceRootBlur(counts) if is_untracked(*counts, *inputs) else RootBlur(counts, *inputs)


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
