"""From a picture and a PSF with named axes to calls of `deblur`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

import pnpd_torch
from pnpd_torch.cli.values import PsfShape
from pnpd_torch.files import srgb
from pnpd_torch.files.picture import Picture
from pnpd_torch.files.psfs import MOST_CHANNELS, Psf


def generate_psf(shape: PsfShape) -> Psf:
    generator = getattr(pnpd_torch, f"{shape.name}_psf")
    return Psf(generator(*shape.numbers).double().numpy())


def check_blanks(picture: Picture) -> None:
    """Name the NaN pixels of a picture in memory. Those of a lazy one show when it is computed."""
    pixels = picture.pixels
    if isinstance(pixels, np.ndarray) and pixels.dtype.kind == "f" and np.isnan(pixels.min()):
        blank = np.isnan(pixels)
        first = zip(picture.axes, np.unravel_index(blank.argmax(), blank.shape), strict=True)
        place, total = ", ".join(f"{name}={index}" for name, index in first), blank.sum()
        raise ValueError(
            f"it has {total} blank (NaN) pixel{'s' * int(total > 1)}, the first at {place}; "
            "--missing nan fills them in"
        )


def name_depth(picture: Picture, psf: Psf) -> tuple[Picture, Psf]:
    """Settle from both files what an unnamed axis is: the depth, or one PSF for each channel."""
    axes, shape = picture.axes, picture.pixels.shape
    if psf.axes == "QYX":
        planes, axis = len(psf.values), picture.channel_axis
        has_depth = "Z" in axes or "Q" in axes
        fits_channels = axis is not None and shape[axis] == planes
        fits_stack = "Q" in axes and shape[axes.rindex("Q")] == planes <= MOST_CHANNELS
        if has_depth and (fits_channels or fits_stack):
            raise ValueError(
                f"the PSF's {planes} planes may be a volume or one for each channel; "
                "say which with --psf-axes ZYX or CYX"
            )
        psf = replace(psf, axes="CYX" if fits_channels else "ZYX")
    for name, what in (("Z", "is a volume"), ("C", "has channels")):
        if name in psf.axes and name not in axes:
            if axes.count("Q") != 1:
                raise ValueError(
                    f"the PSF {what} (shape {psf.values.shape}), but the picture's axes {axes} "
                    f"have no {name}; give one 2D PSF, or name the axes with --axes and --psf-axes"
                )
            axes = axes.replace("Q", name)
    picture = replace(picture, axes=axes)
    if "C" in psf.axes and len(psf.values) != shape[picture.channel_axis]:
        raise ValueError(
            f"the PSF has {len(psf.values)} channels and the picture "
            f"{shape[picture.channel_axis]}; give one PSF, or one for each channel"
        )
    return picture, psf


def _pointwise(function: Callable[[NDArray], NDArray], pixels: Any, dtype: DTypeLike) -> Any:
    if isinstance(pixels, np.ndarray):
        return function(pixels)
    return pixels.map_blocks(function, meta=np.empty((0,) * pixels.ndim, dtype))


def _by_channel(pixels: Any, psf: Psf, report: Callable[[str], None], **options: Any) -> Any:
    """Restore the channels along the first axis apart: two stains need not share their edges."""

    def report_channel(index: int, line: str) -> None:
        report(f"channel {index}: {line}")

    return np.stack(
        [
            pnpd_torch.deblur(
                pixels[index],
                psf.values[index] if "C" in psf.axes else psf.values,
                report=partial(report_channel, index),
                **options,
            )
            for index in range(len(pixels))
        ]
    )


def _deblur(pixels: Any, picture: Picture, psf: Psf, **options: Any) -> Any:
    spatial, channel = psf.axes.removeprefix("C"), picture.channel_axis
    last = [picture.axes.index(name) for name in spatial]
    first = [] if channel is None else [channel]
    order = first + [axis for axis in range(pixels.ndim) if axis not in first + last] + last
    pixels = pixels.transpose(order)
    uses_tv = options.get("model") is None and options.get("prior", "tv") == "tv"
    if uses_tv and "Z" in spatial and all(picture.spacing.get(name) for name in spatial):
        options.setdefault("spacing", [picture.spacing[name] for name in spatial])
    if channel is None:
        restored = pnpd_torch.deblur(pixels, psf.values, **options)
    elif picture.colour is None:
        restored = _by_channel(pixels, psf, **options)
    else:
        kernel = psf.values[None] if "C" in psf.axes else psf.values
        restored = pnpd_torch.deblur(pixels, kernel, channel_axis=0, **options)
    return restored.transpose(np.argsort(order).tolist())


def restore(picture: Picture, psf: Psf, linear: bool, **options: Any) -> Picture:
    """The restored picture. `options` are those of `deblur`."""
    pixels, dtype = picture.pixels, picture.pixels.dtype
    if not linear:
        return replace(picture, pixels=_deblur(pixels, picture, psf, **options))
    if picture.colour == "cmyk":
        raise ValueError("--linear is for sRGB and grey, and this is CMYK; leave it out")
    if "noise" in options:
        options["noise"] /= srgb.white_level(dtype)
    light = _pointwise(srgb.to_linear, pixels, np.promote_types(dtype, np.float32))
    light = _deblur(light, picture, psf, **options)
    return replace(picture, pixels=_pointwise(partial(srgb.from_linear, dtype=dtype), light, dtype))
