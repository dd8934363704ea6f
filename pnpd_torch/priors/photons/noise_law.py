"""How a picture's noise grows with its light: variance = gain·(level − offset) + (gain·read)².

A picture shows only that line and its own darkest level. It cannot tell the offset from an even
sky, nor the read noise from that sky's shot noise. So unless one of them is given, the darkest
level is taken for the offset, and all the noise there for read noise. That serves as well where a
sky was subtracted, and the Poisson likelihood is the same either way.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pnpd_torch.priors.photons.noise_blocks import SIDE, Blocks, cut_blocks
from pnpd_torch.priors.photons.noise_spectrum import WHITE, Spectrum, measure_spectrum

_LEAST_BLOCKS = 6
_BINS = 10
# A variance below this share of the squared range is the arithmetic's own.
_NO_NOISE = 1e-20
# No sensor follows the line more closely than this, so no level outweighs the others by its area.
_TOLERANCE = 0.05
# The noise follows the light if its variance grows by this factor over the picture, if the slope
# is this many standard errors, and if the measured variances stray no further from the line.
_LEAST_GROWTH, _LEAST_CERTAINTY, _MOST_SCATTER = 2.0, 4.0, 0.2
# A blurred grainy scene looks like the smoothed noise of a few photons, even with no noise at all.
# So correlated noise is believed only in a picture whose range holds this many.
_LEAST_PHOTONS = 15


@dataclass(frozen=True)
class NoiseLaw:
    """The picture is offset + gain·(photons + read noise), in its own units.

    Of correlated noise these describe the white noise that has its power at coarse scales, which
    are those that pass the blur.
    """

    gain: float
    """The picture's units for one photon. It is zero if the noise does not grow at all."""
    offset: float
    """The level of no light."""
    floor: float
    """The standard deviation of the noise at that level, in the picture's units."""
    dark: float
    """The picture's darkest level, in a mean over 8 × 8 pixels. A sharp scene may dip below it."""
    dim: float
    """A tenth of the picture is darker than this."""
    lowest: float
    highest: float
    distinct: int
    """How many different values the picture has."""
    correlation: float
    """The noise's power at coarse scales over a pixel's variance; 1 for white noise."""
    growth: float
    """The variance at the brightest level where it could be measured, over that at the darkest."""
    follows_light: bool
    """Whether the picture itself shows that the variance grows in line with the light."""

    @property
    def read_noise(self) -> float:
        """In photons."""
        return self.floor / self.gain if self.gain > 0 else math.inf


class _Curve(NamedTuple):
    """The noise's variance at some levels, each with its relative standard error."""

    levels: NDArray
    variances: NDArray
    errors: NDArray


class _Line(NamedTuple):
    level: float
    variance: float
    slope: float
    growth: float = 1.0
    convincing: bool = False

    def at(self, level: NDArray | float) -> NDArray:
        return self.variance + self.slope * (np.asarray(level) - self.level)


