"""Between the numbers that FITS stores and those that they stand for."""

import warnings

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

STORED = {8: "u1", 16: "i2", 32: "i4", 64: "i8", -32: "f4", -64: "f8"}  # by BITPIX


def _other_sign(array: NDArray) -> tuple[NDArray, int]:
    """FITS stores integers of the sign that it lacks with an offset: the values, and the offset."""
    size, signed = array.itemsize, array.dtype.kind == "i"
    half = 2 ** (8 * size - 1)
    flipped = array.astype(array.dtype.newbyteorder("=")).view(f"u{size}") ^ np.array(
        half, f"u{size}"
    )
    return (flipped, half) if signed else (flipped.view(f"i{size}"), -half)


def to_physical(stored: NDArray, header: fits.Header) -> NDArray:
    scale, zero = header.get("BSCALE", 1), header.get("BZERO", 0)
    whole = stored.dtype.kind != "f"
    blank = stored == header["BLANK"] if whole and "BLANK" in header else np.False_
    if scale == 1 and not blank.any():
        if zero == 0:
            return stored
        if whole and (shifted := _other_sign(stored))[1] == zero:
            return shifted[0]
    return np.where(blank, np.nan, stored.astype(np.float64) * scale + zero)


def to_stored(values: NDArray, header: fits.Header) -> NDArray:
    dtype = np.dtype(STORED[header["BITPIX"]])
    if values.dtype.kind == "f":
        values = (values - header.get("BZERO", 0)) / header.get("BSCALE", 1)
    elif values.dtype != dtype:
        values = _other_sign(values)[0]
    if dtype.kind != "f":
        low, high, blank = np.iinfo(dtype).min, np.iinfo(dtype).max, header.get("BLANK")
        # A saturated pixel must not come to mean a blank one.
        values, low, high = values.round(), low + (blank == low), high - (blank == high)
        if values.dtype.kind == "f" and (count := np.sum((values < low) | (values > high))):
            warnings.warn(
                f"{count} restored pixel{'s' * int(count > 1)} saturated at the range of the "
                "scaled FITS integers; --float keeps them, as does a .npy or .tif file",
                stacklevel=2,
            )
        values = np.clip(values, low, high)
        if blank is not None:
            values = np.nan_to_num(values, nan=blank)
    return values.astype(dtype.newbyteorder(">"))
