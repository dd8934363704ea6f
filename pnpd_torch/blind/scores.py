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

_LARGEST_TILE = 224
# Grass, rain and buildings put their power into narrow ranges of direction. With fewer harmonics,
# a false arm of the PSF along their edges would explain that.
_HARMONICS = 8
# A cell's weight falls with its frequency plus this, so that a long blur, which shows at the lowest
# alone, is not lost among the many cells of noise.
_LOW = 0.02
# The edges are tested at the scale where a PSF has this standard deviation.
_SPREAD, _SIDE, _STEPS = 4.0, 160, 6
_WEIGHT_OF_EDGES = 0.75
# A wider PSF has more freedom to fit the scene's own spectrum. On generated blurs, few harmful
# estimates had a drop above the first of these plus the second times their `width`.
_CHANCE_DROP, _CHANCE_GROWTH = 0.8, 0.17
# No drop below the first of these is evidence. Sharp terrains and textures had up to the second.
_LEAST_DROP, _SLIGHT_DROP = 0.07, 0.15
_PATTERN = 0.6
_RUINED_EDGES = 1.2


class Score(NamedTuple):
    misfit: float
    """Of the spectrum. Photographs leave 0.05 to 0.3 with their right PSF."""
    drop: float
    """The logarithm of the misfit of no blur over that."""
    edges: float
    """The logarithm of the edges' energy over that of no blur."""
    width: float
    """The logarithm of the PSF's extent over the picture's shorter side."""

    @property
    def total(self) -> float:
        """Less is better."""
        return _WEIGHT_OF_EDGES * self.edges - self.drop

    @property
    def evidence(self) -> float:
        """How far the drop is above what a PSF of this width reaches by chance."""
        return self.drop - max(_CHANCE_DROP + _CHANCE_GROWTH * self.width, _LEAST_DROP)

    @property
    def is_pattern(self) -> bool:
        """Whether the spectrum is far from that of any scene, even with this PSF."""
        return self.misfit > _PATTERN

    @property
    def is_needless(self) -> bool:
        """Whether neither test prefers it to no blur, or the edges are far better without it."""
        is_slight = self.drop < _SLIGHT_DROP and self.evidence < 0
        return self.edges > (0 if is_slight else _RUINED_EDGES)


class Scorer:
    """Scores (1, 1, size, size) PSFs on one scene."""

    def __init__(self, scene: Scene, periodogram: Periodogram) -> None:
        weights = 1 / (periodogram.frequencies.norm(dim=1) + _LOW)
        self.scene = scene
        self.periodogram = periodogram._replace(
            harmonics=_HARMONICS, weights=weights / weights.mean()
        )
        self.unblurred = float(self.periodogram.misfits(torch.ones_like(weights)[None]).mean())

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

    def misfit(self, psf: Tensor) -> float:
        self.scene.tick()
        gains = self.periodogram.gains_of(psf[0, 0])(psf.new_tensor([warp(1, 0)]))
        return float(self.periodogram.misfits(gains).mean())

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
        misfit = self.misfit(psf)
        width = math.log(supports.extent(psf) / min(self.scene.picture.shape[2:]))
        return Score(misfit, math.log(self.unblurred / misfit), self._edges(psf), width)

    def fitted(self, form: Form) -> Form:
        """A line or a disk of nearly this size, whose dark lines lie best on the spectrum's."""
        size, *angle = form.numbers
        band = self.periodogram.below(min(max(8 / size, 0.1), HIGHEST))._replace(harmonics=2)
        gains, scale, turn = band.gains_of(form.psf[0, 0]), 1.0, 0.0
        for growth, step in ((1.06, 2.0), (1.015, 0.6)):
            self.scene.tick()
            scales = [scale * growth**n for n in range(-2, 6 if growth > 1.05 else 3)]
            turns = [turn + step * n for n in (-1, 0, 1)] if angle else [0.0]
            grid = list(itertools.product(scales, turns))
            misfits = band.misfits(gains(form.psf.new_tensor([warp(*each) for each in grid])))
            scale, turn = grid[int(misfits.mean(dim=1).argmin())]
        return Form.of(form.kind, (size * scale, *[(a + turn) % 180 for a in angle]), form.psf)
