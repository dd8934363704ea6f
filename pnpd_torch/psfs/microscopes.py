"""The PSFs of fluorescence microscopes. Lengths are in µm, but wavelengths are given in nm."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

from pnpd_torch.operators.field import PSFField
from pnpd_torch.operators.psfs import for_each_axis
from pnpd_torch.psfs.optics import Lens, around
from pnpd_torch.psfs.voxels import Voxels, voxels_for
from pnpd_torch.validation import check_number

Spacing = float | Sequence[float]
Size = int | Sequence[int] | None
Depth = float | Sequence[float] | None

# Of the focal shift, in wavelengths. By then a point is a smear of hundreds of planes.
_MOST_SHIFT = 100
# The nodes of a field lie this many waves (RMS) of aberration apart.
_ABERRATION_STEP, _MOST_NODES = 0.2, 17


def _micrometres(name: str, wavelength: float) -> float:
    if not 100 <= check_number(name, wavelength) <= 20000:
        raise ValueError(f"{name} must be in nm, such as 520, not {wavelength:g}")
    return float(wavelength) / 1000


def _lenses(
    na: float, wavelength: float, index: float, sample_index: float | None, depth: Depth
) -> list[Lens]:
    """One for each PSF that is asked for."""
    na, index = check_number("na", na), check_number("index", index, most=4)
    if na >= index:
        raise ValueError(
            f"na ({na:g}) must be below the refractive index ({index:g}), which is 1.0 for air, "
            "1.33 for water and 1.515 for oil"
        )
    lens = Lens(na, index, _micrometres("wavelength", wavelength), index)
    if (sample_index is None) != (depth is None):
        raise ValueError(
            "sample_index and depth go together: give the sample's refractive index, such as 1.33, "
            "and the depth below the cover slip in µm"
        )
    if sample_index is None or depth is None:
        return [lens]
    if check_number("sample_index", sample_index, most=4) < 1:
        raise ValueError(f"sample_index must be at least 1, as of air, not {sample_index:g}")
    lens = replace(lens, sample_index=float(sample_index))
    if np.shape(depth) not in ((), (2,)):
        raise ValueError(f"depth must be one number, or a pair (first, last), not {depth!r}")
    ends = [check_number("depth", each, zero=True) for each in for_each_axis("depth", depth, 2)]
    deepest = max(ends)
    if replace(lens, depth=deepest).focal_shift > _MOST_SHIFT * lens.wavelength:
        raise ValueError(
            f"at a depth of {deepest:g} µm such a sample leaves no focus; give the depth in µm"
        )
    if np.ndim(depth) == 0:
        return [lens.focused(deepest)]
    change = lens.aberration_per_depth * abs(ends[1] - ends[0])
    count = min(max(math.ceil(change / _ABERRATION_STEP) + 1, 2), _MOST_NODES)
    return [lens.focused(each) for each in np.linspace(ends[0], ends[1], count).tolist()]


def _laser(lens: Lens, excitation: float | None) -> Lens:
    if excitation is None:
        return lens
    return replace(lens, wavelength=_micrometres("excitation", excitation))


def _voxels(
    lenses: Sequence[Lens], spacing: Spacing, size: Size, focal_depths: float, airy_radii: float
) -> Voxels:
    """Aberration draws the focus out along the axis, by about half of its shift."""
    lens = max(lenses, key=lambda each: each.depth)
    height = focal_depths * lens.focal_depth + lens.focal_shift / 2
    return voxels_for(lens, spacing, size, height, airy_radii)


def _psfs(lenses: Sequence[Lens], voxels: Voxels, quadrant: Callable[[Lens], NDArray]) -> Any:
    """One PSF, or a field with a node for each lens."""
    if len(lenses) > 1 and len(voxels.shape) == 2:
        raise ValueError(
            "a range of depths is for a stack; give one depth, or spacing as (z, y, x)"
        )
    each = [voxels.unfold(quadrant(lens)) for lens in lenses]
    psfs = torch.tensor(np.array(each), dtype=torch.get_default_dtype())
    if len(lenses) == 1:
        return psfs[0]
    rises = lenses[-1].depth < lenses[0].depth
    return PSFField((psfs.flip(1) if rises else psfs)[:, None, None])


def widefield_psf(
    na: float,
    wavelength: float,
    index: float,
    spacing: Spacing,
    *,
    size: Size = None,
    sample_index: float | None = None,
    depth: Depth = None,
) -> Any:
    """The PSF of a widefield fluorescence microscope, summed over each pixel's area, as a tensor.

    Args:
        na: the objective's numerical aperture.
        wavelength: of the emitted light, in nm.
        index: the refractive index of the immersion medium.
        spacing: the size of a pixel in the sample, in µm. (z, y, x) gives a 3D PSF.
        size: in pixels, for all axes or for each. The default follows the optics.
        sample_index: the refractive index of the sample, if it is not `index`. It needs a `depth`.
        depth: of the point below the cover slip, in µm. The PSF is centred on its brightest plane,
            and later planes lie deeper. A pair gives the depths of a stack's first and last plane,
            and the result is then a `PSFField`.
    """
    lenses = _lenses(na, wavelength, index, sample_index, depth)
    voxels = _voxels(lenses, spacing, size, focal_depths=6, airy_radii=6)

    def quadrant(lens: Lens) -> NDArray:
        return voxels.over_areas(lens.profile(voxels.planes, voxels.reach), lens)

    return _psfs(lenses, voxels, quadrant)


def confocal_psf(
    na: float,
    wavelength: float,
    index: float,
    spacing: Spacing,
    *,
    excitation: float | None = None,
    pinhole: float = 1.0,
    size: Size = None,
    sample_index: float | None = None,
    depth: Depth = None,
) -> Any:
    """The PSF of a point-scanning confocal: the laser's focus times the light through the pinhole.

    Args:
        excitation: the laser's wavelength in nm; by default `wavelength`.
        pinhole: its diameter in Airy units, 1.22·`wavelength`/`na` in the sample; from 0 to 50.

    `widefield_psf` describes the other arguments.
    """
    lenses = _lenses(na, wavelength, index, sample_index, depth)
    pinhole = check_number("pinhole (in Airy units)", pinhole, zero=True, most=50)
    voxels = _voxels(lenses, spacing, size, focal_depths=min(2 + pinhole, 6), airy_radii=2)
    planes, reach = voxels.planes, voxels.reach

    def quadrant(lens: Lens) -> NDArray:
        excited = _laser(lens, excitation).profile(planes, reach)
        detected = lens.through_pinhole(planes, reach, pinhole * lens.airy_radius)
        return voxels.at_centres(excited) * voxels.at_centres(detected)

    return _psfs(lenses, voxels, quadrant)


def _lattice(reach: float) -> Counter[float]:
    """How many points of a hexagonal lattice of step 1 lie at each distance from one of them."""
    steps = range(-math.ceil(2 * reach), math.ceil(2 * reach) + 1)
    distances = (math.sqrt(a * a + a * b + b * b) for a in steps for b in steps)
    return Counter(distance for distance in distances if distance <= reach)


def spinning_disk_psf(
    na: float,
    wavelength: float,
    index: float,
    spacing: Spacing,
    *,
    excitation: float | None = None,
    pinhole: float = 1.0,
    pitch: float = 5.0,
    size: Size = None,
    sample_index: float | None = None,
    depth: Depth = None,
) -> Any:
    """The PSF of a spinning-disk confocal, with the haze that passes the neighbouring pinholes.

    A camera forms the picture, so it is the emitted light times the laser's foci on the pinhole.

    Args:
        pitch: from one pinhole to the next, in their diameters; from 2 to 100.

    `confocal_psf` and `widefield_psf` describe the other arguments.
    """
    lenses = _lenses(na, wavelength, index, sample_index, depth)
    if check_number("pinhole (in Airy units)", pinhole, most=50) < 0.2:
        raise ValueError(f"a disk's pinhole must be at least 0.2 Airy units, not {pinhole:g}")
    if check_number("pitch (in pinhole diameters)", pitch, most=100) < 2:
        raise ValueError(f"pitch must be at least 2 pinhole diameters, such as 5, not {pitch:g}")
    voxels = _voxels(lenses, spacing, size, focal_depths=6, airy_radii=4)
    planes, radius = voxels.planes, pinhole * lenses[0].airy_radius
    step, radii = 2 * pitch * radius, lenses[0].radii(voxels.reach)
    # The laser's cone is about as wide as the PSF, so foci up to twice as far reach its rim.
    rings = _lattice(2 * voxels.reach / step)

    def quadrant(lens: Lens) -> NDArray:
        farthest = radii[-1] + max(rings) * step
        passed = _laser(lens, excitation).through_pinhole(planes, farthest, radius)
        # The pinholes lie on spirals, so the lattice passes a point at every angle.
        excited = sum(n * around(passed, radii, ring * step, 24) for ring, n in rings.items())
        emitted = lens.profile(planes, radii[-1])(radii)
        return voxels.over_areas(CubicSpline(radii, emitted * excited, axis=1), lens)

    return _psfs(lenses, voxels, quadrant)


def light_sheet_psf(
    na: float,
    wavelength: float,
    index: float,
    spacing: Spacing,
    *,
    thickness: float,
    size: Size = None,
    sample_index: float | None = None,
    depth: Depth = None,
) -> Any:
    """The PSF of a light-sheet microscope: the widefield one times the sheet's Gaussian profile.

    Args:
        thickness: of the sheet at half its height (FWHM), in µm.

    `widefield_psf` describes the other arguments, which are those of the detecting objective.
    """
    lenses = _lenses(na, wavelength, index, sample_index, depth)
    thickness = check_number("thickness (in µm)", thickness, most=100)
    focal_depths = min(1.5 * thickness / lenses[0].focal_depth, 6)
    voxels = _voxels(lenses, spacing, size, focal_depths, airy_radii=6)
    sheet = 0.5 ** ((2 * voxels.planes / thickness) ** 2)

    def quadrant(lens: Lens) -> NDArray:
        emitted = voxels.over_areas(lens.profile(voxels.planes, voxels.reach), lens)
        return sheet[:, None, None] * emitted

    return _psfs(lenses, voxels, quadrant)
