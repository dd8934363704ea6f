"""A PSF of any shape, from coarse to fine. Its support grows with the light that is found."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from pnpd_torch.blind import maps, supports
from pnpd_torch.blind.alternation import View, one_round
from pnpd_torch.blind.cartoons import outlined
from pnpd_torch.blind.network import trained
from pnpd_torch.blind.regions import best_window

LARGEST = 127
# The search starts where the widest blur is this many pixels long, if the picture keeps this side.
_FIRST_EXTENT, _LEAST_SIDE = 9, 50
_FIRST_LAM, _LAST_LAM = 3.6e-3, 5e-4
_MANY_PIXELS = 150_000
_LAST_HAZE, _THICK_HAZE = 0.1, 0.2
# The critic has seen few longer blurs, and takes their length for a fault. So they are
# judged at a coarser scale, unless it sees ruin in the end.
JUDGED_EXTENT, RUIN = 34, -0.7
ZOOM = math.sqrt(2)


class Scene(NamedTuple):
    """A grey (1, 1, H, W) picture whose white is 1, with its `missing` pixels filled in."""

    picture: Tensor
    missing: Tensor | None
    tick: Callable[[], None] = lambda: None
    """To be called after each round of a search, so that it can be followed and cancelled."""

    def resized(self, scale: float) -> "Scene":
        gaps = self.missing
        missing = None if gaps is None else maps.resized(gaps.to(self.picture), scale) > 0.5
        return Scene(maps.resized(self.picture, scale), missing, self.tick)

    def view(self, size: int, side: int | None = None) -> View:
        """The most telling part, for a PSF of this size."""
        window = ..., *best_window(self.picture, side or min(360 + 4 * size, 640))
        missing = None if self.missing is None else self.missing[window]
        missing = None if missing is None or missing.all() else missing
        return View.of(self.picture[window].contiguous(), size, missing)._replace(tick=self.tick)

    def room(self, size: int) -> int:
        """The odd size nearest to this one that the picture can tell anything about."""
        return min(size, min(self.picture.shape[2:]) // 2) - 1 | 1


class Finding(NamedTuple):
    """A (1, 1, size, size) PSF, and logarithms of the squared errors that the critic expects."""

    psf: Tensor
    artefacts: float
    gain: float
    """By how much the restored picture's is below the blurred one's."""


def refined(view: View, psf: Tensor, rounds: int) -> Finding:
    network, start = trained(psf.device), None
    for _ in range(rounds):
        psf, start, _, errors, _ = one_round(network, view, psf, start)
        view.tick()
    artefacts, restored, blurred = errors[0].tolist()
    return Finding(supports.without_specks(psf), artefacts, blurred - restored)


def thinned(view: View, psf: Tensor) -> Tensor:
    """The network draws a path too thick, and the cartoons break it into dots. This is between."""
    dotted = supports.without_specks(outlined(view, psf, 2, 2 * _LAST_LAM))
    psf = (psf + 0.6 * maps.softened(dotted - psf, 0.13)).relu()
    return supports.without_specks(psf, _LAST_HAZE)


def _at_one_scale(view: View, psf: Tensor, rounds: int, lam: float) -> Finding:
    """The cartoons move far in a round, and the network is the more exact."""
    found = refined(view, outlined(view, psf, rounds - 1, lam), rounds)
    if found.gain > 0 or supports.extent(psf) > JUDGED_EXTENT:
        return found
    # It has taken a pattern of the scene for the blur, as with lines of text too small to see.
    fresh = refined(view, supports.point(min(psf.shape[-1], 15), psf), 2 * rounds)
    return max(found, fresh, key=lambda each: each.gain)


def search(scene: Scene, largest: int, wary: bool = False) -> Finding:
    """With a size of at most `largest`.

    A `wary` search goes without the cartoons and drops faint light, so that no haze can spread.
    """
    shrinking = min(largest / _FIRST_EXTENT, min(scene.picture.shape[2:]) / _LEAST_SIDE)
    coarsest = max(int(math.log(shrinking, ZOOM) + 0.2), 0)
    psf, findings = supports.point(1, scene.picture), []
    for level in range(coarsest, -1, -1):
        small = scene.resized(ZOOM**-level)
        most = max(math.ceil(largest * ZOOM**-level), supports.LEAST_SIZE) if level else largest
        size = small.room(min(supports.roomy_size(psf, ZOOM), most))
        view, lam = small.view(size), max(_FIRST_LAM / 1.5 ** (coarsest - level), _LAST_LAM)
        is_large = view.pictures.numel() > _MANY_PIXELS
        psf = supports.zoomed(psf, ZOOM, size)
        if wary:
            findings.append(refined(view, psf, 5 - 2 * is_large))
            psf = supports.without_specks(findings[-1].psf, _THICK_HAZE)
        else:
            findings.append(_at_one_scale(view, psf, 4 - is_large, lam))
            psf = findings[-1].psf
    psf = psf if wary else thinned(view, psf)
    known = [each for each in findings if supports.extent(each.psf) <= JUDGED_EXTENT]
    judged = findings[-1] if findings[-1].gain < RUIN or not known else known[-1]
    return judged._replace(psf=psf / psf.sum())