def _bins(levels: NDArray, width: float) -> list[NDArray]:
    """Blocks of like level: in equal shares, and by factors, so that a few stars have their say."""
    ranked = np.argsort(levels)
    heights = levels[ranked] - np.quantile(levels, 0.01)
    factors = np.searchsorted(heights, heights[-1] * 0.5 ** np.arange(1, 2 * _BINS))
    cuts = [len(levels)]
    for cut in np.union1d(factors, np.arange(_BINS) * len(levels) // _BINS)[::-1]:
        # A bin narrower than the levels' own noise would flatten the line.
        wide = min(heights[cuts[-1] - 1] - heights[cut], heights[cut]) >= width
        if wide and min(cuts[-1] - cut, cut) >= 2 * _LEAST_BLOCKS:
            cuts.append(cut)
    return np.split(ranked, cuts[:0:-1])


def _measure_curve(blocks: Blocks, spectrum: Spectrum) -> _Curve:
    fine, guard = (spectrum.variances(blocks, band) for band in (spectrum.fine, spectrum.guard))
    freedom = spectrum.power[spectrum.fine].sum() ** 2 / np.sum(spectrum.power[spectrum.fine] ** 2)
    levels, points = blocks.levels(spectrum.fine), []
    for members in _bins(levels, math.sqrt(max(np.median(fine), 0)) / 2):
        # Each round leaves out the blocks with a scene in them, which lowers the bar for the next.
        for _ in range(3):
            if len(members) >= _LEAST_BLOCKS:
                typical = np.median(fine[members])
                members = members[(guard[members] < 3 * typical) & (fine[members] < 5 * typical)]
        if len(members) < _LEAST_BLOCKS:
            continue
        variance = fine[members].mean()
        error = math.sqrt(2 * blocks.overlap / (freedom * len(members)))
        if _NO_NOISE < guard[members].mean() < (1.3 + error) * variance:
            points.append((levels[members].mean(), variance, math.hypot(error, _TOLERANCE)))
    return _Curve(*np.reshape(points, (-1, 3)).T)


def _fit_line(curve: _Curve) -> _Line:
    """By relative errors, with little weight on the points that lie far off."""
    levels, variances, errors = curve
    level_line = _Line(levels[0], float(np.median(variances)), 0.0)
    if len(levels) < 3:
        return level_line
    expected, trust = variances, np.ones(len(levels))
    for _ in range(10):
        weights = trust / (errors * expected) ** 2
        centred = levels - np.average(levels, weights=weights)
        leverage = weights @ centred**2
        slope = weights @ (centred * variances) / leverage
        expected = np.average(variances, weights=weights) + slope * centred
        expected = np.maximum(expected, variances.min() / 2)
        strays = np.log(variances / expected)
        trust = 1 / (1 + (strays / (3 * errors)) ** 2)
    if slope <= 0:
        return level_line
    growth = float(expected[-1] / expected[0])
    convincing = (
        growth >= _LEAST_GROWTH
        and slope * math.sqrt(leverage) >= _LEAST_CERTAINTY
        and np.mean(strays**2 - errors**2) <= _MOST_SCATTER**2
    )
    return _Line(levels[0], float(expected[0]), float(slope), growth, bool(convincing))


def _darkest_level(blocks: Blocks, line: _Line) -> float:
    if blocks.blank < math.inf:
        return blocks.blank
    means = blocks.means
    dark = float(np.quantile(means, 0.002))
    deviation = math.sqrt(max(float(line.at(dark)), line.variance / 4))
    # Of an even sky that quantile is only the noise's tail; the mean around it climbs to the sky.
    for _ in range(4):
        dark = float(means[means <= dark + 2 * deviation / SIDE].mean())
    return dark


def _best_line(blocks: Blocks, spectrum: Spectrum) -> _Line | None:
    curves = [_measure_curve(blocks, each) for each in (spectrum, spectrum.finer())]
    lines = [_fit_line(curve) for curve in curves if len(curve.levels)]
    return max(lines, key=lambda line: line.convincing, default=None)


def _measure(blocks: Blocks, rounding: float) -> tuple[_Line, Spectrum] | None:
    """None if no level shows noise alone."""
    if len(blocks.waves) < _LEAST_BLOCKS:
        return None
    # Correlated noise would fail the guard, so a first curve does without.
    rough = _measure_curve(blocks, WHITE._replace(guard=WHITE.fine))
    if len(rough.levels) == 0:
        return None
    spectrum = measure_spectrum(blocks, np.interp(blocks.means, *rough[:2]), rounding)
    line = _best_line(blocks, spectrum)
    # A dense, bright scene has no flat part, and passes for correlated noise. Its finest waves tell
    # them apart: only white noise passes the guard there.
    white = None if spectrum is WHITE else _best_line(blocks, WHITE)
    if white is not None and white.convincing:
        return white, WHITE
    return None if line is None else (line, spectrum)


def _measure_above_black(blocks: Blocks, steps: NDArray) -> tuple[_Line, Spectrum] | None:
    """Clipping at black hides noise in the dark, which would pass for a law.

    `steps` lie between the picture's values. Bare counts pile up at the lowest too, but there the
    first step is one photon.
    """
    rounding = steps.min(initial=1) ** 2 / 12
    whole = _measure(blocks, rounding)
    if whole is None or not blocks.crushed.any() or 0.7 < whole[0].slope / steps[0] < 1.4:
        return whole
    # A few blocks above black may all be stars, whose shapes would pass for correlated noise.
    above = blocks.without_crushed()
    measured = _measure(above, rounding) if len(above.waves) >= _BINS * _LEAST_BLOCKS else None
    return measured or (whole[0]._replace(convincing=False), whole[1])


def _cut(samples: Tensor, missing: Tensor | None) -> tuple[NDArray, float, float, Blocks]:
    """The known values; and the blocks, which are of (value − lowest)/unit, after those two."""
    values = samples.detach().to("cpu", torch.float64)
    if missing is not None:
        values = values.masked_fill(missing.cpu(), math.nan)
    planes = values.reshape(-1, *values.shape[-2:]).numpy()
    finite = planes[np.isfinite(planes)]
    # Fourth powers of the values are formed, which must stay within the range of doubles.
    lowest, unit = (float(finite.min()), float(np.ptp(finite)) or 1.0) if finite.size else (0, 1)
    return finite, lowest, unit, cut_blocks((planes - lowest) / unit)


def with_own_darkness(law: NoiseLaw, samples: Tensor, missing: Tensor | None) -> NoiseLaw:
    """The law of a series, with the darkest levels of one of its pictures."""
    finite, lowest, unit, blocks = _cut(samples, missing)
    if finite.size == 0:
        return law
    dark = dim = lowest
    if len(blocks.waves) >= _LEAST_BLOCKS:
        line = _Line((law.offset - lowest) / unit, (law.floor / unit) ** 2, law.gain / unit)
        dark += unit * _darkest_level(blocks, line)
        dim += unit * float(np.quantile(blocks.means, 0.1))
    return replace(law, dark=dark, dim=dim, lowest=lowest)


def estimate_noise_law(
    samples: Tensor,
    missing: Tensor | None = None,
    *,
    gain: float | None = None,
    offset: float | None = None,
    read_noise: float | None = None,
) -> NoiseLaw:
    """The law of one blurred picture, from all of it or from samples, as (..., H, W).

    All planes share the law, so give channels with gains of their own one at a time. Pixels that
    are `missing` or not finite are left out. `gain`, `offset` and `read_noise` (in photons) are
    kept where they are given; the verdict is the picture's own.
    """
    finite, lowest, unit, blocks = _cut(samples, missing)
    levels = np.unique(finite)
    measured = _measure_above_black(blocks, np.diff(levels) / unit)
    line, spectrum = measured or (_Line(0.0, 0.0, 0.0), WHITE)
    dark = lowest + unit * (_darkest_level(blocks, line) if measured else 0.0)

    gain = line.slope * unit if gain is None else gain
    at_dark = max(float(line.at((dark - lowest) / unit)), 0.0) * unit**2
    floor = None if read_noise is None or gain == 0 else gain * read_noise
    if offset is None:
        offset = dark if floor is None else min(dark - (at_dark - floor**2) / gain, dark)
    if floor is None:
        floor = math.sqrt(max(at_dark - gain * (dark - offset), 0.0))
    correlation = float(1 / spectrum.power.mean())
    follows = line.convincing and (spectrum is WHITE or line.slope * _LEAST_PHOTONS <= 1)
    dim = lowest + unit * float(np.quantile(blocks.means, 0.1)) if measured else dark
    extremes = lowest, float(finite.max(initial=lowest)), len(levels)
    return NoiseLaw(gain, offset, floor, dark, dim, *extremes, correlation, line.growth, follows)
