"""A PSF of any shape, from coarse to fine. Its support grows with the light that is found."""

import math
from typing import NamedTuple

from torch import Tensor

from pnpd_torch.blind import maps, supports
from pnpd_torch.blind.alternation import View, one_round
from pnpd_torch.blind.network import trained
from pnpd_torch.blind.regions import best_window

LARGEST = 127
# The search starts where the widest blur is this many pixels long, if the picture keeps this side.
_FIRST_EXTENT, _LEAST_SIDE = 9, 44
_ROUNDS = 5
_ZOOM = math.sqrt(2)


class Scene(NamedTuple):
    """A grey (1, 1, H, W) picture whose white is 1, with its `missing` pixels filled in."""

    picture: Tensor
    missing: Tensor | None

    def resized(self, scale: float) -> "Scene":
        gaps = self.missing
        missing = None if gaps is None else maps.resized(gaps.to(self.picture), scale) > 0.5
        return Scene(maps.resized(self.picture, scale), missing)

    def view(self, size: int) -> View:
        """The most telling part, for a PSF of this size."""
        window = ..., *best_window(self.picture, min(384 + 5 * size, 704))
        missing = None if self.missing is None else self.missing[window]
        missing = None if missing is None or missing.all() else missing
        return View.of(self.picture[window].contiguous(), size, missing)

    def room(self, size: int) -> int:
        """The odd size nearest to this one that the picture can tell anything about."""
        return min(size, min(self.picture.shape[2:]) // 2) - 1 | 1


def refined(view: View, psf: Tensor, rounds: int) -> Tensor:
    network, start = trained(psf.device), None
    for _ in range(rounds):
        psf, start, *_ = one_round(network, view, psf, start)
    return psf


def search(scene: Scene, largest: int) -> Tensor:
    """(1, 1, size, size), with a size of at most `largest`."""
    shrinking = min(largest / _FIRST_EXTENT, min(scene.picture.shape[2:]) / _LEAST_SIDE)
    coarsest = max(int(math.log(shrinking, _ZOOM) + 0.2), 0)
    psf = supports.point(1, scene.picture)
    # The finest scale comes twice, so that its support can follow what it has found.
    for level, zoom in [(coarsest, 1), *((n, _ZOOM) for n in reversed(range(coarsest))), (0, 1)]:
        small = scene.resized(_ZOOM**-level)
        most = max(math.ceil(largest * _ZOOM**-level), supports.LEAST_SIZE) if level else largest
        size = small.room(min(supports.roomy_size(psf, zoom), most))
        psf = refined(small.view(size), supports.zoomed(psf, zoom, size), _ROUNDS if level else 3)
        psf = supports.without_specks(psf)
    return psf
