"""Results as floats, and a warning where integers cut them off."""

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pnpd_torch.files.picture import Picture

_BLOCK = 2**22  # values that are compared at once
_PHOTO_SHARE = 0.1  # of a photograph's values, which may saturate without a warning


def float_dtype(dtype: np.dtype) -> np.dtype:
    """The smallest of float32 and float64 that holds the type's values."""
    return np.promote_types(dtype, np.float32)


def as_floats(picture: Picture) -> Picture:
    """The picture as --float writes it, to see whether a format holds it. Its values are blank."""
    pixels = picture.pixels
    blank = np.broadcast_to(np.zeros((), float_dtype(pixels.dtype)), pixels.shape)
    return replace(picture, pixels=blank, widened_from=None, photo_bits=None)


def as_map(picture: Picture, values: Any, record: str | None) -> Picture:
    """Figures for each pixel of a picture, with its axes and its geometry."""
    shared = ("name", "spacing", "unit", "time_step", "passing")
    geometry = {name: getattr(picture, name) for name in shared}
    return Picture(values, picture.axes, picture.colour, record=record, unrounded=True, **geometry)


def _is_photograph(picture: Picture) -> bool:
    """To be looked at rather than measured, as far as its file tells."""
    is_for_numbers = picture.metadata.keys() & {"npy", "fits", "zarr", "mrc"}
    is_for_eyes = picture.colour is not None or "tiff" not in picture.metadata
    is_plain = picture.pixels.ndim == 2 + (picture.colour is not None) and not picture.optics
    has_depth = picture.pixels.dtype == np.uint8 or picture.photo_bits is not None
    return has_depth and is_plain and is_for_eyes and not is_for_numbers


def _limits(result: Picture) -> tuple[int, int]:
    limits = np.iinfo(result.pixels.dtype)
    return limits.min + (result.no_data == limits.min), limits.max - (result.no_data == limits.max)


def _saturated(before: Any, result: Picture) -> int:
    """How many integers restoring took to an end of their range. Both may be lazy."""
    after, (low, high) = result.pixels, _limits(result)

    def count_in(old: Any, new: Any) -> Any:
        return (((new == low) | (new == high)) & (new != old)).sum()

    if not isinstance(before, np.ndarray):
        return int(count_in(before, after).compute())
    blocks: Any = np.nditer([before, after], ["external_loop", "buffered"], buffersize=_BLOCK)
    return int(sum(count_in(*pair) for pair in blocks))


def warn_of_saturation(inputs: Sequence[Picture], results: Sequence[Picture], output: Path) -> None:
    """Every value of a measurement counts. A photograph may lose a few in its darks and lights."""
    counts: Counter[tuple[int, int]] = Counter()
    for picture, result in zip(inputs, results, strict=True):
        if result.pixels.dtype.kind != "f":
            count = _saturated(picture.pixels, result)
            if count > _PHOTO_SHARE * picture.pixels.size * _is_photograph(picture):
                counts[_limits(result)] += count
    for (low, high), count in counts.items():
        warnings.warn(
            f"{count} value{'s' * int(count > 1)} of {output} saturated at {low} or {high}; "
            "--float keeps them, in a .tif, .fits or .npy file",
            stacklevel=2,
        )
