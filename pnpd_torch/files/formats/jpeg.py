"""JPEG, through Pillow."""

import io
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from PIL.JpegImagePlugin import JpegImageFile

from pnpd_torch.files.formats.orientation import apply_exif
from pnpd_torch.files.picture import Picture, check_size, flat_samples, from_array

_COLOURS = {"L": None, "RGB": "rgb", "CMYK": "cmyk"}
_XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation(?:=["']|>))\d""")


def read(path: Path, max_bytes: int) -> Picture:
    # Not Image.open, whose own size limit is below that of real panoramas.
    with JpegImageFile(path) as image:
        check_size((image.height, image.width, len(image.getbands())), np.uint8, max_bytes)
        pixels, info = np.array(image), image.info
        picture = from_array(
            pixels,
            "YXC"[: pixels.ndim],
            colour=_COLOURS[image.mode],
            dpi=tuple(map(float, info["dpi"])) if "dpi" in info else None,
            icc=info.get("icc_profile"),
        )
    upright, xmp = apply_exif(picture, info.get("exif"), path), info.get("xmp")
    if xmp and upright.pixels is not picture.pixels:  # or a viewer would turn it again
        xmp = _XMP_ORIENTATION.sub(rb"\g<1>1", xmp)
    return replace(upright, metadata={"jpeg": {"comment": info.get("comment"), "xmp": xmp}})


def write(picture: Picture, path: Path) -> None:
    samples = flat_samples(picture)
    mode = (picture.colour or "L").upper()
    image = Image.frombytes(mode, (samples.shape[1], samples.shape[0]), samples.tobytes())
    details: dict[str, Any] = {"icc_profile": picture.icc, "exif": picture.exif}
    if picture.dpi and max(picture.dpi) < 2**16:
        details["dpi"] = picture.dpi
    details |= picture.metadata.get("jpeg", {})
    # Pillow's defaults would smear the detail that was just restored.
    options = {"quality": 95, "subsampling": 0} | {k: v for k, v in details.items() if v}
    # Given a path, Pillow would not notice that a full disk cut its last write short.
    image.save(encoded := io.BytesIO(), "JPEG", **options)
    path.write_bytes(encoded.getbuffer())
