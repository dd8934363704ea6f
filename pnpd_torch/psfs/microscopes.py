"""The PSFs of fluorescence microscopes, by the vectorial diffraction integral of Richards and Wolf.

The light is unpolarised and the lens free of aberrations, so a PSF depends only on the distances
from the axis and from the focal plane. Lengths are in µm, except in the arguments named wavelength.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.polynomial.legendre import leggauss
from numpy.typing import NDArray
from scipy import special
from scipy.interpolate import CubicSpline
from torch import Tensor

from pnpd_torch.operators.psfs import for_each_axis
from pnpd_torch.validation import check_count, check_number

Profile = Callable[[NDArray], NDArray]
"""From distances to the axis, of any shape, to the intensities there as (planes, *shape)."""

_SAMPLES_PER_AIRY_RADIUS = 16
# Past these, a unit is mistaken, and the integral would take minutes.
_WIDEST = 1025
_MOST_VOXELS = 2**26
_MOST_AIRY_RADII = 600
_MOST_DEPTHS = 600
_COARSEST = 30  # Airy radii in a pixel, or depths between two planes


@dataclass(frozen=True)
class _Lens:
    na: float
    index: float
    wavelength: float

    @property
    def airy_radius(self) -> float:
        return 0.61 * self.wavelength / self.na

    @property
    def aperture(self) -> float:
        """The half angle of the cone of light."""
        return math.asin(self.na / self.index)

    @property
    def depth(self) -> float:
        """From the focus to the first dark point on the axis."""
        return self.wavelength / (2 * self.index * math.sin(self.aperture / 2) ** 2)

    def profile(self, depths: NDArray, reach: float) -> Profile:
        """The intensity in the planes at `depths`, out to `reach` from the axis."""
        step = self.airy_radius / _SAMPLES_PER_AIRY_RADIUS
        radii = np.arange(math.ceil(reach / step) + 4) * step
        turns = radii[-1] * self.na / self.wavelength + depths.max() / self.depth
        angles, weights = _nodes(24 + math.ceil(3 * turns), self.aperture)
        sin, cos, k = np.sin(angles), np.cos(angles), 2 * math.pi * self.index / self.wavelength
        waves = weights * sin * np.sqrt(cos) * np.exp(1j * k * np.outer(depths, cos))
        phases = k * np.outer(sin, radii)
        fields = (
            (waves * (1 + cos)) @ special.j0(phases),
            (waves * sin * math.sqrt(2)) @ special.j1(phases),
            (waves * (1 - cos)) @ special.jv(2, phases),
        )
        intensity = sum(np.abs(field) ** 2 for field in fields)
        flat_on_axis = (1, np.zeros(len(depths)))
        return CubicSpline(radii, intensity, axis=1, bc_type=(flat_on_axis, "not-a-knot"))


def _nodes(count: int, length: float) -> tuple[NDArray, NDArray]:
    """Gauss's points on [0, length], and their weights, which sum to 1."""
    points, weights = leggauss(count)
    return (points + 1) * length / 2, weights / 2


def _lens(na: float, index: float, name: str, wavelength: float) -> _Lens:
    na, index = check_number("na", na), check_number("index", index, most=4)
    if na >= index:
        raise ValueError(
            f"na ({na:g}) must be below the refractive index ({index:g}), which is 1.0 for air, "
            "1.33 for water and 1.515 for oil"
        )
    if not 100 <= check_number(name, wavelength) <= 20000:
        raise ValueError(f"{name} must be in nm, such as 520, not {wavelength:g}")
    return _Lens(na, index, float(wavelength) / 1000)


