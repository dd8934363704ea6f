"""Dead and hot pixels and cosmic rays: ridges and pits without the shoulders that blur gives."""

from dataclasses import replace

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
_FEWEST_PHOTONS = 8
# The bends that two spikes make on a flat ground.
_OWN_BENDS = 6
# More pixels than a track of two pixels' width has in a square of the margin's radius.
_CROWD = 40
# A ridge between troughs of this share of its height is a ripple, or was sharpened.
_RINGING = 0.2
# A lower shoulder may be light that leaks between the pixels of a sensor.
_LEAK = 0.03
# Up to this many times a limit, a shoulder is still lower than the PSF would give.
_NEAR = 1.6


def _levels(planes: Planes, indices: NDArray, noise: Noise) -> tuple[NDArray, NDArray]:
    """How far each pixel lies above those two away, and the noise that it is judged by.

    That is of a level some way up the spike, so that a few photons in the dark are no defect.
    """
    ground = quantile(planes.flat[indices[:, None] + 2 * planes.square(1)], 0.5)
    excess = planes.flat[indices] - ground
    return excess, noise.utmost(ground, excess / 4)


def _isolated(planes: Planes, indices: NDArray, step: int, clearance: NDArray) -> NDArray:
    around = indices[:, None] + planes.square(3)
    bends = planes.flat[around] - (planes.flat[around - step] + planes.flat[around + step]) / 2
    # Clipped pixels have no bends, and would make a gap between two lamps seem alone.
    flat = bends == 0
    bends[flat & ((~flat).sum(axis=1, keepdims=True) > _OWN_BENDS)] = np.nan
    return clearance > _ISOLATION * quantile(np.abs(bends), _CALM)


def _crests(planes: Planes, kinks: NDArray, noise: Noise) -> NDArray:
    """Those of the kinks that lie well above or below the pixels two away on both sides."""
    own, chosen = planes.flat[kinks], np.zeros(len(kinks), bool)
    least = 0.8 * _DEVIATIONS * min(noise.tail)
    for step in planes.steps[:2]:
        before, after = planes.flat[kinks - 2 * step] - own, planes.flat[kinks + 2 * step] - own
        chosen |= (np.minimum(before, after) > least) | (np.maximum(before, after) < -least)
    return kinks[chosen]


def _bare(planes: Planes, indices: NDArray, noise: Noise, limits: Shoulders) -> NDArray:
    """Those of the pixels, and their partners, whose shoulders are below the `limits`."""
    deviation, found = _levels(planes, indices, noise)[1], [indices[:0]]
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
    if not (limits.point or any(limits.single)):
        return kinks[:0]
    kinks = _crests(planes, kinks, noise)
    if not len(kinks):
        return kinks
    spikes = np.unique(np.concatenate([_bare(planes, x, noise, limits) for x in _chunks(kinks)]))
    new = spikes
    for _ in range(_SPILL_REACH):
        if not len(new):
            break
        spilled = np.concatenate([_spilled(planes, part, noise) for part in _chunks(new)])
        new = np.setdiff1d(spilled, spikes)
        spikes = np.union1d(spikes, new)
    return spikes


def crowded(planes: Planes, spikes: NDArray) -> NDArray:
    """Which of the sorted `spikes` lie too close together for a sensor's, as in a drawing."""
    rows = spikes[:, None] + np.arange(-MARGIN, MARGIN + 1) * planes.steps[0]
    counts = np.searchsorted(spikes, rows + MARGIN + 1) - np.searchsorted(spikes, rows - MARGIN)
    return counts.sum(axis=1) >= _CROWD


def with_photons(planes: Planes, kinks: NDArray, noise: Noise, limits: Shoulders) -> Noise:
    """The noise, raised above the peaks if they are all there is: then they are single photons."""
    if noise.span > _DEVIATIONS * max(noise.tail) or len(kinks) < _FEWEST_PHOTONS:
        return noise
    spikes = find_spikes(planes, kinks[:: len(kinks) // _CHUNK + 1], noise, limits)
    ground = noise.levels[len(noise.levels) // 2]
    heights = planes.flat[spikes] - ground
    if np.count_nonzero(heights > 0) < _FEWEST_PHOTONS:
        return noise
    # Anything that was resolved has a pixel whose eight neighbours are all bright.
    least = ground + _DEVIATIONS / 2 * min(noise.tail)
    bright = np.flatnonzero(planes.flat > least)
    for offset in planes.square(1):
        bright = bright[planes.flat[bright + offset] > least]
    if len(bright):
        return noise
    photon = float(np.median(heights[heights > 0]))
    return replace(noise, tail=tuple(max(each, 2 * photon) for each in noise.tail))


def trusted_limits(planes: Planes, kinks: NDArray, noise: Noise, limits: Shoulders) -> Shoulders:
    """The `limits`, lowered if the picture's own peaks and ridges come near them.

    One undersampled star looks like a hot pixel, and a lamp's streak like a cosmic ray. But as a
    population they have shoulders of every height, where defects have none.
    """
    if not limits.point:
        return limits
    crests = _crests(planes, kinks[:: len(kinks) // _CHUNK + 1], noise)
    if not len(crests):
        return limits
    excess, deviation = _levels(planes, crests, noise)
    sign = np.sign(excess)
    clearance, height, shoulder = np.swapaxes(
        [ridge(sign * planes.along(crests, step, range(-2, 3))) for step in planes.steps[:2]], 0, 1
    )
    clear, share = clearance > _DEVIATIONS * deviation, shoulder / height
    lit = shoulder > _DOUBT * deviation + _LEAK * height
    is_peak = planes.flat[crests] >= planes.flat[crests[:, None] + planes.square(1)].max(axis=1)

    # Stars have light beside them along both axes, where a track has it along one.
    stars = is_peak & lit.all(axis=0) & (height > _DEVIATIONS * deviation).all(axis=0)
    doubted = is_peak & np.isin(crests, _bare(planes, crests, noise, limits))
    if np.count_nonzero(stars & doubted) > np.count_nonzero(doubted) / 4:
        typical = float(np.median(share.min(axis=0)[stars]))
        limits = limits.least(Shoulders.of_gaussian(typical / 3))

    single = np.array(limits.single[:2])[:, None]
    near = clear & lit & (share > single / 2) & (share < _NEAR * single)
    bare = clear & (np.abs(shoulder) + _DOUBT * deviation < single / 2 * height)
    if np.count_nonzero(near) > np.count_nonzero(bare) / (3 if noise.is_coarse else 1):
        limits = limits.for_points().times(np.full(4, 0.5))
    return limits
