"""Dead and hot pixels and cosmic rays: ridges and pits without the shoulders that blur gives."""

import numpy as np
from numpy.typing import NDArray

from pnpd_torch.defects.noise import Noise
from pnpd_torch.defects.planes import MARGIN, Planes, quantile
from pnpd_torch.defects.sharpness import Shoulders, ridge

# Normal noise puts one pixel in ten million so far beyond its neighbours.
_DEVIATIONS = 7
# A shoulder must be too low by so many of its own deviations.
_DOUBT = 2
# A spike is this many times the bends around it, of which its own track may make two thirds.
_ISOLATION, _CALM = 10, 1 / 3
# A pixel beside a spike belongs to it from this share of its height, for so many pixels out.
_SPILL, _SPILL_REACH = 0.15, 2
_CHUNK = 2**14
# More pixels than a track of two pixels' width has in a square of the margin's radius.
_CROWD = 40
# A ridge between troughs of this share of its height is a ripple, or was sharpened.
_RINGING = 0.2
# A lower shoulder may be light that leaks between the pixels of a sensor.
_LEAK = 0.03


def _deviation(noise: Noise, own: NDArray, beside: NDArray) -> NDArray:
    """At a level some way up the spike, so that a few photons in the dark are no defect."""
    return noise.utmost(np.maximum(beside, (3 * beside + own) / 4))


def _isolated(planes: Planes, indices: NDArray, step: int, clearance: NDArray) -> NDArray:
    around = indices[:, None] + planes.square(3)
    bends = planes.flat[around] - (planes.flat[around - step] + planes.flat[around + step]) / 2
    return clearance > _ISOLATION * quantile(np.abs(bends), _CALM)


def _bare(planes: Planes, indices: NDArray, noise: Noise, limits: Shoulders) -> NDArray:
    """Those of the pixels, and their partners, whose shoulders are below the `limits`."""
    own = planes.flat[indices]
    beside = quantile(planes.flat[indices[:, None] + planes.square(1)], 0.5)
    deviation, found = _deviation(noise, own, beside), [indices[:0]]
    for sign in 1, -1:
        singles = []
        for step, *lowest in zip(planes.steps, limits.single, limits.double, strict=True):
            profiles = sign * planes.along(indices, step, range(-2, 4))
            singles.append(ridge(profiles[:-1]))
            for width, figures in enumerate((singles[-1], ridge(profiles))):
                clearance, height, shoulder = figures
                bare = clearance > _DEVIATIONS * deviation
                bare &= np.maximum(shoulder, 0) + _DOUBT * deviation < lowest[width] * height
                bare &= shoulder > -_RINGING * height - _DOUBT * deviation
                if bare.any():
                    chosen = indices[bare][_isolated(planes, indices[bare], step, clearance[bare])]
                    found += [chosen, chosen + width * step]
        clearances, heights, shoulders = np.swapaxes(singles, 0, 1)
        clearance = clearances.min(axis=0)
        bare = clearance > (_DEVIATIONS - 1) * deviation  # it is above the highest of eight
        shoulder = np.maximum(shoulders.max(axis=0), 0) + _DOUBT / 2 * deviation
        bare &= shoulder < limits.point * heights.mean(axis=0)
        found.append(indices[bare][_isolated(planes, indices[bare], 1, clearance[bare])])
    return np.concatenate(found)


def _spilled(planes: Planes, spikes: NDArray, noise: Noise) -> NDArray:
    """The neighbours that a cosmic ray has also charged."""
    base = quantile(planes.flat[spikes[:, None] + planes.square(2)], 0.5)[:, None]
    around = spikes[:, None] + planes.square(1)
    height = planes.flat[spikes][:, None] - base
    excess = (planes.flat[around] - base) * np.sign(height)
    least = np.maximum(_SPILL * np.abs(height), _DEVIATIONS * noise.utmost(base))
    near, sign = around[excess > least], np.broadcast_to(np.sign(height), around.shape)
    # On a slope, a pixel differs from the spike's base and still lies between its own neighbours.
    values, sign = planes.flat[near], sign[excess > least]
    own_base = quantile(planes.flat[near[:, None] + planes.square(2)], 0.5)
    return near[(values - own_base) * sign > np.broadcast_to(least, around.shape)[excess > least]]


def _chunks(indices: NDArray) -> list[NDArray]:
    return np.array_split(indices, len(indices) // _CHUNK + 1)


def find_spikes(planes: Planes, kinks: NDArray, noise: Noise, limits: Shoulders) -> NDArray:
    """Their indices."""
    if not len(kinks) or not (limits.point or any(limits.single)):
        return kinks[:0]
    spikes = np.unique(np.concatenate([_bare(planes, x, noise, limits) for x in _chunks(kinks)]))
    new = spikes
    for _ in range(_SPILL_REACH):
        spilled = np.concatenate([_spilled(planes, part, noise) for part in _chunks(new)])
        new = np.setdiff1d(spilled, spikes)
        spikes = np.union1d(spikes, new)
    return spikes


def crowded(planes: Planes, spikes: NDArray) -> NDArray:
    """Which of the sorted `spikes` lie too close together for a sensor's, as in a drawing."""
    rows = spikes[:, None] + np.arange(-MARGIN, MARGIN + 1) * planes.steps[0]
    counts = np.searchsorted(spikes, rows + MARGIN + 1) - np.searchsorted(spikes, rows - MARGIN)
    return counts.sum(axis=1) >= _CROWD


def star_shoulder(planes: Planes, kinks: NDArray, noise: Noise, limits: Shoulders) -> float | None:
    """The shoulder of the picture's peaks, if they are narrower than the `limits` allow for.

    One undersampled star looks like a hot pixel. But as a population, stars have light beside them
    along both axes, where hot pixels have none and tracks have it along one.
    """
    kinks = kinks[:: len(kinks) // _CHUNK + 1]
    around = planes.flat[kinks[:, None] + planes.square(1)]
    is_peak = around[:, 4] >= around.max(axis=1)
    peaks, around = kinks[is_peak], around[is_peak]
    if not len(peaks):
        return None
    deviation = _deviation(noise, around[:, 4], quantile(around, 0.5))
    down, right = (ridge(planes.along(peaks, step, range(-2, 3))) for step in planes.steps[:2])
    height, shoulder = np.minimum(down[1], right[1]), np.minimum(down[2], right[2])
    narrow = np.isin(peaks, _bare(planes, peaks, noise, limits))
    stars = (shoulder > _DOUBT * deviation + _LEAK * height) & (height > _DEVIATIONS * deviation)
    if np.count_nonzero(stars & narrow) <= np.count_nonzero(narrow) / 4:
        return None
    return float(np.median(shoulder[stars] / height[stars]))
