"""The two tests that choose among PSFs. Neither is trained, and they fail in different places."""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pnpd_torch.blind import edges, supports
from pnpd_torch.blind.alternation import CLIPPED
from pnpd_torch.blind.forms import Form
from pnpd_torch.blind.regions import best_window
from pnpd_torch.blind.search import Scene
from pnpd_torch.blind.spectrum import HIGHEST, Periodogram, faded_slopes, warp

# The scene's spectrum is fitted up to each of these frequencies, so that a long blur, which shows
# at the lowest alone, is not lost among the many cells of noise.
_BANDS = (0.06, 0.12, HIGHEST)
_LARGEST_TILE, _LEAST_CELLS = 224, 3.5
# The edges are tested at the scale where a PSF has this standard deviation.
_SPREAD, _SIDE, _STEPS = 4.0, 160, 6
_WEIGHT_OF_EDGES = 1 / 3
# These come from generated blurs. Sharp terrains and textures had drops of up to 0.012, and wrong
# PSFs with a clear drop had a poor misfit or poor edges.
_SLIGHT_DROP, _CLEAR_DROP = 0.0125, 0.06
_CLOSE_MISFIT, _FAIR_MISFIT, _PATTERN = 0.14, 0.22, 0.8
_CLEAN_EDGES, _FAIR_EDGES, _RUINED_EDGES = 0.15, 0.4, 1.2


class Score(NamedTuple):
    misfit: float
    """Of the spectrum. Photographs leave 0.05 to 0.5 with their right PSF."""
    drop: float
    """By how much that is below the misfit of no blur."""
    detail: float
    """The misfit in the widest band alone."""
    edges: float
    """The logarithm of the edges' energy over that of no blur."""

    @property
    def total(self) -> float:
        """Less is better."""
        return self.misfit + _WEIGHT_OF_EDGES * self.edges

    @property
    def is_pattern(self) -> bool:
        """Whether the spectrum is far from that of any scene, even with this PSF."""
        return self.misfit > _PATTERN

    @property
    def is_needless(self) -> bool:
        """Whether neither test prefers it to no blur, or the edges are far better without it."""
        return self.edges > (0 if self.drop < _SLIGHT_DROP else _RUINED_EDGES)

    @property
    def is_clean(self) -> bool:
        """Whether the spectrum shows it, and it leaves next to no false edges."""
        return self.drop > _CLEAR_DROP and self.edges < _CLEAN_EDGES

    @property
    def is_convincing(self) -> bool:
        """Whether it leaves little of the spectrum unexplained, and the edges do not object."""
        # In a small picture chance alone leaves more, so there it must halve the misfit of no blur.
        is_close = self.misfit < max(_CLOSE_MISFIT, min(self.drop, _FAIR_MISFIT))
        return self.drop > _CLEAR_DROP and is_close and self.edges < _FAIR_EDGES


class Scorer:
    """Scores (1, 1, size, size) PSFs on one scene."""

    def __init__(self, scene: Scene, periodogram: Periodogram) -> None:
        self.scene, self.periodogram = scene, periodogram
        self.bands = [periodogram.below(f) for f in _BANDS if f * periodogram.side > _LEAST_CELLS]
        self.unblurred = float(self._misfits(torch.ones_like(periodogram.power)[None]).mean())

    @classmethod
    def of(cls, scene: Scene) -> "Scorer | None":
        """None for a scene that has no slopes outside its missing parts."""
        window = ..., *best_window(scene.picture, 4 * _LARGEST_TILE)
        picture, missing = scene.picture[window], scene.missing
        side = min((min(picture.shape[2:]) - 1) * 2 // 3 // 8 * 8, _LARGEST_TILE)
        gaps = None if missing is None else missing[window]
        clipped = picture >= CLIPPED if gaps is None else gaps | (picture >= CLIPPED)
        # On white paper there may be nothing but clipped parts.
        for unknown in (clipped, gaps):
            if periodogram := Periodogram.of(faded_slopes(picture, unknown), side):
                return cls(scene, periodogram)
        return None

    def _misfits(self, gains: Tensor) -> Tensor:
        """(K, bands)"""
        return torch.stack([band.misfits(gains[:, kept]).mean(1) for band, kept in self.bands], 1)

    def _edges(self, psf: Tensor) -> float:
        scale = _SPREAD / max(supports.spread(psf[0, 0]), _SPREAD)
        window = ..., *best_window(self.scene.picture, round(_SIDE / scale))
        picture = self.scene.picture[window]
        if scale < 1:
            picture = functional.interpolate(
                picture, scale_factor=scale, mode="bilinear", antialias=True
            )
        known, gaps = None, self.scene.missing
        if gaps is not None:
            known = (
                functional.interpolate(gaps[window].float(), picture.shape[2:], mode="area") < 0.5
            )
        size = math.ceil(scale * supports.extent(psf)) + 4 | 1
        pair = torch.cat([supports.zoomed(psf, scale, size), supports.point(size, psf)])
        blurred, sharp = edges.energies(picture, known, pair, _STEPS).sum(dim=(1, 2, 3)) + 1e-9
        return math.log(blurred / sharp)

    def __call__(self, psf: Tensor) -> Score:
        self.scene.tick()
        gains = self.periodogram.gains_of(psf[0, 0])(psf.new_tensor([warp(1, 0)]))
        misfits = self._misfits(gains)[0]
        misfit = float(misfits.mean())
        return Score(misfit, self.unblurred - misfit, float(misfits[-1]), self._edges(psf))

    def fitted(self, form: Form) -> Form:
        """A line or a disk of nearly this size, whose dark lines lie best on the spectrum's."""
        size, *angle = form.numbers
        band = self.periodogram.below(min(max(8 / size, 0.1), HIGHEST))[0]
        gains, scale, turn = band.gains_of(form.psf[0, 0]), 1.0, 0.0
        for growth, step in ((1.06, 2.0), (1.015, 0.6)):
            self.scene.tick()
            scales = [scale * growth**n for n in range(-2, 6 if growth > 1.05 else 3)]
            turns = [turn + step * n for n in (-1, 0, 1)] if angle else [0.0]
            grid = list(itertools.product(scales, turns))
            misfits = band.misfits(gains(form.psf.new_tensor([warp(*each) for each in grid])))
            scale, turn = grid[int(misfits.mean(dim=1).argmin())]
        return Form.of(form.kind, (size * scale, *[(a + turn) % 180 for a in angle]), form.psf)
