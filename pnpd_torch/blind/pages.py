"""The search for a page of text, whose strokes are too thin to give a cartoon any sure edges.

Most of a page is bare paper, so the cartoons also pay for each pixel of ink, and none of them is
brighter than the paper (after Pan, Hu, Su and Yang, CVPR 2014).
"""

import math

import scipy  # loads a submodule at first use, which keeps the command's start short
import torch
from torch import Tensor
from torch.nn import functional

from pnpd_torch.blind import maps, supports
from pnpd_torch.blind.cartoons import Canvas, ink_energy, outlined
from pnpd_torch.blind.regions import best_window
from pnpd_torch.blind.search import ZOOM, Scene

# The support at the coarsest scale, those at full size, and the side of the window that is used.
_FIRST_SIZE, _SIZES, _SIDE = 5, (21, 31, 45), 400
# Dark things that are narrower than this many pixels are ink.
_WIDEST_INK = 61
# On a page, the paper strays from even lighting by less than this share of the ink's deviation.
_UNEVEN = 0.3
_ROUNDS, _FIRST_LAM, _FALL, _LAST_LAM = 5, 8e-3, 1.4, 1e-3
_CUT, _HAZE = 0.1, 0.3
_TESTED_SIZE, _TESTED_LAM = 75, 4e-3


def ink_of(scene: Scene) -> Scene | None:
    """The part with the most edges, less its paper; nothing if that is no page."""
    window = ..., *best_window(scene.picture, _SIDE)
    picture = scene.picture[window]
    closed = scipy.ndimage.grey_closing(maps.smoothed(picture, 3)[0, 0].cpu().numpy(), _WIDEST_INK)
    paper = torch.from_numpy(scipy.ndimage.uniform_filter(closed, _WIDEST_INK)).to(picture)
    # Lighting changes slowly, so it has little curvature over the width of the ink.
    step = _WIDEST_INK // 2
    if min(paper.shape) <= 3 * step:
        return None
    few = torch.from_numpy(closed[::step, ::step])
    unevenness = max(float(few.diff(n=2, dim=axis).square().mean()) for axis in (0, 1)) ** 0.5 / 2
    if not unevenness < _UNEVEN * (picture - paper).std():
        return None
    missing = None if scene.missing is None else scene.missing[window]
    return Scene(picture - paper, missing, scene.tick)


def _tidy(psf: Tensor) -> Tensor:
    """Cartoons break a path into dots."""
    return supports.without_specks(maps.softened(psf, 0.13), _CUT)


def _search(ink: Scene, size: int) -> Tensor:
    """From coarse to fine, on a fixed support."""
    psf = supports.point(1, ink.picture)
    coarsest = max(int(math.log(size / _FIRST_SIZE, ZOOM)), 0)
    for n, level in enumerate(range(coarsest, -1, -1)):
        start = supports.zoomed(psf, ZOOM, int(size * ZOOM**-level) | 1)
        view = ink.resized(ZOOM**-level).view(start.shape[-1], _SIDE)
        lam = max(_FIRST_LAM / _FALL**n, _LAST_LAM)
        psf = supports.only_path(outlined(view, start, _ROUNDS, lam, _CUT, is_ink=True), _HAZE)
    return _tidy(psf)


class Page:
    """The searches on a page, and the test that stands in for that of the edges."""

    def __init__(self, ink: Scene, largest: int) -> None:
        self.ink, self.sizes = ink, sorted({ink.room(min(size, largest)) for size in _SIZES})
        self.canvas = Canvas.of(ink.view(_TESTED_SIZE, _SIDE), _TESTED_SIZE)
        self.unblurred = ink_energy(self.canvas, supports.point(1, ink.picture), _TESTED_LAM)

    def test(self, psf: Tensor) -> float:
        """The logarithm of the energy with this PSF, over that with no blur."""
        self.ink.tick()
        energy = ink_energy(self.canvas, supports.cropped(psf, _TESTED_SIZE), _TESTED_LAM)
        return math.log(energy / self.unblurred)

    def best_psf(self) -> Tensor:
        psf = min((_search(self.ink, size) for size in self.sizes), key=self.test)
        start = functional.pad(psf, [2] * 4) + 1e-12
        view = self.ink.view(start.shape[-1], _SIDE)
        further = outlined(view, start, 2 * _ROUNDS, _TESTED_LAM / 2, _CUT, is_ink=True)
        return min(psf, _tidy(supports.only_path(further, _HAZE)), key=self.test)
