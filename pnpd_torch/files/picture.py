"""A picture in memory, in one form for all file formats."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

MAX_BYTES = 8 * 2**30

COLOUR_CHANNELS = {None: 1, "rgb": 3, "cmyk": 4}

UNIT_NAMES = {
    "µm": "micrometer",
    "nm": "nanometer",
    "mm": "millimeter",
    "cm": "centimeter",
    "m": "meter",
    "Å": "angstrom",
    "in": "inch",
}
MICROMETRES = {"Å": 1e-4, "nm": 1e-3, "µm": 1.0, "mm": 1e3, "cm": 1e4, "in": 25400, "m": 1e6}
_SYMBOLS = {name: symbol for symbol, name in UNIT_NAMES.items()}
_SYMBOLS |= dict.fromkeys(("um", "micron", "microns", "\\u00B5m"), "µm")

PROGRAM = "pnpd-torch"  # with which a `record` starts


def unit_symbol(unit: str | None) -> str | None:
    return _SYMBOLS.get(unit or "", unit)


@dataclass(frozen=True)
class Picture:
    """Pixels as they are seen, and what is needed to write them as they came.

    `axes` has a letter for each axis of `pixels`: T is time, Z depth, C channels, Y rows, X columns
    and Q a stack of unknown meaning. Where a file has both channels and colours, the colours are S.
    """

    pixels: Any  # a NumPy array; from Zarr, a Dask array
    axes: str
    colour: str | None = None  # "rgb" or "cmyk"; None for grey and for unrelated channels
    alpha: NDArray | None = None  # one or more planes, along the last axis
    alpha_in_doubt: bool = False  # whether those planes may be data rather than opacity
    no_data: float | None = None  # a value that marks a pixel as blank, as NaN does
    channel_names: tuple[str | None, ...] = ()
    spacing: Mapping[str, float] = field(default_factory=dict)  # of Z, Y and X, in `unit`
    unit: str | None = None
    arcseconds: Mapping[str, float] = field(default_factory=dict)  # of Y and X, on the sky
    oversampling: float | None = None  # of a PSF: how many of its pixels span one of the detector
    optics: tuple[Mapping[str, float], ...] = ()  # for each channel, as `confocal_psf` names them
    record: str | None = None  # how it was made: a line of ASCII, for the formats that keep one
    unrounded: bool = False  # whether floats are written as floats where the file had integers
    dpi: tuple[float, float] | None = None  # across, down
    icc: bytes | None = None
    exif: bytes | None = None
    widened_from: str | None = None  # a narrower storage in the file, such as "a palette"
    unread: tuple[str, ...] = ()  # what the file has and no output gets, such as "EXIF data"
    metadata: Mapping[str, Any] = field(default_factory=dict)  # by the format that knows it

    @property
    def channel_axis(self) -> int | None:
        return next((self.axes.index(name) for name in "SC" if name in self.axes), None)


def check_size(shape: Sequence[int], dtype: DTypeLike, max_bytes: int) -> None:
    """Refuse what a header claims, before any memory is taken."""
    size = math.prod(map(int, shape)) * np.dtype(dtype).itemsize
    if size > max_bytes:
        raise ValueError(
            f"it claims {' x '.join(map(str, shape))} values ({_in_units(size)}), over the limit "
            f"of {_in_units(max_bytes)}; if that is its true size, raise --max-size"
        )


def _in_units(size: int) -> str:
    power = min(max(size.bit_length() - 1, 0) // 10, 4)
    return f"{size / 1024**power:.4g} {('bytes', 'KiB', 'MiB', 'GiB', 'TiB')[power]}"


def from_array(array: Any, axes: str | None = None, **details: Any) -> Picture:
    """The picture in a bare array. Unless named, a last axis of up to 4 holds channels."""
    if array.dtype.kind not in "buif":
        kind = "complex" if array.dtype.kind == "c" else f"of type {array.dtype}"
        raise ValueError(f"its values are {kind}; save real numbers")
    if array.ndim < 2 or array.size == 0:
        raise ValueError(f"its shape is {array.shape}; a picture needs rows and columns")
    if array.dtype.kind == "b":
        array, details["widened_from"] = array.astype(np.uint8) * np.uint8(255), "1-bit values"
    if not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder("="))
    if axes is None:
        axes = ("YXC" if array.ndim > 2 and array.shape[-1] <= 4 else "YX").rjust(array.ndim, "Q")
        details["colour"] = "rgb" if axes[-1] == "C" and array.shape[-1] == 3 else None
    return Picture(array, axes, **details)


def set_alpha_apart(picture: Picture) -> Picture:
    """Move the samples after the grey or the colour ones to `alpha`."""
    axis, count = picture.channel_axis, COLOUR_CHANNELS[picture.colour]
    if axis is None or picture.pixels.shape[axis] == count:
        return picture
    pixels, alpha = np.split(picture.pixels, [count], axis)
    axes = picture.axes
    if count == 1:
        pixels, axes = pixels.squeeze(axis), axes[:axis] + axes[axis + 1 :]
    return replace(picture, pixels=pixels, axes=axes, alpha=np.moveaxis(alpha, axis, -1))


def with_alpha(picture: Picture) -> tuple[Any, str]:
    """The pixels with the alpha among them again, and their axes."""
    if picture.alpha is None:
        return picture.pixels, picture.axes
    pixels, axes, axis = picture.pixels, picture.axes, picture.channel_axis
    if picture.colour is None or axis is None:
        pixels, axes, axis = pixels[..., None], axes + ("S" if "C" in axes else "C"), -1
    return np.concatenate([pixels, np.moveaxis(picture.alpha, -1, axis)], axis), axes


def flat_samples(picture: Picture) -> NDArray:
    """One plane as (rows, columns) or (rows, columns, samples), the way PNG and JPEG hold it."""
    pixels, axes = with_alpha(picture)
    plane = np.moveaxis(np.asarray(pixels), [axes.index("Y"), axes.index("X")], [0, 1])
    plane = plane.reshape(*plane.shape[:2], -1)
    return np.ascontiguousarray(plane[..., 0] if plane.shape[2] == 1 else plane)


def rename_axes(picture: Picture, axes: str) -> Picture:
    """Take the user's word for what the axes are."""
    axes, shape = axes.upper(), picture.pixels.shape
    named = axes.replace("Q", "")
    if not {"Y", "X"} <= set(named) <= set("TZCYX") or len(set(named)) < len(named):
        raise ValueError(
            f"the axes {axes} must have Y and X, may have T, Z and C once each, and Q for any other"
        )
    if len(axes) != len(shape):
        raise ValueError(f"the axes {axes} do not fit its shape {shape}; give one letter an axis")
    if picture.colour is not None:
        if axes.find("C") == picture.channel_axis and not picture.alpha_in_doubt:
            return replace(picture, axes=axes)
        # Not colours after all: some writers mark any stack of three or four planes as RGB.
        picture = replace(picture, pixels=with_alpha(picture)[0], alpha=None, alpha_in_doubt=False)
        return replace(picture, axes=axes, colour=None)
    is_rgb = "C" in axes and shape[axes.index("C")] == 3 and set(axes) == set("CYX")
    unsaid = "Q" in picture.axes and picture.alpha is None
    return replace(picture, axes=axes, colour="rgb" if is_rgb and unsaid else None)


def white_level(dtype: DTypeLike) -> float:
    return 1.0 if np.dtype(dtype).kind == "f" else float(np.iinfo(np.dtype(dtype).name).max)
