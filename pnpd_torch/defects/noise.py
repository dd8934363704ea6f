"""How far a pixel strays from its neighbours by chance, at each level."""

import math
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


@dataclass(frozen=True)
class Noise:
    """Standard deviations at some levels, in a channel's own units."""

    levels: tuple[float, ...]
    bulk: tuple[float, ...]
    """From most pixels, so that marks do not change it."""
    tail: tuple[float, ...]
    """From the furthest, so that single photons and fine texture count as noise."""
    span: float
    """The range of the levels, but for a few."""
    quantum: float
    """The least difference between two values."""
    is_coarse: bool
    """Whether the values would fit in 8 bits."""

    def usual(self, level: NDArray | float) -> NDArray:
        return np.interp(level, self.levels, self.bulk)

    def utmost(self, level: NDArray) -> NDArray:
        """Beyond the levels seen, the variance goes on rising as that of counts does."""
        rise, run = self.tail[-1] ** 2 - self.tail[0] ** 2, self.levels[-1] - self.levels[0]
        gain = max(rise, 0) / run if run > 0 else 0
        beyond = np.maximum(level - self.levels[-1], 0)
        return np.sqrt(np.interp(level, self.levels, self.tail) ** 2 + gain * beyond)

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
    count = min(max(len(level) // _LEAST_IN_BIN, 1), _BINS)
    levels, bulk, tail = [], [], []
    for part, distances in zip(*(np.array_split(x, count) for x in (level, distance)), strict=True):
        distances.sort()
        usual, utmost = (distances[int(q * len(part))] / unit for q, unit in (_BULK, _TAIL))
        levels.append(float(part[len(part) // 2]))
        bulk.append(float(max(usual, quantum / 2)))
        tail.append(float(max(usual, utmost, _QUANTA * quantum)))
    few = len(level) // 50
    span = float(level[-1 - few] - level[few])
    is_coarse = bool(gaps.sum() < 256 * quantum)
    if not (max(tail) > 0 and math.isfinite(max(tail) * max(tail))):
        return None
    return Noise(tuple(levels), tuple(bulk), tuple(tail), span, float(quantum), is_coarse)


def kinks(planes: Planes, noise: Noise) -> NDArray:
    """The pixels at which the picture bends beyond its noise: the few that need a closer look."""
    found = [np.empty(0, int)]
    deviations = _STEP_DEVIATIONS + 2
    for indices, bend in planes.bends(deviations * min(noise.bulk)):
        found.append(indices[bend > deviations * noise.usual(planes.flat[indices])])
    return np.concatenate(found)
