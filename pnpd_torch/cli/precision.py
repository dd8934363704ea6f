"""Results as floats, and a warning where integers cut them off."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pnpd_torch.files.picture import Picture

_BLOCK = 2**22  # values that are compared at once


def float_dtype(dtype: np.dtype) -> np.dtype:
    """The smallest of float32 and float64 that holds the type's values."""
    return np.promote_types(dtype, np.float32)


def as_floats(picture: Picture) -> Picture:
    """The picture as --float writes it, to see whether a format holds it. Its values are blank."""
    pixels = picture.pixels
    blank = np.broadcast_to(np.zeros((), float_dtype(pixels.dtype)), pixels.shape)
    return replace(picture, pixels=blank, widened_from=None)


def warn_of_saturation(before: Any, result: Picture, output: Path) -> None:
    """Count the integers that restoring took to an end of their range. Both may be lazy."""
    after = result.pixels
    if after.dtype.kind == "f":
        return
    low, high = np.iinfo(after.dtype).min, np.iinfo(after.dtype).max
    low, high = low + (result.no_data == low), high - (result.no_data == high)

    def count_in(old: Any, new: Any) -> Any:
        return (((new == low) | (new == high)) & (new != old)).sum()

    if isinstance(before, np.ndarray):
        blocks: Any = np.nditer([before, after], ["external_loop", "buffered"], buffersize=_BLOCK)
        count = sum(count_in(*pair) for pair in blocks)
    else:
        count = count_in(before, after).compute()
    if count:
        warnings.warn(
            f"{count} value{'s' * int(count > 1)} of {output} saturated at {low} or {high}; "
            "--float keeps them, in a .tif, .fits or .npy file",
            stacklevel=2,
        )
