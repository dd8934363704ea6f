"""An objective's focus, by the vectorial diffraction integral of Richards and Wolf.

The light is unpolarised, and the only aberration is that of a sample with another refractive index,
by Gibson and Lanni. So the intensity depends only on the plane and on the distance from the axis.
Lengths are in µm.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.legendre import leggauss
from numpy.typing import NDArray
from scipy import special
from scipy.interpolate import CubicSpline

Profile = Callable[[NDArray], NDArray]
"""From distances to the axis, of any shape, to the intensities there as (planes, *shape)."""

_SAMPLES_PER_AIRY_RADIUS = 16


def gauss_points(count: int, length: float) -> tuple[NDArray, NDArray]:
    """Gauss's points on [0, length], and their weights, which sum to 1."""
    points, weights = leggauss(count)
    return (points + 1) * length / 2, weights / 2


@dataclass(frozen=True)
class Lens:
    """It looks at a point that lies `depth` below the cover slip."""

    na: float
    index: float
    wavelength: float
    sample_index: float
    depth: float = 0.0
    travel: float = 0.0
    """How far the focus is moved from the cover slip for the plane 0."""

    @property
    def airy_radius(self) -> float:
        return 0.61 * self.wavelength / self.na

    @property
    def aperture(self) -> float:
        """The half angle of the cone of light."""
        return math.asin(self.na / self.index)

    @property
    def focal_depth(self) -> float:
        """From the focus to the first dark point on the axis, without aberration."""
        return self.wavelength / (2 * self.index * math.sin(self.aperture / 2) ** 2)

    @property
    def focal_shift(self) -> float:
        """From the point's depth to the travel that focuses its rays near the axis."""
        return self.depth * abs(self.index / self.sample_index - 1)

    @property
    def aberration_per_depth(self) -> float:
        """What refocusing leaves of each µm in the sample, as the RMS over the pupil in waves."""
        squares = min(self.na, self.sample_index) ** 2 * (np.arange(64) + 0.5) / 64
        paths, defocus = (np.sqrt(n**2 - squares) for n in (self.sample_index, self.index))
        fitted = np.polynomial.Polynomial.fit(defocus, paths, 1)(defocus)
        return float(np.std(paths - fitted)) / self.wavelength

    def radii(self, reach: float) -> NDArray:
        """Out to `reach`, and close enough for a spline through the intensities."""
        step = self.airy_radius / _SAMPLES_PER_AIRY_RADIUS
        return np.arange(math.ceil(reach / step) + 4) * step

    def _rays(self, turns: float) -> tuple[NDArray, NDArray]:
        """Angles and weights for an integrand that goes round so many times."""
        if self.focal_shift == 0:
            return gauss_points(24 + math.ceil(3 * turns), self.aperture)
        turns += 6 * self.focal_shift / self.wavelength
        # At the critical angle the phase goes as a square root, so the rays crowd there.
        edge = math.asin(min(self.na, self.sample_index) / self.index)
        roots, weights = gauss_points(24 + math.ceil(5 * turns), 1)
        spans = [-edge, self.aperture - edge][: 1 + (self.na > self.sample_index)]
        return (
            np.concatenate([edge + span * roots**2 for span in spans]),
            np.concatenate([2 * abs(span) / self.aperture * roots * weights for span in spans]),
        )

    def _waves(self, planes: NDArray, reach: float) -> tuple[NDArray, NDArray]:
        """The rays' angles, and each one's wave on the axis as (planes, rays)."""
        turns = reach * self.na / self.wavelength + np.abs(planes).max() / self.focal_depth
        angles, weights = self._rays(turns)
        sin, cos = np.sin(angles), np.cos(angles)
        # Past the critical angle the root is imaginary, and the wave dies out in the sample.
        in_sample = self.depth * np.sqrt(self.sample_index**2 - (self.index * sin) ** 2 + 0j)
        paths = in_sample - np.outer(self.travel + planes, self.index * cos)
        return angles, weights * sin * np.sqrt(cos) * np.exp(2j * np.pi / self.wavelength * paths)

    def focused(self, depth: float) -> "Lens":
        """On a point at this depth, with the plane 0 where that is brightest."""
        near_axis = replace(self, depth=depth, travel=depth * self.index / self.sample_index)
        if near_axis.focal_shift == 0:
            return replace(self, depth=0.0, travel=0.0)
        reach = near_axis.focal_shift + self.focal_depth
        planes = np.linspace(-reach, reach, 2 * math.ceil(8 * reach / self.focal_depth) + 1)
        angles, waves = near_axis._waves(planes, 0.0)
        on_axis = CubicSpline(planes, np.abs(waves @ (1 + np.cos(angles))) ** 2)
        brightest = max(on_axis.derivative().roots(extrapolate=False), key=on_axis)
        return replace(near_axis, travel=near_axis.travel + float(brightest))

    def profile(self, planes: NDArray, reach: float) -> Profile:
        """The intensity in `planes`, which count into the sample, out to `reach` from the axis."""
        radii = self.radii(reach)
        angles, waves = self._waves(planes, radii[-1])
        sin, cos = np.sin(angles), np.cos(angles)
        phases = 2 * math.pi * self.index / self.wavelength * np.outer(sin, radii)
        first, second = special.j0(phases), special.j1(phases)
        # J₂ by the recurrence, which is many times faster than the general function.
        third = np.divide(2 * second, phases, out=np.ones_like(phases), where=phases > 0) - first
        fields = (
            (waves * (1 + cos)) @ first,
            (waves * sin * math.sqrt(2)) @ second,
            (waves * (1 - cos)) @ third,
        )
        intensity = sum(np.abs(field) ** 2 for field in fields)
        flat_on_axis = (1, np.zeros(len(planes)))
        return CubicSpline(radii, intensity, axis=1, bc_type=(flat_on_axis, "not-a-knot"))

    def through_pinhole(self, planes: NDArray, reach: float, radius: float) -> Profile:
        """The mean intensity on a pinhole of this radius, by its distance from the axis."""
        radii = self.radii(reach)
        profile = self.profile(planes, radii[-1] + radius)
        if radius < 1e-6 * self.airy_radius:
            return profile
        count, centres = 16 + math.ceil(4 * radius / self.airy_radius), radii[:, None]
        shares, weights = gauss_points(count, 1)
        # Circles about the axis lie wholly in the pinhole up to `inner`, and then partly.
        inner, half = (radius - centres).clip(min=0), np.minimum(centres, radius)
        whole = inner * shares
        partial = np.maximum(centres, radius) - half * np.cos(np.pi * shares)
        cosines = (partial**2 + centres**2 - radius**2) / np.maximum(2 * partial * centres, 1e-300)
        arcs = np.arccos(cosines.clip(-1, 1)) * half * np.sin(np.pi * shares)
        passed = profile(whole) * whole * inner + profile(partial) * partial * arcs
        return CubicSpline(radii, passed @ (2 * weights / radius**2), axis=1)


def around(profile: Profile, radii: NDArray, distance: float, count: int) -> NDArray:
    """Its mean on a circle of radius `distance` about each of the `radii`, from `count` points."""
    turns = np.exp(1j * math.pi * (np.arange(count) + 0.5) / count)
    return profile(np.abs(radii[:, None] + distance * turns)).mean(axis=2)
