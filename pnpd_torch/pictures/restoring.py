"""From a picture and a PSF with named axes to calls of `deblur`."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

import pnpd_torch
from pnpd_torch.files.picture import Picture, white_level
from pnpd_torch.files.psfs.reading import MOST_CHANNELS, Psf
from pnpd_torch.pictures import gaps
from pnpd_torch.pictures.precision import float_dtype
from pnpd_torch.restore.errors import NothingObservedError


def _has_no_focus(planes: NDArray) -> bool:
    """Whether its outer planes are about as bright as any, as no volume's are."""
    peaks = planes.max(axis=(1, 2))
    return bool(min(peaks[0], peaks[-1]) > peaks.max() / 3 or max(peaks[[0, -1]]) == peaks.max())


def _name_planes(picture: Picture, psf: Psf) -> str:
    """The axes of a PSF whose file does not say what its planes are."""
    axes, shape, planes = picture.axes, picture.pixels.shape, len(psf.values)
    fits_channels = picture.channel_axis is not None and shape[picture.channel_axis] == planes
    fits_stack = "Q" in axes and shape[axes.rindex("Q")] == planes
    has_depth = "Z" in axes or ("Q" in axes and not picture.flat_stack)
    may_be_bands = fits_stack and (planes <= MOST_CHANNELS or _has_no_focus(psf.values))
    if has_depth and (fits_channels or may_be_bands):
        raise ValueError(
            f"the PSF's {planes} planes may be a volume or one for each channel; "
            "say which with --psf-axes ZYX or CYX"
        )
    return "CYX" if fits_channels or (fits_stack and not has_depth) else "ZYX"


def name_depth(picture: Picture, psf: Psf) -> tuple[Picture, Psf]:
    """Settle from both files what an unnamed axis is: the depth, or one PSF for each channel."""
    axes, shape, is_said = picture.axes, picture.pixels.shape, "Z" in psf.axes
    if psf.axes == "QYX":
        psf = replace(psf, axes=_name_planes(picture, psf))
    for name, what in (("Z", "is a volume"), ("C", "has channels")):
        if name in psf.axes and name not in axes:
            if axes.count("Q") != 1 or (name == "Z" and picture.flat_stack and not is_said):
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
                None if psf is None else psf.channels[index if "C" in psf.axes else 0],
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
        restored = pnpd_torch.deblur(pixels, None if psf is None else psf.values, **options)
    elif picture.colour is None:
        restored = _by_channel(pixels, psf, **options)
    else:
        kernel = None if psf is None else psf.values[None] if "C" in psf.axes else psf.values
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
    if picture.sensor is not None:  # its light is linear already
        options, linear = {"clipping": (-np.inf, picture.sensor.white)} | options, False
    run = partial(
        _deblur_to_floats if widens else _deblur, picture.pixels, picture, psf, linear=linear
    )
    hidden = gaps.transparent(picture, psf.spatial_axes if psf else "YX")
    if "missing" in options and (hidden is not None or picture.no_data is not None):
        options["missing"] = gaps.blanks(picture)
    if hidden is None:
        pixels = gaps.avoid_no_data(run(**options), picture.no_data)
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
        pixels = gaps.avoid_no_data(pixels, picture.no_data)
        is_filled = "missing" in options and picture.mask is not None
        pixels = np.where(
            hidden & ~gaps.blanks(picture) if is_filled else hidden, picture.pixels, pixels
        )
    return replace(picture, pixels=pixels)
