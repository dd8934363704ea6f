"""How steep an edge and how thin a ridge can be: under the PSF, and in the picture itself."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from pnpd_torch.defects.noise import Noise
from pnpd_torch.defects.planes import DIRECTIONS, Planes

_PIXELS, _MOST_EDGES = 2**15, 2000
# The share of a picture's edges that may be steeper than the figure given for it.
_STEEPER = 0.1
_FEWEST_EDGES = 12
# Lower ridges of a PSF are hidden by its own higher parts, or are the noise of its measurement.
_LEAST_RIDGE = 0.25
# The shoulder of a parabola, which every wide peak has.
_WIDE = 0.75


@dataclass(frozen=True)
class Shoulders:
    """For each of the `DIRECTIONS`, how high the pixels beside a ridge are, as a share of it.

    Both are measured from the next pixels out. A hot pixel has no shoulder.
    """

    single: tuple[float, ...]
    """Beside a ridge of one pixel."""
    double: tuple[float, ...]
    """Beside one of two."""
    point: float
    """Around a peak, in the direction where it is highest."""

    @classmethod
    def of_gaussian(cls, share: float) -> "Shoulders":
        """Of a narrow Gaussian, whose peak has this `share` in each of its nearest neighbours."""
        single = share, share, share**2, share**2
        return cls(single, tuple(each**2 for each in single), share)

    def least(self, other: "Shoulders") -> "Shoulders":
        single, double = map(min, self.single, other.single), map(min, self.double, other.double)
        return Shoulders(tuple(single), tuple(double), min(self.point, other.point))

    def for_points(self) -> "Shoulders":
        return Shoulders((0.0,) * 4, (0.0,) * 4, self.point)

    def times(self, factors: NDArray) -> "Shoulders":
        """With a factor for each direction."""
        single, double = (tuple((factors * x).tolist()) for x in (self.single, self.double))
        return Shoulders(single, double, self.point * float(factors[:2].max()))


def ridge(profiles: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Of profiles with two pixels on each side of a ridge: its clearance, height and shoulder.

    The clearance is how far all of it lies above both its neighbours.
    """
    crest, base = profiles[2:-2], (profiles[0] + profiles[-1]) / 2
    clearance = crest.min(axis=0) - np.maximum(profiles[1], profiles[-2])
    return clearance, crest.mean(axis=0) - base, (profiles[1] + profiles[-2]) / 2 - base


def _lowest(clearance: NDArray, height: NDArray, shoulder: NDArray) -> float:
    ridges = (clearance >= 0) & (height >= _LEAST_RIDGE)
    return max(float((shoulder[ridges] / height[ridges]).min(initial=_WIDE)), 0)


def psf_shoulders(psf: NDArray) -> Shoulders:
    """The lowest in the picture of a point, through a 2D PSF."""
    planes = Planes(np.pad(psf / psf.max(), 3)[None])
    bright = np.flatnonzero(planes.flat >= _LEAST_RIDGE)

    singles, doubles = (
        np.array([ridge(planes.along(bright, step, range(-2, end))) for step in planes.steps])
        for end in (3, 4)
    )
    single = [_lowest(*each) for each in singles]
    # A point between two pixels makes a ridge of two, which the PSF's own samples may not show.
    double = [min(_lowest(*each), one**2) for each, one in zip(doubles, single, strict=True)]
    beside = np.max([planes.along(bright, x, (-1, 1)).mean(axis=0) for x in planes.steps], axis=0)
    point = min(float((beside / planes.flat[bright]).min()), _WIDE)
    return Shoulders(tuple(single), tuple(double), point)


def line_shoulder(spread: NDArray) -> float:
    """The lowest beside a straight line, whose light is spread so."""
    profiles = sliding_window_view(np.pad(spread / spread.max(), 2), 5).T
    return _lowest(*ridge(profiles))


def psf_steepness(psf: NDArray) -> tuple[float, ...]:
    """For each direction, the largest share of an edge's contrast that one step can take."""
    rises = []
    padded = np.pad(psf / psf.sum(), 1)
    for direction in DIRECTIONS:
        rises.append(float(np.abs(padded - np.roll(padded, direction, (0, 1))).sum() / 2))
    return tuple(rises)


def edge_steepness(planes: Planes, noise: Noise) -> tuple[float, ...]:
    """For each direction, the share of their contrast that the steeper edges take in one step.

    It is 0 where there are too few edges to tell.
    """
    indices = planes.scattered(_PIXELS)
    lowest, steepness = 1.5 * noise.least_step(np.array(noise.levels)).min(), []
    for step, across in zip(planes.steps, (1, planes.steps[0], 1, 1), strict=True):
        rise = planes.flat[indices + 3 * step] - planes.flat[indices - 2 * step]
        strong = np.flatnonzero(np.abs(rise) > lowest)
        strong = strong[:: len(strong) // _MOST_EDGES + 1]
        # The median of three lines has no hot pixel, and no track's end.
        a, b, c = (
            planes.along(indices[strong] + side, step, range(-2, 4))
            for side in (-across, 0, across)
        )
        profiles = np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))
        rises = np.diff(profiles, axis=0) * np.sign(rise[strong])
        contrast = np.maximum(rises, 0).sum(axis=0)
        least = 1.5 * noise.least_step(profiles[2])
        centred = (rises[2] >= rises.max(axis=0)) & (rises.sum(axis=0) > least)
        shares = np.sort(rises[2, centred] / contrast[centred])
        enough = len(shares) >= _FEWEST_EDGES
        steepness.append(float(shares[int((1 - _STEEPER) * len(shares))]) if enough else 0.0)
    return tuple(steepness)
