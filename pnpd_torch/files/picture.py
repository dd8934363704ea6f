"""A picture in memory, in one form for all file formats."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

MAX_BYTES = 8 * 2**30

COLOUR_CHANNELS = {None: 1, "rgb": 3, "cmyk": 4}
_MOST_BANDS = 40

PROGRAM = "pnpd-torch"  # with which a `record` starts


class Modality(StrEnum):
    """How a microscope formed a channel, where neither a widefield nor a confocal PSF fits it."""

    TRANSMITTED = "transmitted light"
    SPINNING_DISK = "spinning-disk"
    LIGHT_SHEET = "light-sheet"
    AIRYSCAN = "Airyscan"
    MULTIPHOTON = "multiphoton"
    STRUCTURED = "structured illumination"
    STED = "STED"


@dataclass(frozen=True)
class Sensor:
    """Of a camera's raw picture, whose pixels are linear light in the sensor's own colours."""

    white: float  # where it clips
    to_rgb: NDArray | None = None  # the matrix to sRGB's primaries


@dataclass(frozen=True)
class Picture:
    """Pixels as they are seen, and what is needed to write them as they came.

    `axes` has a letter for each axis of `pixels`: T is time, Z depth, C channels, Y rows, X columns
    and Q a stack of unknown meaning. Where a file has both channels and colours, the colours are S.
    """

    pixels: Any  # a NumPy array; from Zarr, a Dask array
    axes: str
    colour: str | None = None  # "rgb" or "cmyk"; None for grey and for unrelated channels
    name: str | None = None  # among the images of its file
    axes_in_doubt: bool = False  # whether X may be bands, in a file that names no axes
    flat_stack: bool = False  # whether the file says that Q is something other than depth
    side_view: bool = False  # whether the rows run along a microscope's optical axis
    alpha: NDArray | None = None  # one or more planes, along the last axis
    alpha_in_doubt: bool = False  # whether those planes may be data rather than opacity
    mask: NDArray | None = None  # True where nothing was observed; it broadcasts to `pixels`
    no_data: float | None = None  # a value that marks a pixel as blank, as NaN does
    passing: frozenset[int] = frozenset()  # the channels that are to be written as they are
    channel_names: tuple[str | None, ...] = ()
    channel_tints: tuple[str | None, ...] = ()  # as RRGGBB
    spacing: Mapping[str, float] = field(default_factory=dict)  # of Z, Y and X, in `unit`
    unit: str | None = None  # "µm" for any length
    origin: Mapping[str, float] = field(default_factory=dict)  # on the stage, in µm
    time_step: float | None = None  # in seconds
    arcseconds: Mapping[str, float] = field(default_factory=dict)  # of Y and X, on the sky
    oversampling: float | None = None  # of a PSF: how many of its pixels span one of the detector
    # For each channel, as `confocal_psf` names them; and "pinhole_size" in µm, "magnification".
    optics: tuple[Mapping[str, float], ...] = ()
    modalities: tuple[Modality | None, ...] = ()  # for each channel
    notes: str | None = None  # the microscope's settings, in its maker's own form
    sensor: Sensor | None = None
    record: str | None = None  # how it was made: a line of ASCII, "pnpd-torch VERSION: ..."
    earlier_records: tuple[str, ...] = ()  # those that its file had, the oldest first
    unrounded: bool = False  # whether floats are written as floats where the file had integers
    dpi: tuple[float, float] | None = None  # across, down
    icc: bytes | None = None
    colour_codes: tuple[int, int] | None = None  # primaries and curve by ITU-T H.273, if not sRGB
    gamma: float | None = None  # of a PNG: the power of its values that gives the light
    exif: bytes | None = None  # from its TIFF header on
    xmp: bytes | None = None
    iptc: bytes | None = None
    widened_from: str | None = None  # a narrower storage in the file, such as "a palette"
    photo_bits: int | None = None  # of a photograph that is held in 16 bits, and may go to 8
    unread: tuple[str, ...] = ()  # what the file has and no output gets, such as a depth map
    native: tuple[str, ...] = ()  # what only an output of the same format gets
    metadata: Mapping[str, Any] = field(default_factory=dict)  # by the format that knows it

    @property
    def records(self) -> tuple[str, ...]:
        return (*self.earlier_records, *filter(None, [self.record]))

    @property
    def channel_axis(self) -> int | None:
        return next((self.axes.index(name) for name in "SC" if name in self.axes), None)

    def length(self, axis: str) -> int:
        return self.pixels.shape[self.axes.index(axis)] if axis in self.axes else 1

    def window(self, region: Mapping[int, slice]) -> tuple[slice, ...]:
        """A start and a stop for every axis, given slices for some by their numbers."""
        sizes = enumerate(self.pixels.shape)
        return tuple(slice(*region.get(n, slice(None)).indices(size)[:2]) for n, size in sizes)

    def by_channel(self, values: Sequence[Any]) -> Sequence[Any]:
        """One for each channel: None if the axis that they described has been renamed."""
        count = 1 if self.colour and "S" not in self.axes else self.length("C")
        return values if len(values) == count else [None] * count


def check_size(shape: Sequence[int], dtype: DTypeLike, max_bytes: int) -> None:
    """Refuse what a header claims, before any memory is taken."""
    check_sizes([(shape, dtype)], max_bytes)


def check_sizes(images: Sequence[tuple[Sequence[int], DTypeLike]], max_bytes: int) -> None:
    """The same for the shapes and types of images that are held in memory together."""
    size = sum(math.prod(map(int, shape)) * np.dtype(dtype).itemsize for shape, dtype in images)
    if size > max_bytes:
        alone = len(images) == 1
        claim = f"{' x '.join(map(str, images[0][0]))} values" if alone else f"{len(images)} images"
        raise ValueError(
            f"it claims {claim} ({_in_units(size)}), over the limit of {_in_units(max_bytes)}; if "
            "that is its true size, raise --max-size" + " or take one with --image" * (not alone)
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
    if array.dtype.char in "qQ":  # C's second name for 64 bits, which Zarr does not know
        array = array.view(array.dtype.name)
    if axes is None:
        axes = ("YXC" if array.ndim > 2 and array.shape[-1] <= 4 else "YX").rjust(array.ndim, "Q")
        details["colour"] = "rgb" if axes[-1] == "C" and array.shape[-1] == 3 else None
        if axes.endswith("QYX"):
            longest = min(_MOST_BANDS, min(array.shape[-3:-1]) // 3)
            details["axes_in_doubt"] = array.shape[-1] <= longest
    return Picture(array, axes, **details)


def set_alpha_apart(picture: Picture) -> Picture:
    """Move the samples after the grey or the colour ones to `alpha`."""
    axis, count = picture.channel_axis, COLOUR_CHANNELS[picture.colour]
    if axis is None or picture.pixels.shape[axis] == count:
        return picture
    pixels, alpha = np.split(picture.pixels, [count], axis)
    axes, mask = picture.axes, picture.mask
    if count == 1:
        pixels, axes = pixels.squeeze(axis), axes[:axis] + axes[axis + 1 :]
        mask = None if mask is None else mask.squeeze(axis)
    return replace(picture, pixels=pixels, axes=axes, alpha=np.moveaxis(alpha, axis, -1), mask=mask)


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
    picture = replace(picture, axes_in_doubt=False, flat_stack=False)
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
