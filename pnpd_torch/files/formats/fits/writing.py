"""Pictures as FITS units: in the place of their input's, or new ones."""

import gzip
import io
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from pnpd_torch.files.formats import Kept
from pnpd_torch.files.formats.fits import axes as axis_cards
from pnpd_torch.files.formats.fits.reading import BLOCK, HISTORY_WIDTH
from pnpd_torch.files.formats.fits.values import to_stored
from pnpd_torch.files.picture import Picture, with_alpha

_SCALING = ("BSCALE", "BZERO", "BLANK")
_STALE = ("CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX", "DATAMEAN", "ZHECKSUM", "ZDATASUM")


def _remove(header: fits.Header, keys: Sequence[str]) -> None:
    for key in keys:
        header.remove(key, ignore_missing=True, remove_all=True)


def _as_extension(header: fits.Header) -> None:
    """A compressed image remembers that it was once the primary unit."""
    if "SIMPLE" in header:
        _remove(header, ("SIMPLE", "EXTEND", "BLOCKED", "XTENSION", "PCOUNT", "GCOUNT"))
        header.insert(0, ("XTENSION", "IMAGE"))
        header.set("PCOUNT", 0, after=f"NAXIS{header['NAXIS']}")
        header.set("GCOUNT", 1, after="PCOUNT")


def _plain(header: fits.Header, stored: NDArray) -> Iterator[bytes]:
    yield header.tostring().encode("ascii")
    yield stored.tobytes()
    yield bytes(-stored.nbytes % BLOCK)


def _compressed(header: fits.Header, stored: NDArray) -> Iterator[bytes]:
    """In tiles and without loss. The scaling is added last, or astropy would apply it."""
    scaling = [header.cards[key] for key in _SCALING if key in header]
    _remove(header, _SCALING)
    method = "RICE_1" if stored.dtype.kind != "f" and stored.itemsize <= 4 else "GZIP_2"
    native = stored.astype(stored.dtype.newbyteorder("="))
    unit = fits.CompImageHDU(native, header, compression_type=method, quantize_level=0)
    fits.HDUList([fits.PrimaryHDU(), unit]).writeto(buffer := io.BytesIO(), output_verify="ignore")
    buffer.seek(BLOCK)
    table = fits.Header.fromfile(buffer)
    table.extend(scaling, strip=False)
    yield table.tostring().encode("ascii")
    yield buffer.read()


def _planes(values: NDArray, axes: str) -> NDArray:
    return np.moveaxis(values, [axes.index("Y"), axes.index("X")], [-2, -1])


def _new_unit(picture: Picture) -> tuple[fits.Header, NDArray]:
    pixels, axes = with_alpha(picture)
    planes = _planes(np.asarray(pixels), axes)
    header = fits.PrimaryHDU(planes).header
    header.set("EXTEND", True, after=f"NAXIS{planes.ndim}")
    if picture.name and axis_cards.is_printable(picture.name):
        header["EXTNAME"] = picture.name[:60]
    axis_cards.add_cards(header, picture, axes.replace("Y", "").replace("X", "") + "YX")
    steps = list(picture.arcseconds.values())
    if steps and np.allclose(steps, steps[0], rtol=0.005, atol=0):
        header["PIXSCALE"] = (float(np.mean(steps)), "[arcsec] size of a pixel")
    return header, planes


def _old_unit(picture: Picture) -> tuple[fits.Header, NDArray]:
    header, pixels = picture.metadata["fits"].header.copy(), np.asarray(picture.pixels)
    _remove(header, _STALE)
    if picture.unrounded and header["BITPIX"] > 0:
        header["BITPIX"] = -8 * pixels.itemsize
        _remove(header, _SCALING)
    return header, pixels


def _holds_mask(pictures: Sequence[Picture]) -> bool:
    return len(pictures) == 1 and pictures[0].alpha is None


def check(pictures: Sequence[Picture], path: Path) -> list[str]:
    new = [picture for picture in pictures if "fits" not in picture.metadata]
    lost = {
        Kept.SPACING: any(each.spacing and each.unit != "µm" for each in new),
        Kept.CHANNELS: not all(map(axis_cards.holds_names, new)),
        Kept.MASK: any(each.mask is not None for each in new) and not _holds_mask(new),
    }
    return [name for name, is_so in lost.items() if is_so]


def _blocks(pictures: Sequence[Picture], in_tiles: bool) -> Iterator[bytes]:
    for index, picture in enumerate(pictures):
        source = picture.metadata.get("fits")
        header, values = _old_unit(picture) if source else _new_unit(picture)
        for record in picture.records[len(picture.earlier_records) if source else 0 :]:
            for line in textwrap.wrap(record, HISTORY_WIDTH, break_on_hyphens=False):
                header.add_history(line)
        before = source.before if source else b""
        if in_tiles and index == 0 and not before:
            before = fits.PrimaryHDU().header.tostring().encode("ascii")
        if index or before:
            _as_extension(header)
        yield before
        yield from (_compressed if in_tiles else _plain)(header, to_stored(values, header))
        if source:
            yield source.after
        elif picture.mask is not None and _holds_mask(pictures):
            mask = _planes(np.broadcast_to(picture.mask, picture.pixels.shape), picture.axes)
            marks = mask.astype(np.uint8)
            yield from _plain(fits.ImageHDU(marks, name="MASK").header, marks)


def write(pictures: Sequence[Picture], path: Path) -> None:
    opener: Any = gzip.open if path.suffix.lower() == ".gz" else open
    with opener(path, "wb") as file:
        file.writelines(_blocks(pictures, path.suffix.lower() == ".fz"))
