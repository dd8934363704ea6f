"""Keeping the input where a PSF does not explain it.

Things that moved otherwise, or not at all, ring with light below black. Without that light the
result, blurred again, is far from the input there.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pnpd_torch.blind import maps
from pnpd_torch.operators.blur import blurred_by
from pnpd_torch.operators.field import PlacedField
from pnpd_torch.operators.frame import centred_window, extend, open_frame

_CELL = 4
# Detail below this share of the picture's range is too faint to be harmed.
_FAINT = 0.04
# The share of the detail nearby that is unexplained where the input begins to show, and is all.
_SOME, _ALL = 0.025, 0.07
# Near a highlight the light rises this many times as far above its mean as it falls below.
_PERHAPS_HIGHLIGHT, _SURELY_HIGHLIGHT = 1.2, 2.4
# The fall counts as at least this share of the light, or the gaps in a page of text would pass.
_LEAST_FALL = 0.25
_SHARE_OF_THE_DARKEST = 0.9
# Where fewer of the pixels nearby can be tested, their misfit counts for less.
_ENOUGH_TESTED = 0.3


class Shot(NamedTuple):
    """A (1, C, H, W) picture, its blur and the level at which it is clipped."""

    observed: Tensor
    missing: Tensor | None
    psf: Tensor
    field: PlacedField | None
    white: float


def _nearby(plane: Tensor, reach: int) -> Tensor:
    """The local mean, on cells."""
    return maps.smoothed(functional.avg_pool2d(plane, _CELL, ceil_mode=True), reach)


def _largest_nearby(cells: Tensor, reach: int) -> Tensor:
    tall = functional.max_pool2d(cells, (2 * reach + 1, 1), 1, (reach, 0))
    return functional.max_pool2d(tall, (1, 2 * reach + 1), 1, (0, reach))


def _tested(shot: Shot, excess: Tensor) -> Tensor:
    """1 at the pixels that a right result must explain, and 0 at the others.

    The rim's light came partly from outside. A clipped highlight is never recovered in full, so
    beside one the result may explain too little light, though not too much.
    """
    observed, extents = shot.observed, shot.psf.shape[2:]
    shape, tested = observed.shape[2:], torch.zeros_like(observed[:, :1])
    rims = [min(k // 2, (n - 1) // 2) for k, n in zip(extents, shape, strict=True)]
    tested[..., rims[0] : shape[0] - rims[0], rims[1] : shape[1] - rims[1]] = 1
    if shot.missing is not None:
        tested.masked_fill_(shot.missing.all(dim=1, keepdim=True), 0)
    brightest = functional.max_pool2d(observed.amax(dim=1, keepdim=True), _CELL, ceil_mode=True)
    nearby = maps.repeated(_largest_nearby(brightest, round(max(extents) / (4 * _CELL))), _CELL)
    is_by_highlight = nearby[..., : shape[0], : shape[1]] >= shot.white
    return tested.masked_fill_(is_by_highlight & (excess < 0), 0)


@dataclass(frozen=True)
class Guard:
    """For a picture with values between the first two, in units in which its own 0 is `zero`."""

    darkest: float
    brightest: float
    zero: float

    def _blurred_again(self, shot: Shot, restored: Tensor) -> Tensor:
        """Thin dark things are darker than any blurred pixel, so only zero can be taken for black.

        In a picture with clearly negative values, black is not known.
        """
        floor = self.zero - _FAINT * (self.brightest - self.darkest)
        light = restored.clamp(min=floor) if floor <= self.darkest else restored
        shape = restored.shape[2:]
        frame = open_frame(shape, shot.psf.shape[2:])
        again = blurred_by(extend(light, frame), shot.psf, shot.field)
        return again[:, :, *centred_window(shape, frame)].clamp(max=shot.white)

    def _unexplained(self, shot: Shot, again: Tensor) -> Tensor:
        span = self.brightest - self.darkest
        excess = (again - shot.observed.clamp(max=shot.white)).mean(1, keepdim=True) / span
        tested = _tested(shot, excess)
        grey = shot.observed.mean(dim=1, keepdim=True) / span
        grey, reach = grey - grey.mean(), shot.psf.shape[-1] // (2 * _CELL) + 2
        detail = _nearby(grey.square(), reach) - _nearby(grey, reach).square()
        noise = _nearby((grey - maps.softened(grey, 0.25)).square(), reach)
        misfit = _nearby(maps.softened(excess * tested, 0.25).square(), reach)
        misfit = misfit / _nearby(tested, reach).clamp(min=_ENOUGH_TESTED)
        return (misfit - 0.1 * noise) / (detail + _FAINT**2)

    def _without_dark_ringing(self, observed: Tensor, restored: Tensor, psf: Tensor) -> Tensor:
        """Nothing near a highlight may get much darker than the input is there.

        Elsewhere that is just what thin dark things, such as letters, must do.
        """
        reach, span = psf.shape[-1] // (2 * _CELL) + 1, self.brightest - self.darkest
        cells = functional.avg_pool2d(observed, _CELL, ceil_mode=True) - self.darkest
        grey = cells.mean(dim=1, keepdim=True)
        mean = maps.smoothed(grey, 2 * reach)
        above, below = _largest_nearby(grey, reach) - mean, _largest_nearby(-grey, reach) + mean
        light = mean + max(self.darkest - self.zero, 0)
        skew = above / (below.maximum(_LEAST_FALL * light) + _FAINT * span / 2)
        highlights = ((skew - _PERHAPS_HIGHLIGHT) / (_SURELY_HIGHLIGHT - _PERHAPS_HIGHLIGHT)).clamp(
            0, 1
        )
        floor = self.darkest - _SHARE_OF_THE_DARKEST * _largest_nearby(-cells, reach)
        highlights, floor = (
            functional.interpolate(maps.smoothed(each, 2), observed.shape[2:], mode="bilinear")
            for each in (highlights, floor)
        )
        return restored.addcmul(highlights, floor.sub_(restored).relu_())

    def __call__(self, shot: Shot, restored: Tensor) -> tuple[Tensor, Tensor]:
        """The restored picture blended with the observed one, and the latter's share by pixel."""
        again = self._blurred_again(shot, restored)
        if shot.missing is not None:
            shot = shot._replace(observed=again.where(shot.missing, shot.observed))
        share = ((self._unexplained(shot, again) - _SOME) / (_ALL - _SOME)).clamp(0, 1)
        share = functional.interpolate(share, restored.shape[2:], mode="bilinear")
        filled = self._without_dark_ringing(shot.observed, restored, shot.psf)
        return filled.lerp_(shot.observed, share), share
