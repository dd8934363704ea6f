"""The voxels on which a microscope's PSF is sampled. Lengths are in µm."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pnpd_torch.operators.psfs import for_each_axis
from pnpd_torch.psfs.optics import Lens, Profile, gauss_points
from pnpd_torch.validation import check_count, check_number

# Past these, a unit is mistaken, and the integral would take minutes.
_WIDEST = 1025
_MOST_VOXELS = 2**26
_MOST_AIRY_RADII = 600
_MOST_DEPTHS = 600
_COARSEST = 30  # Airy radii in a pixel, or focal depths between two planes


@dataclass(frozen=True)
class Voxels:
    """Around the focus. A PSF is even along rows and columns, so one quadrant is computed."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]

    @property
    def planes(self) -> NDArray:
        if len(self.shape) == 2:  # a picture is the focal plane
            return np.zeros(1)
        return (np.arange(self.shape[0]) - self.shape[0] // 2) * self.spacing[0]

    def _distances(self, axis: int) -> NDArray:
        return np.arange(self.shape[axis] // 2 + 1) * self.spacing[axis]

    @property
    def reach(self) -> float:
        return math.hypot(*(self._distances(axis)[-1] + self.spacing[axis] for axis in (-2, -1)))

    def at_centres(self, profile: Profile, down: float = 0.0, across: float = 0.0) -> NDArray:
        """The quadrant, sampled at points as a scanner does."""
        return profile(np.hypot(self._distances(-2)[:, None] + down, self._distances(-1) + across))

    def over_areas(self, profile: Profile, lens: Lens) -> NDArray:
        """The quadrant, summed over each pixel as a camera does."""
        height, width = self.spacing[-2:]
        rows, columns = (
            list(zip(*gauss_points(3 + math.ceil(3 * step / lens.airy_radius), step), strict=True))
            for step in (height, width)
        )
        parts = (
            a * b * self.at_centres(profile, down - height / 2, across - width / 2)
            for down, a in rows
            for across, b in columns
        )
        return sum(parts, np.zeros(()))

    def unfold(self, quadrant: NDArray) -> NDArray:
        """The whole PSF, of sum 1."""
        rows, columns = (np.abs(np.arange(size) - size // 2) for size in self.shape[-2:])
        psf = quadrant[:, rows[:, None], columns].reshape(self.shape).clip(min=0)
        return psf / psf.sum()


def voxels_for(
    lens: Lens,
    spacing: float | Sequence[float],
    size: int | Sequence[int] | None,
    height: float,
    airy_radii: float,
) -> Voxels:
    """By default they reach `height` from the focus, and `airy_radii` beyond the cone of light."""
    dimensions = 3 if np.shape(spacing) == (3,) else 2
    steps = tuple(check_number("spacing", s) for s in for_each_axis("spacing", spacing, dimensions))
    if size is None:
        height = height if dimensions == 3 else 0.0
        # The steepest rays of an oil lens are faint, and would make the PSF several times as wide.
        cone = max(height, lens.focal_shift / 2) * min(math.tan(lens.aperture), 1.25)
        radius = airy_radii * lens.airy_radius + cone
        reaches = zip((height, radius, radius)[-dimensions:], steps, strict=True)
        size = [2 * math.ceil(reach / step) + 1 for reach, step in reaches]
    shape = tuple(check_count("size", each) for each in for_each_axis("size", size, dimensions))
    if max(shape) > _WIDEST or math.prod(shape) > _MOST_VOXELS:
        raise ValueError(
            f"the PSF would have the shape {shape}; give the spacing in µm, or a smaller size"
        )
    voxels = Voxels(shape, steps)
    if (
        max(steps[-2:]) > _COARSEST * lens.airy_radius
        or (dimensions == 3 and steps[0] > _COARSEST * lens.focal_depth)
        or voxels.reach > _MOST_AIRY_RADII * lens.airy_radius
        or -voxels.planes[0] > _MOST_DEPTHS * lens.focal_depth
    ):
        raise ValueError(
            f"the focus is {lens.airy_radius:.2g} µm wide, and would be lost in {shape} pixels of "
            f"{steps} µm; give the spacing in µm in the sample, or a smaller size"
        )
    return voxels
