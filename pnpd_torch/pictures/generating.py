"""From a PSF's form on the command line, and what the picture's file knows, to its values."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

import pnpd_torch
from pnpd_torch.files.picture import Picture
from pnpd_torch.files.psfs.grids import Grid
from pnpd_torch.files.psfs.psf import Psf
from pnpd_torch.files.sampling import Sampling
from pnpd_torch.operators.nodes import tents
from pnpd_torch.pictures import optics
from pnpd_torch.pictures.forms import LAST_DEPTH, MICROSCOPES, PsfShape

Size = int | tuple[int, ...] | None

_WIDTHS = {"gaussian": 2.355, "disk": 2, "motion": 1, "airy": 1, "moffat": 1}  # for a size of 1
_EXTENTS, _LARGEST = {"gaussian": 8, "disk": 2, "motion": 1}, 4097
# In voxels from a widefield PSF's centre. Light from further aside is an even haze, and each voxel
# here widens the overlap of the tiles. Next to none that is left then comes from further above.
_WIDEST_REACH, _DEEPEST_REACH, _MOST_DEFAULT_DEPTHS = 63, 511, 40


def spatial_axes(dimensions: int) -> str:
    return "ZYX"[-dimensions:]


def in_channels(psfs: Sequence[NDArray], sampling: Sampling) -> Psf:
    """One PSF for all channels, or one for each, padded to one size."""
    axes = spatial_axes(psfs[0].ndim)
    if len(psfs) == 1:
        return Psf(psfs[0], axes, sampling)
    shape = np.max([psf.shape for psf in psfs], axis=0)
    stack = np.zeros((len(psfs), *shape))
    for target, psf in zip(stack, psfs, strict=True):
        first = shape // 2 - np.array(psf.shape) // 2
        target[tuple(map(slice, first, first + psf.shape))] = psf
    return Psf(stack, "C" + axes, sampling)


def fields_in_channels(found: Sequence["NDArray | pnpd_torch.PSFField"], sampling: Sampling) -> Psf:
    """The same where some may be fields with even nodes. All get the finest grid."""
    fields = [each for each in found if isinstance(each, pnpd_torch.PSFField)]
    if not fields:
        return in_channels([np.asarray(each) for each in found], sampling)
    nodes, listed = tuple(np.max([each.nodes for each in fields], axis=0).tolist()), []
    for each in found:
        psfs = (
            each.psfs.numpy()
            if isinstance(each, pnpd_torch.PSFField)
            else each[(None,) * len(nodes)]
        )
        for axis, count in enumerate(nodes):
            weights = tents(np.linspace(0, 1, psfs.shape[axis]).tolist(), np.linspace(0, 1, count))
            psfs = np.moveaxis(np.tensordot(weights, psfs, (0, axis)), 0, axis)
        listed += list(psfs.reshape(-1, *psfs.shape[len(nodes) :]))
    values, has_channels = in_channels(listed, sampling).values, len(found) > 1
    values = values.reshape(*[len(found)] * has_channels, *nodes, *values.shape[1:])
    return Psf(values, "C" * has_channels + spatial_axes(len(nodes)), sampling, grid=Grid(nodes))


def given_sampling(spacing: Sequence[float]) -> Sampling:
    """The voxel size of --spacing, where that is in µm."""
    if len(spacing) > 3:
        raise ValueError(f"--spacing has {len(spacing)} values; give Z,Y,X or Y,X, or one for both")
    steps = [*spacing] * (2 if len(spacing) == 1 else 1)
    return Sampling(dict(zip(spatial_axes(len(steps)), steps, strict=True)))


@lru_cache(maxsize=8)  # the pictures of a folder mostly share their PSF
def _generated(name: str, *arguments: Any, **options: Any) -> Any:
    if LAST_DEPTH in options:
        options["depth"] = options["depth"], options.pop(LAST_DEPTH)
    psf = getattr(pnpd_torch, f"{name.replace('-', '_')}_psf")(*arguments, **options)
    return psf if isinstance(psf, pnpd_torch.PSFField) else psf.double().numpy()


def _voxel(picture: Picture | None, spacing: Sequence[float] | None) -> Sampling:
    if spacing is not None:
        return given_sampling(spacing)
    if picture is not None and (sampling := Sampling.of(picture)).unit == "µm":
        has_depth = "Z" in picture.axes and picture.pixels.shape[picture.axes.index("Z")] > 1
        if steps := sampling.along("ZYX" if has_depth else "YX"):
            return given_sampling(steps)
    raise ValueError(
        "a microscope's PSF needs the voxel size, which no file gives; add it in µm, as in "
        "--spacing 0.3,0.1,0.1 for a stack or --spacing 0.1 for a picture"
    )


def _check_width(shape: PsfShape, picture: Picture) -> None:
    """Refuse a form that cannot fit, before it is computed. Nearer cases show when it is cut."""
    sides = picture.length("Y"), picture.length("X")
    size = max(shape.numbers[-2:]) if shape.name == "gaussian" else shape.numbers[0]
    if _WIDTHS[shape.name] * size > 2 * max(sides):
        raise ValueError(
            f"the PSF {shape} is larger than the image {sides} even in its bright core; give "
            "its size in the picture's pixels"
        )


def _check_extent(shape: PsfShape, size: Size) -> None:
    """With no picture to fit, only this stops a mistyped width. Other forms limit themselves."""
    width = max(shape.numbers) if shape.name == "gaussian" else shape.numbers[0]
    extent = _EXTENTS.get(shape.name, 0) * width if size is None else np.max(size)
    if extent > _LARGEST:
        raise ValueError(
            f"the PSF {shape} would be {extent:.0f} pixels wide, over {_LARGEST}; give its size "
            "in pixels"
        )


def _side_view(shape: PsfShape, channels: Any, voxel: Sampling, size: Size) -> list[NDArray]:
    """For a section along the optical axis, through a sample that is alike on both its sides."""
    if len(voxel.steps) != 2:
        raise ValueError("the picture's rows are the depth; give --spacing two values, Z,X")
    if LAST_DEPTH in shape.optics:
        raise ValueError("a range of depths is for a stack; give one depth for a section")
    depth, across = voxel.steps.values()
    steps = (depth, across, across)
    return [_generated(shape.name, spacing=steps, size=size, **each).sum(1) for each in channels]


def _size_for_stack(picture: Picture, channels: Any, steps: tuple[float, ...]) -> Size:
    """Of a widefield PSF, whose light reaches every plane. It is no less than by default."""
    planes = max(picture.length("Z"), picture.length("Q"))
    psfs = [_generated("widefield", spacing=steps, **each) for each in channels]
    usual = np.max([getattr(each, "psfs", each).shape[-3:] for each in psfs], axis=0)
    reach = min(planes - 1, _DEEPEST_REACH, _MOST_DEFAULT_DEPTHS * (usual[0] // 2))
    if reach <= usual[0] // 2:
        return None
    # The default holds the cone of light, which widens with the depth.
    cones = np.minimum(usual[1:] // 2 * reach // (usual[0] // 2), _WIDEST_REACH)
    return tuple(2 * int(each) + 1 for each in (reach, *np.maximum(cones, usual[1:] // 2)))


def generate_psf(
    shape: PsfShape,
    picture: Picture | None,
    spacing: Sequence[float] | None,
    report: Callable[[str], None],
    size: Size = None,
) -> Psf:
    """A microscope's PSF is for the voxels of `picture`, unless `spacing` gives them."""
    if shape.name not in MICROSCOPES:
        if picture is not None and size is None:
            _check_width(shape, picture)
        else:
            _check_extent(shape, size)
        has_axes = shape.name == "gaussian" and len(shape.numbers) > 1
        if isinstance(size, tuple) and shape.name != "gaussian":
            raise ValueError(f"a PSF of the form {shape.name} is square; give --size one number")
        if has_axes:  # said aloud, since gaussian:1,5 may be meant as 1.5
            widths = zip(spatial_axes(len(shape.numbers)), shape.numbers, strict=True)
            report("the Gaussian's sigma is " + ", ".join(f"{w:g} along {a}" for a, w in widths))
        numbers = [shape.numbers] if has_axes else shape.numbers
        return in_channels([_generated(shape.name, *numbers, size=size)], Sampling())
    restored, voxel = optics.settings(shape, picture), _voxel(picture, spacing)
    channels, steps = optics.for_all(restored, picture), tuple(voxel.steps.values())
    if picture is not None:
        optics.warn_of_modality(picture, shape)
    if picture is not None and picture.side_view:
        psfs = _side_view(shape, channels, voxel, size)
    else:
        if shape.name == "widefield" and picture is not None and len(steps) == 3:
            size = size or _size_for_stack(picture, channels, steps)
        psfs = [_generated(shape.name, spacing=steps, size=size, **each) for each in channels]
    names = [name for name in MICROSCOPES[shape.name] if name in restored[0]]
    settings = ",".join(optics.spelled(name, restored) for name in names)
    settings += "".join(f"..{last:g}" for last in shape.optics.get(LAST_DEPTH, ()))
    report(f"the PSF is {shape.name}:{settings} on pixels of {voxel.describe('ZYX')}")
    return fields_in_channels(psfs, voxel)
