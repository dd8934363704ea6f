"""HEIC and HEIF, read through pi-heif."""

from pathlib import Path
from typing import Any

import numpy as np
import pi_heif

from pnpd_torch.files.formats import captions
from pnpd_torch.files.formats.boxes import Items
from pnpd_torch.files.formats.colour_codes import unusual_colours
from pnpd_torch.files.formats.orientation import apply_exif, apply_hint
from pnpd_torch.files.picture import Picture, check_sizes, from_array, set_alpha_apart
from pnpd_torch.files.selection import Selection


def _claim(image: Any) -> tuple[tuple[int, ...], str]:
    samples = len(image.mode.partition(";")[0])
    return (*image.size[::-1], samples), "u2" if image.info["bit_depth"] > 8 else "u1"


def _picture(image: Any, path: Path, is_turned: bool) -> Picture:
    pixels, info = np.array(image), image.info
    unread = (
        ("depth and gain maps",) if info.get("depth_images") or info.get("aux") else tuple[str]()
    )
    if codes := info.get("nclx_profile"):
        codes = unusual_colours(codes["color_primaries"], codes["transfer_characteristics"])
    blocks = {each["type"]: each["data"] for each in info.get("metadata") or ()}
    iptc = blocks.pop("iptc", b"")
    unread += ("further blocks of metadata",) * bool(blocks)
    if info["bit_depth"] > 8:
        pixels |= pixels >> info["bit_depth"]  # they come shifted up, short of white
    picture = from_array(
        pixels,
        "YXC"[: pixels.ndim],
        colour="rgb" if image.mode.startswith("RGB") else None,
        icc=info.get("icc_profile"),
        colour_codes=codes,
        xmp=info.get("xmp"),
        iptc=captions.bare(iptc),
        photo_bits=info["bit_depth"] if info["bit_depth"] > 8 else None,
        unread=unread,
    )
    if not is_turned:
        return set_alpha_apart(apply_hint(picture, info.get("exif"), path))
    # The container says how to turn it, and EXIF only repeats that.
    return set_alpha_apart(apply_exif(picture, info.get("exif"), path, is_turned=True))


def read(path: Path, max_bytes: int, selection: Selection) -> list[Picture]:
    file = pi_heif.open_heif(path, convert_hdr_to_8bit=False)
    images = sorted(file, key=lambda image: not image.info["primary"])
    images = [images[index] for index in selection.among([None] * len(images))]
    check_sizes([_claim(image) for image in images], max_bytes)
    is_turned = Items(path.read_bytes()).is_turned()
    return [_picture(image, path, is_turned) for image in images]
