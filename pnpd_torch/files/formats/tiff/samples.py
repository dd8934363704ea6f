"""From the values that a TIFF stores to light: palettes, YCbCr, few bits and white as zero."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from numpy.typing import NDArray
from tifffile import COMPRESSION, PHOTOMETRIC, PLANARCONFIG

from pnpd_torch.files.formats import exif
from pnpd_torch.files.formats.tiff import tags
from pnpd_torch.files.formats.tiff.series import Image
from pnpd_torch.files.picture import Picture, check_size, from_array

_COLOURS = {
    PHOTOMETRIC.MINISBLACK: None,
    PHOTOMETRIC.MINISWHITE: None,
    PHOTOMETRIC.PALETTE: None,
    PHOTOMETRIC.RGB: "rgb",
    PHOTOMETRIC.YCBCR: "rgb",
    PHOTOMETRIC.SEPARATED: "cmyk",
}
_CFA_PATTERN = 33422
_MIRRORED = {2: (-2,), 3: (-3, -2), 0: (-3,)}  # by libtiff, for an orientation modulo 4


def _through_libtiff(image: Image, path: Path) -> NDArray:
    """YCbCr as (..., rows, columns, RGB). libtiff knows its coefficients and its subsampling."""
    data, pages = path.read_bytes(), image.pages
    planes = np.stack([imagecodecs.tiff_decode(data, page.index, asrgb=True) for page in pages])
    mirrored = _MIRRORED.get(image.page.tags.valueof(exif.ORIENTATION, 1) % 4, ())
    return np.flip(planes[..., :3], mirrored).reshape(*image.shape[:-3], *image.sides, 3)


def _palette(page: Any) -> NDArray:
    """The colour of each index, in 8 bits unless the indices have more. Those may be grey."""
    table = page.colormap.T
    if page.bitspersample <= 8:
        return (table >> (8 if table.max() > 255 else 0)).astype(np.uint8)
    return table[:, 0] if (table == table[:, :1]).all() else table


def counts_down(page: Any) -> bool:
    """Floats and signed integers are measurements, with no value for black to count down from."""
    return page.photometric == PHOTOMETRIC.MINISWHITE and page.dtype.kind in "bu"


def _stretched(picture: Picture, bits: int) -> Picture:
    """To the whole range of its type."""
    dtype = np.promote_types(picture.pixels.dtype, np.uint8)
    factor = np.iinfo(dtype).max / (2**bits - 1)
    no_data = picture.no_data and round(picture.no_data * factor)
    return replace(picture, pixels=(picture.pixels * factor).round().astype(dtype), no_data=no_data)


def _letters(axes: str) -> str:
    axes = "".join(name if name in "TZCYXS" else "Q" for name in axes)
    return axes if "C" in axes else axes.replace("S", "C")


def decoded(image: Image, path: Path, tinted: bool, max_bytes: int) -> Picture:
    """The pixels, with their alpha among them. If `tinted`, a palette only colours measurements."""
    page, axes, mask = image.page, image.axes, image.mask()
    kind, bits, no_data = page.photometric, page.bitspersample, tags.no_data(page)
    has_pattern = _CFA_PATTERN in page.tags and page.samplesperpixel == 1
    if has_pattern or kind == PHOTOMETRIC.CFA:
        raise ValueError("it holds a sensor's colour mosaic; debayer it first")
    if kind not in _COLOURS:
        raise ValueError(f"its colours are {getattr(kind, 'name', kind)}; save it as RGB or grey")
    if "Y" not in axes or "X" not in axes:  # a scan along a line: the page is the picture
        plane = axes.replace("S", "")[-2:]
        axes = axes.translate(str.maketrans("YX", "QQ") | str.maketrans(plane, "YX"))
    is_jpeg = page.compression == COMPRESSION.JPEG and page.planarconfig == PLANARCONFIG.CONTIG
    if kind == PHOTOMETRIC.YCBCR and not is_jpeg:  # JPEG's decoder gives RGB by itself
        if bits != 8 or page.samplesperpixel != 3:
            raise NotImplementedError("YCbCr other than 3 samples of 8 bits")
        pixels = np.moveaxis(_through_libtiff(image, path), -1, axes.index("S"))
    else:
        pixels = image.pixels()
    pixels = pixels.view(np.uint8) if pixels.dtype == bool else pixels
    if kind == PHOTOMETRIC.PALETTE and not tinted:
        table = _palette(page)
        check_size((*pixels.shape, *table.shape[1:]), table.dtype, max_bytes)
        if no_data is not None:  # it is an index
            mask = (pixels == no_data) | (False if mask is None else mask)
        is_rgb = table.ndim > 1
        return from_array(
            table.take(pixels, axis=0),
            _letters(axes + "S" * is_rgb),
            colour="rgb" if is_rgb else None,
            mask=mask[..., None] if is_rgb and mask is not None else mask,
            widened_from="a palette",
        )
    picture = from_array(pixels, _letters(axes), colour=_COLOURS[kind], mask=mask, no_data=no_data)
    if not isinstance(bits, int) or bits >= 8 * pixels.itemsize:
        return picture
    picture = replace(picture, widened_from=f"{bits}-bit values")
    is_shade = pixels.dtype.kind == "u" and (bits < 8 or counts_down(page))
    return _stretched(picture, bits) if is_shade else picture


def inverted(picture: Picture) -> Picture:
    white = np.iinfo(picture.pixels.dtype).max
    no_data = None if picture.no_data is None else white - picture.no_data
    return replace(picture, pixels=white - picture.pixels, no_data=no_data)
