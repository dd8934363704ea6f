"""Which units of a FITS file are pictures, and what they hold."""

import gzip
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning
from numpy.typing import NDArray

from pnpd_torch.files.formats import records
from pnpd_torch.files.formats.fits import axes, scale
from pnpd_torch.files.formats.fits.values import STORED, to_physical
from pnpd_torch.files.picture import PROGRAM, Picture, check_size, check_sizes, from_array
from pnpd_torch.files.selection import Selection

BLOCK = 2880
HISTORY_WIDTH = 72
# The words in the names of maps that go with a picture: errors, weights, flags and the like.
_NO_LIGHT = re.compile(
    r"(?<![A-Z])(ERR(ORS?)?|UNC(ERT(AINTY)?)?|SIGMA|STD(DEV)?|RMS|NOISE|(I|INV)?VAR(IANCE)?|STAT|WHT"
    r"|WEIGHTS?|WGT|DQ|QUAL(ITY)?|FLAGS?|\w*MASK|MSK|BPM|BADPIX|CON|CTX|CONTEXT|COV(ERAGE)?|SAMP|TIME"
    r"|EXP(OSURE|MAP|TIME)|AREA|SEG(MAP|MENTATION)?|WAVE(LENGTH)?|PSF|WCSDVARR|D2IMARR)(?![A-Z])"
)
_MASKS = ("MASK", "BPM", "BADPIX")
_MOSAIC_CARDS = ("BAYERPAT", "COLORTYP", "BAYER", "CFAIMAGE", "CFATYPE")
# How the data are stored and what other fields hold: no loss in another format.
_PLAIN_CARDS = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT|BSCALE|BZERO|EXTNAME|CHAN\d+|CHECKSUM|DATASUM"
)


@dataclass(frozen=True)
class Source:
    header: fits.Header
    before: bytes = b""  # the units since the picture before
    after: bytes = b""


def _name(unit: Any) -> str:
    version = axes.card(unit.header, "EXTVER")
    return (axes.card(unit.header, "EXTNAME") or unit.name) + f",{version}" * bool(version)


def _is_map(unit: Any) -> bool:
    is_restored = any(line.startswith(PROGRAM) for line in unit.header.get("HISTORY", ()))
    return not is_restored and bool(_NO_LIGHT.search(_name(unit).upper()))


def _aside(images: Sequence[Any]) -> list[int]:
    """A map goes with a picture. On its own, only a mask is surely none."""
    maps = [index for index, unit in enumerate(images) if _is_map(unit)]
    masks = [index for index in maps if images[index].name in (*_MASKS, "DQ")]
    return maps if len(maps) < len(images) else masks


def _refuse_mosaic(headers: Sequence[Any], shape: tuple[int, ...]) -> None:
    is_developed = len(shape) > 2 and shape[-3] == 3  # some programs leave the card in place
    for key in () if is_developed else _MOSAIC_CARDS:
        pattern = next(filter(None, (axes.card(header, key) for header in headers)), "")
        if re.search(r"[RGB]{4}|CMYG|CYGM|^TRUE$|X-?TRANS", pattern.upper()):
            raise ValueError(
                f"it is a colour mosaic ({key} = {pattern}), whose colours would mix; debayer it "
                "first or, if the camera is grey, remove that card"
            )


def _mask(unit: Any, others: Sequence[Any]) -> NDArray | None:
    """A map of ones for the bad pixels, as astropy writes it. Flags may mark good ones too."""
    for other in others:
        name, _, version = _name(other).upper().partition(",")
        if (
            name in _MASKS
            and other.shape == unit.shape
            and version == _name(unit).partition(",")[2]
        ):
            marks = to_physical(other.data, other.header)
            if np.isin(marks, (0, 1)).all() and 0 < marks.mean() < 0.5:
                return marks.astype(bool)
    return None


