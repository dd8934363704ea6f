"""AVIF, through Pillow; pixels of over 8 bits through imagecodecs, since Pillow would cut them."""

import re
import struct
from dataclasses import replace
from pathlib import Path

import imagecodecs
import numpy as np

from pnpd_torch.files.formats import pillow
from pnpd_torch.files.formats.boxes import Items
from pnpd_torch.files.formats.colour_codes import unusual_colours
from pnpd_torch.files.formats.orientation import apply_exif, apply_hint
from pnpd_torch.files.picture import Picture, check_size, set_alpha_apart

_HIGH_DEPTH, _TWELVE_BITS = 0x40, 0x20
_CODES = struct.Struct(">4sHH")  # "nclx", the primaries and the curve


def read(path: Path, max_bytes: int) -> Picture:
    with pillow.opened(path, "AVIF", max_bytes) as image:
        picture, block = pillow.picture_of(image), image.info.get("exif")
    data = path.read_bytes()
    header, items = data[: data.find(b"mdat")], Items(data)
    coding = re.search(rb"av1C\x81.(.)", header, re.DOTALL)
    if coding and coding[1][0] & _HIGH_DEPTH:
        check_size(picture.pixels.shape, np.uint16, max_bytes)
        bits = 12 if coding[1][0] & _TWELVE_BITS else 10
        scale = np.rint(np.linspace(0, 65535, 2**bits)).astype(np.uint16)
        pixels = scale[imagecodecs.avif_decode(data)]
        colour = "rgb" if pixels.ndim == 3 and pixels.shape[2] > 2 else None
        axes = "YXC"[: pixels.ndim]
        picture = replace(picture, pixels=pixels, axes=axes, colour=colour, photo_bits=bits)
    if not picture.icc and (codes := items.content(b"colr", b"nclx")):
        picture = replace(picture, colour_codes=unusual_colours(*_CODES.unpack_from(codes)[1:]))
    if window := items.aperture(picture.length("Y"), picture.length("X")):
        picture = replace(picture, pixels=picture.pixels[window].copy())
    if b"tmap" in header:
        picture = replace(picture, unread=(*picture.unread, "gain map"))
    if block and not items.is_turned():  # Pillow has put the container's orientation in it
        return set_alpha_apart(apply_hint(picture, items.exif(), path))
    return set_alpha_apart(apply_exif(picture, block, path))


def check(picture: Picture, path: Path) -> list[str]:
    return pillow.web_metadata(picture, holds_grey=picture.alpha is None)[1]


def write(picture: Picture, path: Path) -> None:
    is_grey = picture.colour is None and picture.alpha is None
    options = pillow.web_metadata(picture, holds_grey=is_grey)[0]
    chroma = "4:0:0" if is_grey else "4:4:4"
    data = pillow.encoded(picture, "AVIF", quality=95, subsampling=chroma, **options)
    # Pillow labels all as sRGB. The values do not depend on the label, and readers go by this box.
    if picture.colour_codes and (box := Items(data).place(b"colr", b"nclx")):
        label = _CODES.pack(b"nclx", *picture.colour_codes)
        data = data[: box.start] + label + data[box.start + len(label) :]
    path.write_bytes(data)
