"""What the formats that go through Pillow share."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from pnpd_torch.files.formats import captions, xmp_history
from pnpd_torch.files.picture import Picture, check_size, flat_samples, from_array

_COLOURS = {"L": None, "LA": None, "RGB": "rgb", "RGBA": "rgb", "CMYK": "cmyk"}
_WIDENED = {"1": "1-bit values", "P": "a palette"}


@contextmanager
def opened(path: Path, kind: str, max_bytes: int) -> Iterator[Image.Image]:
    """A still picture within our size limit. Pillow's own is below that of real panoramas."""
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        with Image.open(path, formats=[kind]) as image:
            samples = 3 if image.mode == "P" else len(image.getbands())
            check_size((image.height, image.width, samples), np.uint8, max_bytes)
            # JPEG's further frames are previews and maps.
            if kind != "JPEG" and getattr(image, "n_frames", 1) > 1:
                raise ValueError("it is an animation; save its frames as a TIFF stack")
            yield image
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def picture_of(image: Image.Image, **details: Any) -> Picture:
    """With its alpha still among its pixels."""
    info, mode = image.info, image.mode
    if mode not in _COLOURS:
        image = image.convert("L" if mode == "1" else "RGB")
    pixels = np.array(image)
    has_dpi = "dpi" in info and all(dots > 0 for dots in info["dpi"])
    found = {
        "colour": _COLOURS[image.mode],
        "dpi": tuple(map(float, info["dpi"])) if has_dpi else None,
        "icc": info.get("icc_profile"),
        "xmp": info.get("xmp"),
        "widened_from": _WIDENED.get(mode),
    }
    return from_array(pixels, "YXC"[: pixels.ndim], **found | details)


def encoded(picture: Picture, kind: str, **options: Any) -> bytes:
    """Given a path, Pillow would not notice that a full disk cut its last write short."""
    samples = flat_samples(picture)
    mode = (picture.colour or "L").upper() + "A" * (picture.alpha is not None)
    image = Image.frombytes(mode, (samples.shape[1], samples.shape[0]), samples.tobytes())
    image.save(buffer := io.BytesIO(), kind, **options)
    return buffer.getvalue()


def web_metadata(picture: Picture, *, holds_grey: bool) -> tuple[dict[str, bytes], list[str]]:
    """The options of WebP and AVIF, and the names of what they lack."""
    xmp, lost = captions.all_in_xmp(picture)
    if not xmp_history.has_room(xmp):  # the record has no other place
        xmp, lost = captions.all_in_xmp(replace(picture, xmp=None))
        lost.append("damaged XMP data")
    xmp = xmp_history.with_records(xmp, picture.records)
    options = {"icc_profile": picture.icc, "exif": picture.exif, "xmp": xmp}
    if picture.icc and picture.colour is None and not holds_grey:
        options["icc_profile"], lost = None, [*lost, "grey ICC profile"]
    return {name: value for name, value in options.items() if value}, lost
