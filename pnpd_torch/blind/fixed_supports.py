"""Searches by cartoons alone, from coarse to fine, each on a support of a fixed size.

A support that grows with the light misses the far end of a long shake. No one fixed size serves
every picture, so several are tried on small copies, and only the best is taken to full size.
"""

import math
from functools import cache
from typing import NamedTuple

from torch import Tensor

from pnpd_torch.blind import maps, supports
from pnpd_torch.blind.alternation import View
from pnpd_torch.blind.cartoons import outlined
from pnpd_torch.blind.search import JUDGED_EXTENT, ZOOM, Finding, Scene, refined, thinned

# The support's size at each scale of a draft, and the side of the window that it is sought in.
_SIZES, _SIDE = (5, 7, 9, 13, 19, 25, 35), 320
_MOST_DRAFTS, _ROUNDS = 4, 5
# A picture must be this many supports wide.
_LEAST_WIDTHS = 3.4
_FIRST_LAM, _FALL, _LAST_LAM = 8e-3, 1.7, 5e-4
# Shares of the path's brightness: what a round drops, and what a scale drops, coarse and fine.
_CUT, _HAZE, _THIN_HAZE = 0.1, 0.45, 0.1
# The network is the more exact up to this extent, and breaks a longer path into pieces.
_SHORT = 48


class Draft(NamedTuple):
    psf: Tensor
    """(1, 1, size, size), for the picture made smaller by ZOOM to the power of the `level`."""
    level: int

    def enlarged(self, levels: int, margin: int = 4) -> Tensor:
        """By interpolation."""
        size = math.ceil(supports.extent(self.psf) * ZOOM**levels) + 2 * margin | 1
        return supports.zoomed(self.psf, ZOOM**levels, size)


def drafts(scene: Scene, largest: int) -> list[Draft]:
    """On the widest supports that the picture has room for, up to about the `largest`.

    None is at full size: the growing search serves a blur that short.
    """
    widest = min(largest, min(scene.picture.shape[2:]) / _LEAST_WIDTHS)
    top = math.floor(math.log(widest / _SIZES[-1], ZOOM) + 0.1)

    @cache
    def view(level: int) -> View:
        return scene.resized(ZOOM**-level).view(_SIZES[-1], _SIDE)

    found = []
    for last in range(top, max(top - _MOST_DRAFTS, 0), -1):
        psf = supports.point(1, scene.picture)
        for n, size in enumerate(_SIZES):
            lam = max(_FIRST_LAM / _FALL**n, _LAST_LAM)
            start = supports.zoomed(psf, ZOOM, size)
            psf = outlined(view(last + len(_SIZES) - 1 - n), start, _ROUNDS, lam, _CUT)
            psf = supports.only_path(psf, _HAZE)
        found.append(Draft(psf, last))
    return found


def _sharpened(scene: Scene, draft: Draft, level: int) -> Draft:
    """At a finer level. Noise outweighs the edges there, so the light stays near its path."""
    small = scene.resized(ZOOM**-level)
    start = supports.cropped(draft.enlarged(draft.level - level), small.room(2**15))
    found = maps.softened(
        outlined(small.view(start.shape[-1]), start, 3, _LAST_LAM, _CUT / 2), 0.13
    )
    path = maps.smoothed(start, 2)
    found = found * (path > _THIN_HAZE * supports.path_level(path, 2)) + 1e-12
    return Draft(supports.only_path(start.lerp(found / found.sum(), 0.6), _THIN_HAZE), level)


def finished(scene: Scene, draft: Draft) -> Finding:
    """At full size."""
    small = scene.resized(ZOOM ** (1 - draft.level))
    start = supports.cropped(draft.enlarged(1, 6), small.room(2**15))
    psf = outlined(small.view(start.shape[-1], 400), start, _ROUNDS - 1, _LAST_LAM, _CUT)
    draft = Draft(supports.only_path(psf, _HAZE), draft.level - 1)
    extent = supports.extent(draft.psf) * ZOOM**draft.level
    if extent <= _SHORT:
        start = supports.cropped(draft.enlarged(draft.level), scene.room(2**15))
        view = scene.view(start.shape[-1])
        found = refined(view, start, 3)
        return found._replace(psf=thinned(view, found.psf))
    coarse = math.ceil(math.log(extent / JUDGED_EXTENT, ZOOM))
    start = draft.enlarged(draft.level - coarse)
    judged = refined(scene.resized(ZOOM**-coarse).view(start.shape[-1], _SIDE), start, 2)
    for level in reversed(range(0, draft.level, 2)):
        draft = _sharpened(scene, draft, level)
    return judged._replace(psf=draft.psf)