def _picture(unit: Any, units: Any, others: Sequence[Any]) -> Picture:
    header = unit.header.copy()
    _refuse_mosaic([header, units[0].header], unit.shape)
    has_cards = not all(_PLAIN_CARDS.fullmatch(key) for key in header)
    return from_array(
        to_physical(unit.data, header),
        **axes.describe(header, unit.shape),
        name=axes.card(header, "EXTNAME") or None,
        mask=_mask(unit, others),
        arcseconds=scale.arcseconds(header),
        oversampling=scale.oversampling(header),
        earlier_records=records.unwrapped(header.get("HISTORY", ()), HISTORY_WIDTH),
        native=("FITS header",) * has_cards,
        metadata={"fits": Source(header)},
    )


def _unpacked(path: Path) -> Any:
    with path.open("rb") as file:
        is_packed = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if is_packed else path.open("rb")


def _check_whole(units: Any, path: Path) -> None:
    """astropy stops in silence at a header that is cut or damaged, and reads no data unasked."""
    if not all("XTENSION" in unit.header or "SIMPLE" in unit.header for unit in units):
        raise OSError("one of its units has no type")
    last, place = units[-1], units[-1].fileinfo()
    # Some writers leave out the padding. A compressed image gives its size when unpacked.
    size = (
        max(place["datSpan"] - BLOCK + 1, 0) if isinstance(last, fits.CompImageHDU) else last.size
    )
    with _unpacked(path) as file:
        file.seek(place["datLoc"] + size - 1)
        if not file.read(1):
            raise EOFError("it ends early")
        file.seek(place["datLoc"] + place["datSpan"] - 1)
        is_padded = bool(file.read(1))
        while block := file.read(BLOCK):
            if b"XTENSION".startswith(block[:8]) or block[80:88] == b"BITPIX  ":
                raise EOFError(f"the header after its first {len(units)} units cannot be read")
    promised = axes.card(units[0].header, "NEXTEND")
    if promised.isdecimal() and int(promised) > len(units) - 1 > 0:
        sign = f"has {len(units) - 1} of the {promised} extensions that its NEXTEND card counts"
    elif not is_padded and axes.card(units[0].header, "EXTEND") == "True":
        sign = "ends within a block, and may have had more units"
    else:
        return
    warnings.warn(f"{path} {sign}; if it was cut short, copy it again", stacklevel=2)


def _with_other_units(pictures: list[Picture], places: list[Any], path: Path) -> list[Picture]:
    result = []
    with _unpacked(path) as file:
        for picture, place in zip(pictures, places, strict=True):
            before = file.read(place["hdrLoc"] - file.tell())
            file.seek(place["datLoc"] + place["datSpan"])
            after = file.read() if place is places[-1] else b""
            source = replace(picture.metadata["fits"], before=before, after=after)
            native = picture.native + ("other FITS units",) * bool(before or after.strip(b"\0"))
            result.append(replace(picture, native=native, metadata={"fits": source}))
    return result


def read(path: Path, max_bytes: int, selection: Selection) -> list[Picture]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)  # about cards, which pass through unread
        with fits.open(path, do_not_scale_image_data=True, memmap=False) as units:
            _check_whole(units, path)
            images = [u for u in units if u.is_image and len(u.shape) >= 2 and all(u.shape)]
            if not images:
                raise ValueError("it holds no image, or its header is cut short")
            taken = [
                images[index] for index in selection.among(list(map(_name, images)), _aside(images))
            ]
            check_sizes([(unit.shape, STORED[unit.header["BITPIX"]]) for unit in taken], max_bytes)
            passing = [unit.fileinfo()["datSpan"] for unit in units if unit not in taken]
            check_size([sum(passing)], np.uint8, max_bytes)
            places = [unit.fileinfo() for unit in taken]
            others = [unit for unit in images if unit not in taken]
            pictures = [_picture(unit, units, others) for unit in taken]
    return _with_other_units(pictures, places, path)
