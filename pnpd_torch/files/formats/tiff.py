"""TIFF, through tifffile."""

import math
import re
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from pnpd_torch.files.formats import tiff_dialects, tiff_tags
from pnpd_torch.files.formats.orientation import ORIENTATION_TAG, turn_upright
from pnpd_torch.files.picture import (
    PROGRAM,
    Picture,
    check_size,
    from_array,
    set_alpha_apart,
    with_alpha,
)

_COLOURS = {
    PHOTOMETRIC.MINISBLACK: None,
    PHOTOMETRIC.MINISWHITE: None,
    PHOTOMETRIC.PALETTE: None,
    PHOTOMETRIC.RGB: "rgb",
    PHOTOMETRIC.SEPARATED: "cmyk",
}
_PHOTOMETRICS = {None: "minisblack", "rgb": "rgb", "cmyk": "separated"}
_KEPT_COMPRESSIONS = {COMPRESSION.NONE, COMPRESSION.LZW, COMPRESSION.PACKBITS, COMPRESSION.ZSTD}
_PER_INCH = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 2.54}


@dataclass(frozen=True)
class _Source:
    options: dict[str, Any]  # of tifffile.imwrite
    dialect: tiff_dialects.Dialect
    white: int | None = None  # the value of white, if unsigned integers stored white as zero
    interleaved: bool = False  # whether the channels were samples of one page
    records: tuple[str, ...] = ()  # of our own earlier work on it


def _read_series(tiff: tifffile.TiffFile, max_bytes: int) -> tuple[NDArray, str]:
    if not tiff.series:
        raise EOFError("it holds no image")
    first = tiff.series[0]
    series = [s for s in tiff.series if s is first or not s.keyframe.is_reduced]
    # A stack that was written page by page looks like many images.
    if tiff.is_ome or any((s.shape, s.dtype) != (first.shape, first.dtype) for s in series):
        if len(series) > 1:
            path = tiff.filehandle.name
            warnings.warn(f"{path} holds {len(series)} images; the first is taken", stacklevel=2)
        series = [first]
    check_size((len(series),) * (len(series) > 1) + first.shape, first.dtype, max_bytes)
    for page in (page for one in series for page in one.pages if page is not None):
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        if max(ends, default=0) > page.parent.filehandle.size:
            raise EOFError("it ends early")
    axes = "".join(name if name in "TZCYXS" else "Q" for name in first.axes)
    if len(series) > 1:
        return np.stack([one.asarray() for one in series]), "Q" + axes
    return first.asarray(), axes


def _options(tiff: tifffile.TiffFile, page: Any) -> dict[str, Any]:
    kept = page.compression in _KEPT_COMPRESSIONS
    return {
        "byteorder": tiff.byteorder,
        "compression": page.compression if kept else COMPRESSION.ADOBE_DEFLATE,
        "extrasamples": page.extrasamples or None,
        "extratags": list(tiff_tags.carried(page)),
    } | ({"photometric": "miniswhite"} if page.photometric == PHOTOMETRIC.MINISWHITE else {})


def _records(page: Any) -> tuple[str, ...]:
    is_ours = isinstance(page.software, str) and page.software.startswith(PROGRAM)
    return tuple(page.software.encode("ascii", "replace").decode().splitlines()) if is_ours else ()


