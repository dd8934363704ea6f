"""FITS, through astropy. The first image is the picture; all other units pass through as bytes."""

import gzip
import textwrap
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning
from numpy.typing import NDArray

from pnpd_torch.files.formats import fits_scale
from pnpd_torch.files.picture import Picture, check_size, from_array, with_alpha

_BLOCK = 2880
_HISTORY_WIDTH = 72
_STORED = {8: "u1", 16: "i2", 32: "i4", 64: "i8", -32: "f4", -64: "f8"}  # by BITPIX


@dataclass(frozen=True)
class _Source:
    header: fits.Header
    before: bytes
    after: bytes


def _other_sign(array: NDArray) -> tuple[NDArray, int]:
    """FITS stores integers of the sign that it lacks with an offset: the values, and the offset."""
    size, signed = array.itemsize, array.dtype.kind == "i"
    half = 2 ** (8 * size - 1)
    flipped = array.astype(array.dtype.newbyteorder("=")).view(f"u{size}") ^ np.array(
        half, f"u{size}"
    )
    return (flipped, half) if signed else (flipped.view(f"i{size}"), -half)


def _to_physical(stored: NDArray, header: fits.Header) -> NDArray:
    scale, zero = header.get("BSCALE", 1), header.get("BZERO", 0)
    whole = stored.dtype.kind != "f"
    blank = stored == header["BLANK"] if whole and "BLANK" in header else np.False_
    if scale == 1 and not blank.any():
        if zero == 0:
            return stored
        if whole and (shifted := _other_sign(stored))[1] == zero:
            return shifted[0]
    return np.where(blank, np.nan, stored.astype(np.float64) * scale + zero)


def _to_stored(values: NDArray, header: fits.Header) -> NDArray:
    dtype = np.dtype(_STORED[header["BITPIX"]])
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


def read(path: Path, max_bytes: int) -> Picture:
    with path.open("rb") as file:
        opener: Any = gzip.open if file.read(2) == b"\x1f\x8b" else open
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)  # about cards, which pass through unread
        with fits.open(path, do_not_scale_image_data=True, memmap=False) as units:
            images = []
            for unit in units:
                if unit.is_image and len(unit.shape) >= 2:
                    check_size(unit.shape, _STORED[unit.header["BITPIX"]], max_bytes)
                    images.append(unit)
            if not images:
                raise ValueError("it holds no image, or its header is cut short")
            header, place = images[0].header.copy(), units.fileinfo(units.index(images[0]))
            pixels = _to_physical(images[0].data, header)
    if len(images) > 1:
        name = header.get("EXTNAME", "the first")
        warnings.warn(f"{path} holds {len(images)} images; only {name} is taken", stacklevel=2)
    with opener(path, "rb") as file:
        before = file.read(place["hdrLoc"])
        file.seek(place["datLoc"] + place["datSpan"])
        source = _Source(header, before, file.read())
    return from_array(
        pixels,
        "YX".rjust(pixels.ndim, "Q"),
        arcseconds=fits_scale.arcseconds(header),
        oversampling=fits_scale.oversampling(header),
        metadata={"fits": source},
    )


def _add_record(header: fits.Header, record: str | None) -> None:
    for line in textwrap.wrap(record or "", _HISTORY_WIDTH, break_on_hyphens=False):
        header.add_history(line)


def _new_unit(picture: Picture, planes: NDArray) -> fits.PrimaryHDU:
    unit = fits.PrimaryHDU(planes)
    steps = list(picture.arcseconds.values())
    if steps and np.allclose(steps, steps[0], rtol=0.005, atol=0):
        unit.header["PIXSCALE"] = (float(np.mean(steps)), "[arcsec] size of a pixel")
    _add_record(unit.header, picture.record)
    return unit


def write(picture: Picture, path: Path) -> None:
    pixels, axes = with_alpha(picture)
    pixels, source = np.asarray(pixels), picture.metadata.get("fits")
    opener: Any = gzip.open if path.suffix.lower() == ".gz" else open
    with opener(path, "wb") as file:
        if source is None:
            planes = np.moveaxis(pixels, [axes.index("Y"), axes.index("X")], [-2, -1])
            _new_unit(picture, planes).writeto(file)
            return
        header = source.header.copy()
        for stale in ("CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX"):
            header.remove(stale, ignore_missing=True)
        if picture.unrounded and header["BITPIX"] > 0:
            header["BITPIX"] = -8 * pixels.itemsize
            for scaling in ("BSCALE", "BZERO", "BLANK"):
                header.remove(scaling, ignore_missing=True)
        _add_record(header, picture.record)
        stored = _to_stored(pixels, header)
        file.write(source.before + header.tostring().encode("ascii"))
        file.write(stored.tobytes())
        file.write(bytes(-stored.nbytes % _BLOCK) + source.after)
