"""EXIF orientation: pictures are turned upright when read, and written upright."""

import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pnpd_torch.files.formats import exif
from pnpd_torch.files.picture import Picture

_XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation(?:=["']|>))\d""")

# For each orientation: whether rows and columns swap, and which of them then run backwards.
_TURNS = {
    2: (False, "X"),
    3: (False, "YX"),
    4: (False, "Y"),
    5: (True, ""),
    6: (True, "X"),
    7: (True, "YX"),
    8: (True, "Y"),
}


def _marked_upright(picture: Picture, swapped: bool) -> Picture:
    """Or a viewer would turn it again."""
    size = picture.length("X"), picture.length("Y")
    return replace(
        picture,
        exif=picture.exif and exif.upright(picture.exif, *size, swapped),
        xmp=picture.xmp and _XMP_ORIENTATION.sub(rb"\g<1>1", picture.xmp),
    )


def turn_upright(picture: Picture, orientation: int) -> Picture:
    """Apply an orientation to a picture whose alpha is still among its pixels."""
    if orientation not in _TURNS:
        return picture
    (swap, backwards), axes = _TURNS[orientation], picture.axes

    def turned(values: NDArray) -> NDArray:
        values = values.swapaxes(axes.index("Y"), axes.index("X")) if swap else values
        return np.ascontiguousarray(np.flip(values, tuple(map(axes.index, backwards))))

    if swap:
        other = {"Y": "X", "X": "Y"}
        picture = replace(
            picture,
            dpi=picture.dpi and (picture.dpi[1], picture.dpi[0]),
            spacing={other.get(name, name): step for name, step in picture.spacing.items()},
        )
    mask = None if picture.mask is None else turned(picture.mask)
    return _marked_upright(replace(picture, pixels=turned(picture.pixels), mask=mask), swap)


def apply_exif(
    picture: Picture, block: bytes | None, path: Path, *, is_turned: bool = False
) -> Picture:
    """Keep an EXIF block, and turn the picture as it says, unless the decoder has done so."""
    orientation: int | None = 1
    if block := (block or b"").removeprefix(exif.PREFIX):
        if (orientation := exif.orientation(block)) is None:
            warnings.warn(f"the EXIF block of {path} is damaged and is left out", stacklevel=2)
        else:
            picture = replace(picture, exif=block)
    if is_turned:
        return _marked_upright(picture, swapped=False)
    return turn_upright(picture, orientation or 1)


def apply_hint(picture: Picture, block: bytes | None, path: Path) -> Picture:
    """For a HEIC or AVIF whose container gives no orientation, so that only EXIF may have one.

    A converter may have turned the pixels and left the tag. The sides in EXIF then tell.
    """
    block = (block or b"").removeprefix(exif.PREFIX)
    height, width = picture.length("Y"), picture.length("X")
    is_turned = exif.orientation(block) is not None and exif.sides(block) == (height, width)
    return apply_exif(picture, block, path, is_turned=is_turned and height != width)
