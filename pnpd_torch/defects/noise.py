"""How far a pixel strays from its neighbours by chance, at each level."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pnpd_torch.defects.planes import Planes

_PIXELS = 2**15
_BINS, _LEAST_IN_BIN = 8, 400
_FEWEST = 32
# Quantiles of a pixel's distance from the median of its neighbours, and their values for normal
# noise of deviation 1.
_BULK, _TAIL = (0.6, 0.96), (0.98, 2.65)
# A step of fewer deviations may be noise.
_STEP_DEVIATIONS = 8
# JPEG's blocks are flat, and differ by up to this share of the picture's range.
_BLOCKING = 0.06
# JPEG leaves stray ripples of some levels in a picture that is otherwise smooth.
_QUANTA = 4
# Fine texture makes the tail less than this many times the bulk.
_HEAVY = 3
# An FFT in float32 leaves errors of this share of the brightest value in a picture without noise.
_ROUNDING = 1e-6
# A step that was smoothed over two pixels still bends by half its rise.
_GENTLE = 0.45


@dataclass(frozen=True)
class Noise:
    """Standard deviations at some levels, in a channel's own units."""

    levels: tuple[float, ...]
    bulk: tuple[float, ...]
    """From most pixels, so that marks do not change it."""
    tail: tuple[float, ...]
    """From the furthest, so that single photons and fine texture count as noise."""
    gain: float
    """What one photon may add, and so how the variance rises with the light."""
    span: float
    """The range of the levels, but for a few."""
    quantum: float
    """The least difference between two values."""
    is_coarse: bool
    """Whether the values would fit in 8 bits."""

    def usual(self, level: NDArray | float) -> NDArray:
        return np.asarray(np.interp(level, self.levels, self.bulk))

    def utmost(self, level: NDArray, above: NDArray | float = 0) -> NDArray:
        """At a level, or so far `above` it in a pixel that caught more photons than the rest."""
        photons = np.maximum(level - self.levels[-1], 0) + np.maximum(above, 0)
        return np.hypot(np.interp(level, self.levels, self.tail), self.gain**0.5 * photons**0.5)

    def least_step(self, level: NDArray | float) -> NDArray:
        """What an edge must exceed to be judged."""
        floor = max(_BLOCKING * self.span, _QUANTA**2 * self.quantum)
        return np.maximum(_STEP_DEVIATIONS * self.usual(level), floor)


def measure_noise(planes: Planes) -> Noise | None:
    """None if nearly all of the planes is flat."""
    indices = planes.scattered(_PIXELS)
    row = planes.steps[0]
    own, a, b, c, d = (planes.flat[indices + n].astype(float) for n in (0, -row, row, -1, 1))
    # The two in the middle of the four.
    lower = np.maximum(np.minimum(a, b), np.minimum(c, d))
    upper = np.minimum(np.maximum(a, b), np.maximum(c, d))
    level = (lower + upper) / 2
    varies = np.isfinite(level) & ((own != a) | (own != b) | (own != c) | (own != d))
    if np.count_nonzero(varies) < _FEWEST:
        return None
    gaps = np.diff(np.sort(own[varies]))
    quantum = gaps[gaps > 0].min() if gaps.any() else np.abs(own - level)[varies].max()
    order = np.argsort(level[varies])
    level, distance = level[varies][order], np.abs(own - level)[varies][order]
    quantum = max(quantum, _ROUNDING * (level[-1] - level[len(level) // 2]))
    count = min(max(len(level) // _LEAST_IN_BIN, 1), _BINS)
    figures = []
    for part, distances in zip(*(np.array_split(x, count) for x in (level, distance)), strict=True):
        distances.sort()
        deviations = (distances[int(share * len(part))] / unit for share, unit in (_BULK, _TAIL))
        figures.append((part[len(part) // 2], *deviations))
    levels, usual, utmost = np.transpose(figures)
    bulk, tail = np.maximum(usual, quantum / 2), np.maximum(usual, utmost).clip(_QUANTA * quantum)
    if not 0 < tail.max() < np.inf:
        return None
    run, few = np.mean(level[-len(part) :]) - levels[0], len(level) // 50
    rise = (bulk[-1] - bulk[0]) / run * (bulk[-1] + bulk[0]) if run > 0 else 0
    # Where a few pixels stray much further than the rest, they are single, amplified photons.
    photon = 2 * np.quantile(utmost - _HEAVY * np.maximum(usual, quantum), 0.75)
    return Noise(
        levels=tuple(levels.tolist()),
        bulk=tuple(bulk.tolist()),
        tail=tuple(tail.tolist()),
        gain=float(max(rise, photon, 0)),
        span=float(level[-1 - few] - level[few]),
        quantum=float(quantum),
        is_coarse=bool(np.abs(own).max() < 256 * quantum),
    )


def _line_below(levels: NDArray, heights: NDArray) -> Callable[[NDArray], NDArray | float]:
    """A bound from below on their interpolation, which is many times quicker to evaluate."""
    lowest, (first, last) = float(heights.min()), levels[[0, -1]].tolist()
    above = levels > first
    slope = (
        float(((heights - lowest)[above] / (levels[above] - first)).min()) if last > first else 0
    )
    if slope * (last - first) < lowest / 4:
        return lambda _: lowest
    return lambda values: (values.clip(first, last) - first) * slope + lowest


def kinks(planes: Planes, noise: Noise) -> NDArray:
    """The pixels at which the picture bends beyond its noise: the few that need a closer look."""
    found, levels = [np.empty(0, int)], np.array(noise.levels)
    least = np.maximum((_STEP_DEVIATIONS + 2) * np.array(noise.bulk), _QUANTA**2 * noise.quantum)
    for indices, bend in planes.bends(_line_below(levels, least)):
        down, right = (
            np.abs(planes.flat[indices + 2 * step] - planes.flat[indices - 2 * step])
            for step in planes.steps[:2]
        )
        # A blurred edge rises by several times its bend.
        sharp = ~(bend < _GENTLE * np.fmax(down, right))
        indices, bend = indices[sharp], bend[sharp]
        found.append(indices[bend > np.interp(planes.flat[indices], levels, least)])
    return np.concatenate(found)
