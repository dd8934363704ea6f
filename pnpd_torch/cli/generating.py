"""From a PSF's form on the command line, and what the picture's file knows, to its values."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

import pnpd_torch
from pnpd_torch.cli.shapes import MICROSCOPES, NEEDED, PsfShape
from pnpd_torch.files.picture import Picture
from pnpd_torch.files.psfs.reading import Psf
from pnpd_torch.files.sampling import Sampling

Size = int | tuple[int, ...] | None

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
        channels = [{"excitation": each["wavelength"], "pinhole": 1.0} | each for each in channels]
    return channels if any(each != channels[0] for each in channels) else channels[:1]


def _spelled(name: str, channels: Sequence[dict[str, float]]) -> str:
    values = [f"{each[name]:g}" for each in channels]
    return f"{name}=" + "/".join(values if len(set(values)) > 1 else values[:1])


def generate_psf(
    shape: PsfShape,
    picture: Picture | None,
    spacing: Sequence[float] | None,
    report: Callable[[str], None],
    size: Size = None,
) -> Psf:
    """A microscope's PSF is for the voxels of `picture`, unless `spacing` gives them."""
    if shape.name not in MICROSCOPES:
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
    psfs = [_generated(shape.name, spacing=steps, size=size, **each) for each in channels]
    settings = ",".join(_spelled(name, channels) for name in MICROSCOPES[shape.name])
    report(f"the PSF is {shape.name}:{settings} on pixels of {voxel.describe('ZYX')}")
    return in_channels(psfs, voxel)
