"""What the tags of a TIFF page say about its pixels, and which of them pass to the output."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import tifffile
from tifffile import DATATYPE, EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG

from pnpd_torch.files.formats import captions, exif
from pnpd_torch.files.formats.directories import Entry

XMP, IPTC, NO_DATA = 700, 33723, 42113
_PHOTOSHOP, _GDAL_METADATA = 34377, 42112
_STALE_STATISTICS = re.compile(rb'\s*<Item name="STATISTICS_[^<]*</Item>')
_COREL_ALPHA = 999

# How the pixels are stored, their extremes, and what other fields of a picture hold.
_WRITTEN_ANEW = {
    *(*range(254, 267), 270, 273, 274, *range(277, 285), 288, 289, 292, 293, 296, 297, 305, 317),
    *(*range(320, 326), 330, 332, *range(338, 342), 347, *range(512, 522), *range(529, 533)),
    *(XMP, IPTC, NO_DATA, 32995, 32996, 32997, 32998, 34675, 50674, 50838, 50839),
}
# Any text passes. Other tags may point to bytes that the output lacks, so only these do.
_CARRIED = {
    "colour response": (301, 318, 319),
    "place on the page": (286, 287),
    "georeferencing": (33550, 33920, 33922, 34264, 34735, 34736, 34737, 50844),
    "GDAL metadata": (_GDAL_METADATA,),
    "Photoshop resources": (_PHOTOSHOP,),
    "microscope's settings": (34118, 34119, 34680, 34682, 34683, 50431),
}
_NAMES = {code: name for name, codes in _CARRIED.items() for code in codes}


def _content(tag: Any) -> bytes:
    """As it is stored. tifffile parses some tags into forms that it cannot write."""
    with Path(tag.parent.filehandle.path).open("rb") as file:  # another of a set may be closed
        file.seek(tag.valueoffset)
        return file.read(tag.valuebytecount)


def _passes(tag: Any) -> bool:
    is_known = tag.dtype == DATATYPE.ASCII or tag.code in (*_NAMES, *exif.DESCRIPTIVE)
    return is_known and tag.dtype <= DATATYPE.DOUBLE and tag.count > 0


def _others(page: Any) -> list[Any]:
    return [tag for tag in page.tags if tag.code not in _WRITTEN_ANEW]


def carried(page: Any) -> Iterator[tuple[Any, ...]]:
    for tag in filter(_passes, _others(page)):
        value = _content(tag)
        if tag.code != _GDAL_METADATA:
            yield tag.code, tag.dtype, tag.count, value, True
        elif page.photometric != PHOTOMETRIC.PALETTE:  # or it would describe the indices
            yield tag.code, tag.dtype, None, _STALE_STATISTICS.sub(b"", value), True


def _name(tag: Any) -> str:
    return _NAMES.get(tag.code, f"TIFF tag {tag.name}")


def names(page: Any) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Of the tags that only a TIFF gets, and of those that no output gets."""
    in_exif = exif.DESCRIPTIVE + (() if page.parent.is_bigtiff else exif.POINTERS)
    tags = [tag for tag in _others(page) if tag.code not in in_exif]
    return tuple(map(_name, filter(_passes, tags))), tuple(_name(t) for t in tags if not _passes(t))


def exif_block(page: Any, described: bool) -> tuple[bytes | None, tuple[str, ...]]:
    """As `exif.from_tiff` gives it. Of a BigTIFF it has only the captions and the rights."""
    if not page.parent.is_bigtiff:
        with Path(page.parent.filehandle.path).open("rb") as file:
            return exif.from_tiff(file, page.offset, described=described)
    found = [page.tags[code] for code in exif.DESCRIPTIVE[not described :] if code in page.tags]
    entries = [Entry(tag.code, tag.dtype, tag.count, _content(tag)) for tag in found]
    return exif.block_of(entries, page.parent.byteorder) if entries else None, ()


def rights(page: Any) -> dict[str, bytes | None]:
    xmp, iptc, resources = (
        _content(page.tags[code]) if code in page.tags else b"" for code in (XMP, IPTC, _PHOTOSHOP)
    )
    return {"xmp": xmp.rstrip(b"\0") or None, "iptc": iptc or captions.iptc_in(resources)}


def no_data(page: Any) -> float | None:
    text = page.tags.valueof(NO_DATA)
    return float(text.replace(",", ".")) if text else None


def extra_samples(page: Any) -> list[EXTRASAMPLE]:
    known = {kind.value: kind for kind in EXTRASAMPLE} | {_COREL_ALPHA: EXTRASAMPLE.UNASSALPHA}
    return [known.get(kind, EXTRASAMPLE.UNSPECIFIED) for kind in page.extrasamples]


def is_alpha_in_doubt(tiff: tifffile.TiffFile, page: Any) -> bool:
    if not page.extrasamples:
        return False
    # Left to itself, tifffile marks any stack of four planes as RGBA.
    by_default = tiff.is_shaped and page.planarconfig == PLANARCONFIG.SEPARATE
    return by_default or extra_samples(page)[0] == EXTRASAMPLE.UNSPECIFIED
