"""EXIF orientation: pictures are turned upright when read, and written upright."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from pnpd_torch.files.picture import Picture

ORIENTATION_TAG = 274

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


def turn_upright(picture: Picture, orientation: int) -> Picture:
    """Apply an orientation to a picture whose alpha is still among its pixels."""
    if orientation not in _TURNS:
        return picture
    swap, backwards = _TURNS[orientation]
    pixels, axes = picture.pixels, picture.axes
    if swap:
        pixels = pixels.swapaxes(axes.index("Y"), axes.index("X"))
        other = {"Y": "X", "X": "Y"}
        picture = replace(
            picture,
            dpi=picture.dpi and (picture.dpi[1], picture.dpi[0]),
            spacing={other.get(name, name): step for name, step in picture.spacing.items()},
        )
    pixels = np.flip(pixels, tuple(axes.index(name) for name in backwards))
    return replace(picture, pixels=np.ascontiguousarray(pixels))


def apply_exif(picture: Picture, block: bytes | None, path: Path) -> Picture:
    """Turn the picture as its EXIF block says, and keep the block without the orientation."""
    if not block:
        return picture
    from PIL.Image import Exif

    exif = Exif()
    try:
        exif.load(block)
        picture = turn_upright(picture, exif.pop(ORIENTATION_TAG, 1))
        # Writing the block anew also drops its thumbnail, which shows the blurred picture.
        return replace(picture, exif=exif.tobytes())
    except Exception:  # cameras write all sorts, and Pillow fails on them in many ways
        warnings.warn(f"the EXIF block of {path} is damaged and is left out", stacklevel=2)
        return picture
