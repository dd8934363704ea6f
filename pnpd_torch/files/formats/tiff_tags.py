"""What the tags of a TIFF page say about its pixels, and which of them pass to the output."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray
from tifffile import EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG

# Document, make, model, date, artist and copyright; then GeoTIFF's place on the map.
_CARRIED_TAGS = (269, 271, 272, 306, 315, 33432, 33550, 33922, 34264, 34735, 34736, 34737)
_GDAL_METADATA, _GDAL_NO_DATA = 42112, 42113
_STALE_STATISTICS = re.compile(r'\s*<Item name="STATISTICS_[^<]*</Item>')
_EXIF_TAGS = (34665, 34853)  # the camera's settings, and its position


def carried(page: Any) -> Iterator[tuple[Any, ...]]:
    # With a palette the no-data value is an index, which the output does not have.
    gdal = (_GDAL_METADATA, _GDAL_NO_DATA) if page.photometric != PHOTOMETRIC.PALETTE else ()
    for tag in (page.tags[code] for code in _CARRIED_TAGS + gdal if code in page.tags):
        value = _STALE_STATISTICS.sub("", tag.value) if tag.code == _GDAL_METADATA else tag.value
        value = value.encode() if isinstance(value, str) else value
        yield tag.code, tag.dtype, tag.count, value, True


def no_data(page: Any, white: int | None) -> float | None:
    text = page.tags.valueof(_GDAL_NO_DATA)
    if not text or page.photometric == PHOTOMETRIC.PALETTE:
        return None
    value = float(text.replace(",", "."))
    return value if white is None else white - value


def palette(page: Any) -> NDArray:
    """The colour of each index, in 8 bits unless the indices have more. Those may be grey."""
    table = page.colormap.T
    if page.bitspersample <= 8:
        return (table >> (8 if table.max() > 255 else 0)).astype(np.uint8)
    return table[:, 0] if (table == table[:, :1]).all() else table


def is_alpha_in_doubt(tiff: tifffile.TiffFile, page: Any) -> bool:
    if not page.extrasamples:
        return False
    # Left to itself, tifffile marks any stack of four planes as RGBA.
    by_default = tiff.is_shaped and page.planarconfig == PLANARCONFIG.SEPARATE
    return by_default or page.extrasamples[0] == EXTRASAMPLE.UNSPECIFIED


def unread(page: Any) -> tuple[str, ...]:
    return ("EXIF data",) if any(code in page.tags for code in _EXIF_TAGS) else ()
