"""From a PSF's form on the command line, and what the picture's file knows, to its values."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

import pnpd_torch
from pnpd_torch.files.picture import Picture
from pnpd_torch.files.psfs.reading import Psf
from pnpd_torch.files.sampling import Sampling
from pnpd_torch.pictures.forms import MICROSCOPES, NEEDED, PsfShape

Size = int | tuple[int, ...] | None

_SMALLEST_REAL_PINHOLE = 8  # in µm
_WIDEST_PINHOLE = 10  # in Airy units
_WIDTHS = {"gaussian": 2.355, "disk": 2, "motion": 1, "airy": 1, "moffat": 1}  # for a size of 1
_EXTENTS, _LARGEST = {"gaussian": 8, "disk": 2, "motion": 1}, 4097
_EXAMPLES = {"na": "na=1.4", "wavelength": "wavelength=520", "index": "index=1.515"}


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


def given_sampling(spacing: Sequence[float]) -> Sampling:
    """The voxel size of --spacing, where that is in µm."""
    if len(spacing) > 3:
        raise ValueError(f"--spacing has {len(spacing)} values; give Z,Y,X or Y,X, or one for both")
    steps = [*spacing] * (2 if len(spacing) == 1 else 1)
    return Sampling(dict(zip(spatial_axes(len(steps)), steps, strict=True)))


@lru_cache(maxsize=8)  # the pictures of a folder mostly share their PSF
def _generated(name: str, *arguments: Any, **options: Any) -> NDArray:
    return getattr(pnpd_torch, f"{name}_psf")(*arguments, **options).double().numpy()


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


def _pinhole(stored: Mapping[str, float], airy_unit: float) -> float:
    """In Airy units, from a diameter in µm. A small one is in the sample, a large one magnified."""
    if "pinhole_size" not in stored or not airy_unit > 0:
        return 1.0
    size = stored["pinhole_size"]
    if size < _SMALLEST_REAL_PINHOLE:
        return round(size / airy_unit, 3)
    pinhole = size / stored.get("magnification", 1) / airy_unit
    if "magnification" in stored and pinhole <= _WIDEST_PINHOLE:
        return round(pinhole, 3)
    warnings.warn(
        f"the file's pinhole of {size:g} µm lies behind an unknown magnification, and is taken "
        "as 1 Airy unit; give yours as in confocal:pinhole=0.8",
        stacklevel=2,
    )
    return 1.0


def _optics(shape: PsfShape, picture: Picture | None) -> list[dict[str, float]]:
    """The settings for each channel: those that were given, over those of the file."""
    count = max(map(len, shape.optics.values()), default=1)
    known: Sequence[Any] = ()
    if picture is not None:
        count = 1 if picture.channel_axis is None else picture.pixels.shape[picture.channel_axis]
        known = picture.optics
    if len(known) != count:  # the axes were renamed, so only what all channels share still holds
        shared = set.intersection(*(set(each.items()) for each in known or [{}]))
        known = [dict(shared)] * count
    channels = [{k: v for k, v in each.items() if k in MICROSCOPES[shape.name]} for each in known]
    for name, numbers in shape.optics.items():
        if len(numbers) not in (1, count):
            raise ValueError(
                f"{name} has {len(numbers)} values for {count} channel{'s' * (count > 1)}; give "
                "one, or one for each, and name the axis of the channels with --axes"
            )
        for index, channel in enumerate(channels):
            channel[name] = numbers[index % len(numbers)]
    if lacking := [name for name in NEEDED if any(name not in each for each in channels)]:
        example = ",".join(_EXAMPLES[name] for name in lacking)
        raise ValueError(
            f"{shape.name} needs {', '.join(lacking)}, which no OME metadata gives; write "
            f"yours as in {shape.name}:{example}"
        )
    if shape.name == "confocal":
        for each, stored in zip(channels, known, strict=True):
            each.setdefault("excitation", each["wavelength"])
            if "pinhole" not in each:
                each["pinhole"] = _pinhole(stored, 1.22e-3 * each["wavelength"] / each["na"])
    return channels if any(each != channels[0] for each in channels) else channels[:1]


def _spelled(name: str, channels: Sequence[dict[str, float]]) -> str:
    values = [f"{each[name]:g}" for each in channels]
    return f"{name}=" + "/".join(values if len(set(values)) > 1 else values[:1])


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
    depth, across = voxel.steps.values()
    steps = (depth, across, across)
    return [_generated(shape.name, spacing=steps, size=size, **each).sum(1) for each in channels]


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
    channels, voxel = _optics(shape, picture), _voxel(picture, spacing)
    steps = tuple(voxel.steps.values())
    if picture is not None and picture.side_view:
        psfs = _side_view(shape, channels, voxel, size)
    else:
        psfs = [_generated(shape.name, spacing=steps, size=size, **each) for each in channels]
    settings = ",".join(_spelled(name, channels) for name in MICROSCOPES[shape.name])
    report(f"the PSF is {shape.name}:{settings} on pixels of {voxel.describe('ZYX')}")
    return in_channels(psfs, voxel)
