"""Camera RAW and DNG, developed to linear light by LibRaw through rawpy.

The picture keeps the sensor's own colours, in which each channel clips at one level. They are mixed
to sRGB's only when it is written.
"""

import struct
from pathlib import Path
from typing import IO, Any

import imagecodecs
import numpy as np
import rawpy
from numpy.typing import NDArray

from pnpd_torch.files.formats import exif
from pnpd_torch.files.formats.directories import Directories
from pnpd_torch.files.formats.orientation import apply_exif
from pnpd_torch.files.picture import Picture, Sensor, check_size, from_array

# Interpolating the mosaic scatters clipped pixels a little below white.
_CLIPPING = 0.99 * 65535
_XYZ_OF_RGB = np.array(
    [[0.412456, 0.357576, 0.180438], [0.212673, 0.715152, 0.072175], [0.019334, 0.119192, 0.950304]]
)
_WHITE_POINT, _PRIMARIES = (0.3127, 0.3290, 1), (0.64, 0.33, 1, 0.30, 0.60, 1, 0.15, 0.06, 1)
_CAPTIONS = {700: "xmp", 33723: "iptc"}


def _to_rgb(raw: Any) -> NDArray | None:
    """The file's own matrix, or else the one that LibRaw knows for the camera."""
    if raw.color_matrix[0, 0] > 0.125:
        return np.array(raw.color_matrix[:, :3])
    from_rgb = raw.rgb_xyz_matrix[:3] @ _XYZ_OF_RGB
    if not from_rgb.sum(axis=1).all():
        return None
    return np.linalg.pinv(from_rgb / from_rgb.sum(axis=1, keepdims=True)).astype(np.float32)


def _white_level(raw: Any) -> int | None:
    """Many sensors saturate short of the largest value of their format, and say where.

    LibRaw gives that level with black in it, and takes it without.
    """
    level = min(raw.camera_white_level_per_channel or [0])
    is_short = raw.white_level / 2 < level < raw.white_level
    return level - max(raw.black_level_per_channel) if is_short else None


def _captions(file: IO[bytes]) -> dict[str, Any]:
    try:
        tiff = Directories(file)
        return {_CAPTIONS[code]: e.value for code, e in tiff.read(tiff.first, _CAPTIONS).items()}
    except (KeyError, struct.error):
        return {"unread": ("camera's EXIF and XMP data",)}


def _developed(path: Path, max_bytes: int) -> tuple[NDArray, NDArray | None]:
    with rawpy.RawPy() as raw:
        raw.open_file(str(path))
        check_size((raw.sizes.height, raw.sizes.width, 3), np.uint16, max_bytes)
        raw.unpack()
        matrix = _to_rgb(raw) if raw.num_colors == 3 else None
        return raw.postprocess(
            gamma=(1, 1),
            output_bps=16,
            no_auto_bright=True,
            use_camera_wb=True,
            adjust_maximum_thr=0,
            user_sat=_white_level(raw),
            output_color=rawpy.ColorSpace.sRGB if matrix is None else rawpy.ColorSpace.raw,
        ), matrix


def read(path: Path, max_bytes: int) -> Picture:
    try:
        pixels, matrix = _developed(path, max_bytes)
    except rawpy.LibRawFileUnsupportedError:
        raise ValueError(
            "LibRaw knows no such raw file, or it is cut short; convert it to DNG, or debayer it "
            "and save a 16-bit TIFF"
        ) from None
    is_grey = pixels.shape[2] == 1
    with path.open("rb") as file:
        block, unread = exif.from_tiff(file)
        details = {"unread": unread} | _captions(file)
    picture = from_array(
        pixels[..., 0] if is_grey else pixels,
        "YX" if is_grey else "YXC",
        colour=None if is_grey else "rgb",
        sensor=Sensor(_CLIPPING, matrix),
        photo_bits=16,
        icc=imagecodecs.cms_profile(
            "gray" if is_grey else "rgb", whitepoint=_WHITE_POINT, primaries=_PRIMARIES, gamma=1.0
        ),
        **details,
    )
    return apply_exif(picture, block, path, is_turned=True)
