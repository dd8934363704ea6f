"""What a format cannot hold of a picture: data, which is refused, and metadata, which is named."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pnpd_torch.files import formats
from pnpd_torch.files.formats import Format, Kept, UnfitError
from pnpd_torch.files.picture import COLOUR_CHANNELS, Picture


def _is_narrowed(kind: Format, picture: Picture) -> bool:
    is_deep = picture.photo_bits is not None and picture.pixels.dtype == "uint16"
    return is_deep and kind.has_eight_bits


def _check_data(kind: Format, picture: Picture) -> None:
    dtype = picture.pixels.dtype.name
    if kind.dtypes is not None and dtype not in kind.dtypes and not _is_narrowed(kind, picture):
        suffix = ".tif" if dtype in (formats.TIFF.dtypes or ()) else ".npy"
        raise UnfitError(f"{dtype} values", f"write a {suffix} file")
    if kind.longest_side is None:
        return
    sides = [picture.length(name) for name in "YX"]
    planes = math.prod(picture.pixels.shape) // math.prod(sides)
    if planes != COLOUR_CHANNELS[picture.colour]:
        raise UnfitError(f"{planes} planes (axes {picture.axes})")
    if picture.colour == "cmyk" and kind is not formats.JPEG:
        raise UnfitError("CMYK")
    if picture.alpha is not None and picture.alpha.shape[-1] > (Kept.ALPHA in kind.keeps):
        raise UnfitError("its alpha")
    if max(sides) > kind.longest_side:
        raise UnfitError(f"a side of {max(sides)} pixels")


def _dropped(kind: Format, picture: Picture) -> list[str]:
    present = {
        Kept.PROFILE: picture.icc and not picture.sensor,
        Kept.COLOURS: picture.colour_codes,
        Kept.DPI: picture.dpi,
        Kept.EXIF: picture.exif,
        Kept.XMP: picture.xmp,
        Kept.IPTC: picture.iptc,
        Kept.MASK: picture.mask is not None,
        Kept.SPACING: picture.spacing,
        Kept.ORIGIN: any(picture.origin.values()),
        Kept.TIME_STEP: picture.time_step,
        Kept.CHANNELS: any(picture.channel_names),
        Kept.OPTICS: any(picture.optics) or picture.notes,
    }
    unkept = [name for name, value in present.items() if value and name not in kind.keeps]
    is_at_home = kind.name.lower() in picture.metadata
    return [*unkept, *(() if is_at_home else picture.native), *picture.unread]


def check(kind: Format, pictures: Sequence[Picture], path: Path) -> list[str]:
    """Refuse data that the format cannot hold, and name the metadata that it will lack."""
    try:
        if len(pictures) > 1 and not kind.several:
            raise UnfitError(f"{len(pictures)} images")
        for picture in pictures:
            _check_data(kind, picture)
        own_check: Any = getattr(kind.load(), "check", lambda *_: [])
        dropped = own_check(pictures if kind.several else pictures[0], path)
    except UnfitError as error:
        raise ValueError(
            f"{path}: {error.holder or kind.name} cannot hold {error}; {error.remedy}"
        ) from None
    return list(dict.fromkeys([*(n for each in pictures for n in _dropped(kind, each)), *dropped]))


def change_of_depth(kind: Format, picture: Picture) -> str | None:
    bits, before = 8 * picture.pixels.dtype.itemsize, picture.widened_from
    if _is_narrowed(kind, picture) and not picture.sensor:
        bits, before = 8, f"{picture.photo_bits}-bit values"
    elif kind is formats.MRC and picture.pixels.dtype == "uint8":  # its bytes have a sign
        bits, before = 16, "8-bit values"
    return before and f"gets {bits} bits a channel, where the input has {before}"