@dataclass(frozen=True)
class _Grid:
    """Voxels around the focus. A PSF is even along each axis, so one octant is computed."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]

    def distances(self, axis: int) -> NDArray:
        if axis < -len(self.shape):  # a picture is the focal plane
            return np.zeros(1)
        return np.arange(self.shape[axis] // 2 + 1) * self.spacing[axis]

    @property
    def reach(self) -> float:
        return math.hypot(*(self.distances(axis)[-1] + self.spacing[axis] for axis in (-2, -1)))

    def sample(self, profile: Profile, down: float = 0.0, across: float = 0.0) -> NDArray:
        return profile(np.hypot(self.distances(-2)[:, None] + down, self.distances(-1) + across))

    def unfold(self, octant: NDArray) -> Tensor:
        mirrored = np.ix_(*(np.abs(np.arange(size) - size // 2) for size in self.shape))
        psf = (octant if len(self.shape) == 3 else octant[0])[mirrored].clip(min=0)
        return torch.tensor(psf / psf.sum(), dtype=torch.get_default_dtype())


def _grid(
    lens: _Lens,
    spacing: float | Sequence[float],
    size: int | Sequence[int] | None,
    depths: float,
    airy_radii: float,
) -> _Grid:
    """By default it reaches `depths` from the focus, and `airy_radii` beyond the cone of light."""
    dimensions = 3 if np.shape(spacing) == (3,) else 2
    steps = tuple(check_number("spacing", s) for s in for_each_axis("spacing", spacing, dimensions))
    if size is None:
        height = depths * lens.depth if dimensions == 3 else 0.0
        # The steepest rays of an oil lens are faint, and would make the PSF several times as wide.
        radius = airy_radii * lens.airy_radius + height * min(math.tan(lens.aperture), 1.25)
        reaches = zip((height, radius, radius)[-dimensions:], steps, strict=True)
        size = [2 * math.ceil(reach / step) + 1 for reach, step in reaches]
    shape = tuple(check_count("size", each) for each in for_each_axis("size", size, dimensions))
    grid = _Grid(shape, steps)
    if max(shape) > _WIDEST or math.prod(shape) > _MOST_VOXELS:
        raise ValueError(
            f"the PSF would have the shape {shape}; give the spacing in µm, or a smaller size"
        )
    if (
        max(steps[-2:]) > _COARSEST * lens.airy_radius
        or (dimensions == 3 and steps[0] > _COARSEST * lens.depth)
        or grid.reach > _MOST_AIRY_RADII * lens.airy_radius
        or grid.distances(-3)[-1] > _MOST_DEPTHS * lens.depth
    ):
        raise ValueError(
            f"the focus is {lens.airy_radius:.2g} µm wide, and would be lost in {shape} pixels of "
            f"{steps} µm; give the spacing in µm in the sample, or a smaller size"
        )
    return grid


def widefield_psf(
    na: float,
    wavelength: float,
    index: float,
    spacing: float | Sequence[float],
    *,
    size: int | Sequence[int] | None = None,
) -> Tensor:
    """The PSF of a widefield fluorescence microscope, summed over each pixel's area.

    Args:
        na: the objective's numerical aperture.
        wavelength: of the emitted light, in nm.
        index: the refractive index of the immersion medium, which the sample is taken to share.
        spacing: the size of a pixel in the sample, in µm. (z, y, x) gives a 3D PSF.
        size: in pixels, for all axes or for each. The default follows the optics.
    """
    lens = _lens(na, index, "wavelength", wavelength)
    grid = _grid(lens, spacing, size, depths=6, airy_radii=6)
    profile = lens.profile(grid.distances(-3), grid.reach)
    rows, columns = (
        list(zip(*_nodes(3 + math.ceil(3 * step / lens.airy_radius), step), strict=True))
        for step in grid.spacing[-2:]
    )
    height, width = grid.spacing[-2:]
    parts = (
        a * b * grid.sample(profile, down - height / 2, across - width / 2)
        for down, a in rows
        for across, b in columns
    )
    return grid.unfold(sum(parts, np.zeros(())))


def confocal_psf(
    na: float,
    wavelength: float,
    index: float,
    spacing: float | Sequence[float],
    *,
    excitation: float | None = None,
    pinhole: float = 1.0,
    size: int | Sequence[int] | None = None,
) -> Tensor:
    """The PSF of a point-scanning confocal: the laser's focus times the light through the pinhole.

    Args:
        excitation: the laser's wavelength in nm; by default `wavelength`.
        pinhole: its diameter in Airy units, 1.22·`wavelength`/`na` in the sample; from 0 to 10.

    `widefield_psf` describes the other arguments.
    """
    lens = _lens(na, index, "wavelength", wavelength)
    laser = lens if excitation is None else _lens(na, index, "excitation", excitation)
    pinhole = check_number("pinhole (in Airy units)", pinhole, zero=True, most=10)
    grid = _grid(lens, spacing, size, depths=min(2 + pinhole, 6), airy_radii=2)
    depths, opening = grid.distances(-3), pinhole * lens.airy_radius
    emitted = lens.profile(depths, grid.reach + opening)

    count = 4 + math.ceil(4 * pinhole)
    radii = np.arange(0, grid.reach + lens.airy_radius, lens.airy_radius / _SAMPLES_PER_AIRY_RADIUS)
    around = np.exp(1j * math.pi * (np.arange(2 * count) + 0.5) / (2 * count))
    detected = sum(
        ring * weight * emitted(np.abs(radii[:, None] + opening * ring * around)).sum(axis=2)
        for ring, weight in zip(*_nodes(count, 1), strict=True)
    )
    excited = grid.sample(laser.profile(depths, grid.reach))
    return grid.unfold(excited * grid.sample(CubicSpline(radii, detected, axis=1)))
