"""Keeping the input where an estimated PSF does not explain it.

Streaks of highlights and things that moved ring, with light below black. Without that light the
result, blurred again, is far from the input there.
"""

from dataclasses import dataclass

from torch import Tensor
from torch.nn import functional

from pnpd_torch.blind import maps
from pnpd_torch.operators.convolution import convolve
from pnpd_torch.operators.frame import centred_window, extend, open_frame

_CELL = 4
# Detail below this share of the picture's range is too faint to be harmed.
_FAINT = 0.04
# The share of the detail nearby that is unexplained where the input begins to show, and is all.
_SOME, _ALL = 0.025, 0.07
# Near a highlight the light rises this many times as far above its mean as it falls below.
_PERHAPS_HIGHLIGHT, _SURELY_HIGHLIGHT = 1.2, 2.4
_SHARE_OF_THE_DARKEST = 0.9


def _nearby(plane: Tensor, reach: int) -> Tensor:
    """The local mean, on cells."""
    return maps.smoothed(functional.avg_pool2d(plane, _CELL, ceil_mode=True), reach)


def _largest_nearby(cells: Tensor, reach: int) -> Tensor:
    tall = functional.max_pool2d(cells, (2 * reach + 1, 1), 1, (reach, 0))
    return functional.max_pool2d(tall, (1, 2 * reach + 1), 1, (0, reach))


@dataclass(frozen=True)
class Guard:
    """For a picture with values between these two."""

    darkest: float
    brightest: float

    def _unexplained(self, observed: Tensor, restored: Tensor, psf: Tensor, white: float) -> Tensor:
        shape = observed.shape[2:]
        frame, span = open_frame(shape, psf.shape[2:]), self.brightest - self.darkest
        light = extend(restored.clamp(min=self.darkest - _FAINT * span), frame)
        again = convolve(light, psf)[:, :, *centred_window(shape, frame)]
        error = (again.clamp(max=white) - observed.clamp(max=white)).mean(1, keepdim=True) / span
        # The rim's light came partly from outside.
        rims = [min(k // 2, (n - 1) // 2) for k, n in zip(psf.shape[2:], shape, strict=True)]
        inner = error[..., rims[0] : shape[0] - rims[0], rims[1] : shape[1] - rims[1]]
        error = functional.pad(inner, [rims[1], rims[1], rims[0], rims[0]])
        grey, reach = observed.mean(dim=1, keepdim=True) / span, psf.shape[-1] // (2 * _CELL) + 2
        grey = grey - grey.mean()
        detail = _nearby(grey.square(), reach) - _nearby(grey, reach).square()
        noise = _nearby((grey - maps.softened(grey, 0.25)).square(), reach)
        misfit = _nearby(maps.softened(error, 0.25).square(), reach)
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
        skew = above / (below.relu() + _FAINT * span / 2)
        highlights = ((skew - _PERHAPS_HIGHLIGHT) / (_SURELY_HIGHLIGHT - _PERHAPS_HIGHLIGHT)).clamp(
            0, 1
        )
        floor = self.darkest - _SHARE_OF_THE_DARKEST * _largest_nearby(-cells, reach)
        highlights, floor = (
            functional.interpolate(maps.smoothed(each, 2), observed.shape[2:], mode="bilinear")
            for each in (highlights, floor)
        )
        return restored.addcmul(highlights, floor.sub_(restored).relu_())

    def __call__(self, observed: Tensor, restored: Tensor, psf: Tensor, white: float) -> Tensor:
        """The restored picture, blended with the observed one, which has no gaps."""
        share = self._unexplained(observed, restored, psf, white)
        weight = ((share - _SOME) / (_ALL - _SOME)).clamp(0, 1)
        weight = functional.interpolate(weight, observed.shape[2:], mode="bilinear")
        return self._without_dark_ringing(observed, restored, psf).lerp_(observed, weight)