def read(path: Path, max_bytes: int) -> Picture:
    with tifffile.TiffFile(path) as tiff:
        pixels, axes = _read_series(tiff, max_bytes)
        page: Any = tiff.series[0].keyframe
        kind, bits, widened_from, white = page.photometric, page.bitspersample, None, None
        if kind == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG:
            kind = PHOTOMETRIC.RGB  # as decoded
        if kind not in _COLOURS:
            raise ValueError(
                f"its colours are {getattr(kind, 'name', kind)}; save it as RGB or grey"
            )
        colour = _COLOURS[kind]
        # In ImageJ a palette only tints measured values.
        if kind == PHOTOMETRIC.PALETTE and not tiff.is_imagej:
            table = tiff_tags.palette(page)
            check_size((*pixels.shape, *table.shape[1:]), table.dtype, max_bytes)
            pixels, widened_from = table.take(pixels, axis=0), "a palette"
            if table.ndim > 1:
                axes, colour = axes + "S", "rgb"
        elif pixels.dtype.kind in "bu" and bits < 8:
            pixels, widened_from = (
                (pixels * (255 / (2**bits - 1))).round().astype("u1"),
                f"{bits}-bit values",
            )
        elif isinstance(bits, int) and bits < 8 * pixels.itemsize:
            widened_from = f"{bits}-bit values"
        # Floats and signed integers are measurements, with no value for black to count down from.
        if kind == PHOTOMETRIC.MINISWHITE and pixels.dtype.kind == "u":
            white = 2 ** max(bits, 8) - 1
        dialect, spacing, unit = tiff_dialects.describe(tiff, page)
        options, dpi = _options(tiff, page), None
        if "XResolution" in page.tags and all(0 < dots < math.inf for dots in page.resolution):
            options |= {"resolution": page.resolution, "resolutionunit": page.resolutionunit}
            if per_inch := _PER_INCH.get(page.resolutionunit):
                dpi = (page.resolution[0] * per_inch, page.resolution[1] * per_inch)
        orientation = page.tags.valueof(ORIENTATION_TAG, 1)
        if orientation > 4 and "resolution" in options:
            options["resolution"] = options["resolution"][::-1]
        picture = from_array(
            pixels,
            axes if "C" in axes else axes.replace("S", "C"),
            colour=colour,
            alpha_in_doubt=colour is not None and tiff_tags.is_alpha_in_doubt(tiff, page),
            no_data=tiff_tags.no_data(page, white),
            channel_names=dialect.channel_names,
            optics=dialect.optics,
            spacing=spacing,
            unit=unit,
            dpi=dpi,
            icc=page.iccprofile,
            widened_from=widened_from,
            unread=tiff_tags.unread(page),
            metadata={"tiff": _Source(options, dialect, white, "S" in axes, _records(page))},
        )
    picture = turn_upright(picture, orientation)
    if colour or (page.extrasamples and page.extrasamples[0] != EXTRASAMPLE.UNSPECIFIED):
        picture = set_alpha_apart(picture)
    return picture if white is None else replace(picture, pixels=white - picture.pixels)


def write(picture: Picture, path: Path) -> None:
    source = picture.metadata.get("tiff", _Source({}, tiff_dialects.Dialect()))
    options = {"photometric": _PHOTOMETRICS[picture.colour]} | source.options
    if records := [*source.records, *filter(None, [picture.record])]:
        options["software"] = "\n".join(records)  # the one tag that every dialect leaves free
    if source.white is not None and picture.unrounded:
        options["photometric"] = "minisblack"  # floats have no white to count down from
    elif source.white is not None:
        picture = replace(picture, pixels=source.white - picture.pixels.clip(max=source.white))
    if picture.alpha is None:
        options.pop("extrasamples", None)
    if picture.dpi and "resolution" not in options:
        options |= {"resolution": picture.dpi, "resolutionunit": RESUNIT.INCH}
    pixels, axes = with_alpha(picture)
    pixels, name = np.asarray(pixels), "S" if "S" in axes else "C"
    as_samples = picture.colour or picture.alpha is not None or source.interleaved
    if name in axes and pixels.shape[axes.index(name)] > 1 and (as_samples or axes[-1] == name):
        axes = axes.replace(name, "S")
        options["planarconfig"] = "separate" if axes.endswith("SYX") else "contig"
        if picture.alpha is not None and not options.get("extrasamples"):
            options["extrasamples"] = [EXTRASAMPLE.UNASSALPHA]
    ome_by_name = ".ome." in path.name.lower()
    as_it_came = source.dialect.name in ("shaped", "text") and "S" not in axes and not ome_by_name
    if not as_it_came and not re.fullmatch("[^S]*(YX|YXS|SYX)", axes):
        # Viewers take each page for a plane.
        order = sorted(range(len(axes)), key=lambda axis: "YXS".find(axes[axis]))
        pixels, axes = pixels.transpose(order), "".join(axes[axis] for axis in order)
    options |= tiff_dialects.options(source.dialect, picture, axes, ome_by_name)
    tifffile.imwrite(path, pixels, iccprofile=picture.icc, **options)
