"""From a picture and a PSF with named axes to calls of `deblur`."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

import pnpd_torch
from pnpd_torch.cli import gaps
from pnpd_torch.cli.precision import float_dtype
from pnpd_torch.files.picture import Picture, white_level
from pnpd_torch.files.psfs.reading import MOST_CHANNELS, Psf
from pnpd_torch.restore.errors import NothingObservedError


def _has_no_focus(planes: NDArray) -> bool:
    """Whether its first and last planes are about as bright as any, as no volume's are."""
    peaks = planes.max(axis=(1, 2))
    return bool(min(peaks[0], peaks[-1]) > peaks.max() / 3)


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
        if "Q" in axes and shape[axes.rindex("Q")] == planes and _has_no_focus(psf.values):
            warnings.warn(
                f"the PSF's {planes} planes are taken for a volume; if they are one PSF for each "
                "band or channel, give --psf-axes CYX",
                stacklevel=2,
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
            f"{shape[picture.channel_axis]}; give one PSF, or one for each channel, or name "
            "its axes with --psf-axes"
        )
    return picture, psf


_SPACED = ("auto", "tv", "hessian")


def _is_mask(missing: object) -> bool:
    return not isinstance(missing, str | None)


def _by_channel(pixels: Any, psf: Psf | None, report: Callable[[str], None], **options: Any) -> Any:
    """Restore the channels along the first axis apart: two stains need not share their edges."""
    missing = options.pop("missing", None)

    def report_channel(index: int, line: str) -> None:
        report(f"channel {index}: {line}")

    return np.stack(
        [
            pnpd_torch.deblur(
                pixels[index],
                psf and (psf.values[index] if "C" in psf.axes else psf.values),
                missing=missing[index] if _is_mask(missing) else missing,
                report=partial(report_channel, index),
                **options,
            )
            for index in range(len(pixels))
        ]
    )


def _deblur(pixels: Any, picture: Picture, psf: Psf | None, **options: Any) -> Any:
    spatial, channel = psf.spatial_axes if psf else "YX", picture.channel_axis
    last = [picture.axes.index(name) for name in spatial]
    first = [] if channel is None else [channel]
    order = first + [axis for axis in range(pixels.ndim) if axis not in first + last] + last
    pixels = pixels.transpose(order)
    if _is_mask(options.get("missing")):
        options["missing"] = options["missing"].transpose(order)
    spaced = options.get("model") is None and options.get("prior", "tv") in _SPACED
    if spaced and "Z" in spatial and all(picture.spacing.get(name) for name in spatial):
        options.setdefault("spacing", [picture.spacing[name] for name in spatial])
    if channel is None:
        restored = pnpd_torch.deblur(pixels, psf and psf.values, **options)
    elif picture.colour is None:
        restored = _by_channel(pixels, psf, **options)
    else:
        kernel = psf and (psf.values[None] if "C" in psf.axes else psf.values)
        restored = pnpd_torch.deblur(pixels, kernel, channel_axis=0, **options)
    return restored.transpose(np.argsort(order).tolist())


def _deblur_to_floats(pixels: Any, picture: Picture, psf: Psf | None, **options: Any) -> Any:
    # A given λ, a given solver and sRGB's curve take the largest integer as 1, and must go on so.
    solver = isinstance(options.get("model"), pnpd_torch.Solver)
    white = white_level(pixels.dtype) if solver or options["linear"] or "lam" in options else 1
    floats = pixels.astype(float_dtype(pixels.dtype))
    floats /= white
    if "noise" in options:
        options["noise"] /= white
    if isinstance(options.get("clipping"), tuple):
        options["clipping"] = (np.array(options["clipping"], floats.dtype) / white).tolist()
    floats = _deblur(floats, picture, psf, **options)
    floats *= white
    return floats


def restore(picture: Picture, psf: Psf | None, linear: bool, **options: Any) -> Picture:
    """The restored picture, in floats if it is `unrounded`. `options` are those of `deblur`."""
    widens = picture.unrounded and picture.pixels.dtype != float_dtype(picture.pixels.dtype)
    if linear and picture.colour == "cmyk":
        raise ValueError("--linear is for sRGB and grey, and this is CMYK; leave it out")
    run = partial(
        _deblur_to_floats if widens else _deblur, picture.pixels, picture, psf, linear=linear
    )
    hidden = gaps.transparent(picture)
    if "missing" in options and (hidden is not None or picture.no_data is not None):
        options["missing"] = gaps.blanks(picture)
    if hidden is None:
        pixels = run(**options)
    else:
        try:
            pixels = run(**options | {"missing": hidden | options.get("missing", False)})
        except NothingObservedError:
            warnings.warn(
                "too little of the picture is visible to leave its transparent pixels out, so "
                "their colour may ring into the rest; crop it to what is visible",
                stacklevel=2,
            )
            pixels = run(**options)
        pixels = np.where(hidden, picture.pixels, pixels)
    return replace(picture, pixels=gaps.avoid_no_data(pixels, picture.no_data))
