"""Pictures as TIFF: in the dialect that they came in, or as OME where only that holds them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray
from tifffile import COMPRESSION, DATATYPE, EXTRASAMPLE, FILETYPE, RESUNIT

from pnpd_torch.files.atomic import StrictWriter
from pnpd_torch.files.formats import Kept, UnfitError, exif, is_named_ome
from pnpd_torch.files.formats.ome import writing as ome
from pnpd_torch.files.formats.tiff import samples, tags
from pnpd_torch.files.formats.tiff.reading import Source
from pnpd_torch.files.picture import Picture, with_alpha

_PHOTOMETRICS = {None: "minisblack", "rgb": "rgb", "cmyk": "separated"}
_IMAGEJ_BINARY = {"Info", "Labels", "Ranges", "LUTs", "Plot", "ROI", "Overlays", "Properties"}
_DESCRIPTION = 270
_BIG_SUFFIXES = (".btf", ".tf2", ".tf8")
_LARGEST_CLASSIC = 2**31  # of pixels in bytes, which leaves room for compression that fails


def _source(picture: Picture) -> Source:
    return picture.metadata.get("tiff", Source())


def _needs_ome(picture: Picture) -> bool:
    found = (picture.spacing, picture.time_step, picture.notes, picture.origin)
    return any((*found, *picture.channel_names, *picture.optics))


def _stored(picture: Picture, dialect: str) -> tuple[ome.Stored, list[int]]:
    """How the pages hold it, and the order of its axes there, with the alpha among them."""
    source, axes, shape = _source(picture), picture.axes, list(picture.pixels.shape)
    if picture.alpha is not None:
        if picture.colour is None or picture.channel_axis is None:
            axes, shape = axes + ("S" if "C" in axes else "C"), [*shape, 1]
        shape[axes.index("S" if "S" in axes else "C")] += picture.alpha.shape[-1]
    name = "S" if "S" in axes else "C"
    is_last = axes[-1] == name and dialect != "ome"  # OME has no names for samples
    as_samples = picture.colour or picture.alpha is not None or source.interleaved or is_last
    if name in axes and shape[axes.index(name)] > 1 and as_samples:
        axes = axes.replace(name, "S")
    order = list(range(len(axes)))
    as_it_came = source.dialect.name in ("shaped", "text") and "S" not in axes and dialect != "ome"
    if not as_it_came and not re.fullmatch("[^S]*(YX|YXS|SYX)", axes):
        order.sort(key=lambda axis: "YXS".find(axes[axis]))  # viewers take each page for a plane
    axes = "".join(axes[axis] for axis in order)
    return ome.Stored(picture, axes, tuple(shape[n] for n in order), source.dialect.original), order


def _fits_imagej(picture: Picture) -> bool:
    """ImageJ has neither doubles nor deep colours."""
    axes, dtype = _stored(picture, "imagej")[0].axes, picture.pixels.dtype
    types = ("uint8", "uint16", "int16", "float32")
    fits = dtype == "uint8" and picture.colour == "rgb" if "S" in axes else dtype.name in types
    return fits and bool(re.fullmatch("(QC?|T?Z?C?)YXS?", axes))


def _dialect(pictures: Sequence[Picture], path: Path) -> str:
    """ "ome", "imagej" or "plain"."""
    dialects = [_source(picture).dialect for picture in pictures]
    if is_named_ome(path) or dialects[0].name == "ome":
        return "ome"
    if dialects[0].name == "imagej" and len(pictures) == 1 and _fits_imagej(pictures[0]):
        return "imagej"
    kept = [dialect.has_geometry and dialect.name != "imagej" for dialect in dialects]
    is_needed = any(_needs_ome(each) and not k for each, k in zip(pictures, kept, strict=True))
    if is_needed:
        with suppress(UnfitError):
            ome.document([_stored(picture, "ome")[0] for picture in pictures])
            return "ome"
    return "plain"


def _mask_pages(pictures: Sequence[Picture], dialect: str) -> NDArray | None:
    """The mask as TIFF has it, True where there is data. Only plain pages of one image have one."""
    picture = pictures[0]
    is_flat = re.fullmatch("Q?YX", picture.axes.replace("C", ""))
    if picture.mask is None or dialect != "plain" or len(pictures) > 1 or not is_flat:
        return None
    if (axis := picture.channel_axis) is None:
        return ~picture.mask
    is_shared = (picture.mask.all(axis) == picture.mask.any(axis)).all()
    return np.asarray(~picture.mask.any(axis)) if is_shared else None


def _is_big(pictures: Sequence[Picture], path: Path) -> bool:
    size = sum(picture.pixels.nbytes for picture in pictures)
    return path.name.lower().endswith(_BIG_SUFFIXES) or size > _LARGEST_CLASSIC


def _lost(picture: Picture, dialect: str, keeps_ome: bool) -> list[str]:
    own = _source(picture).dialect
    is_at_home = {"ome": keeps_ome, "imagej": dialect == "imagej"}.get(
        own.name or "", dialect == "plain"
    )
    lost = [] if is_at_home else list(own.own)
    if dialect == "plain" and not (is_at_home and own.has_geometry):
        present = {
            Kept.SPACING: picture.spacing,
            Kept.ORIGIN: picture.origin,
            Kept.TIME_STEP: picture.time_step,
            Kept.CHANNELS: any(picture.channel_names),
            Kept.OPTICS: any(picture.optics) or picture.notes,
        }
        lost += [name for name, value in present.items() if value]
    elif dialect == "ome" and not keeps_ome and picture.unit not in ("µm", None, "pixel"):
        lost.append(f"unit ({picture.unit}) of its pixel size")
    return lost


def check(pictures: Sequence[Picture], path: Path) -> list[str]:
    dialect = _dialect(pictures, path)
    stored = [_stored(picture, dialect)[0] for picture in pictures]
    if dialect == "ome":
        ome.document(stored)
    keeps_ome = dialect == "ome" and ome.keeps_original(stored)
    lost = [name for picture in pictures for name in _lost(picture, dialect, keeps_ome)]
    masked = any(picture.mask is not None for picture in pictures)
    lost += [Kept.MASK] * (masked and _mask_pages(pictures, dialect) is None)
    for index, block in enumerate(picture.exif for picture in pictures):
        if block and (index > 0 or _is_big(pictures, path)) and exif.has_directories(block):
            lost.append(Kept.EXIF)
        elif block and exif.has_maker_notes(block):
            lost.append(exif.MAKER_NOTES)
    return lost


def _tags(picture: Picture, with_pointers: bool) -> dict[int, tuple[Any, ...]]:
    found = exif.tiff_tags(picture.exif, with_pointers) if picture.exif else []
    found += _source(picture).options.get("extratags", [])
    if picture.xmp:
        found.append((tags.XMP, DATATYPE.BYTE, len(picture.xmp), picture.xmp, True))
    if picture.iptc:
        found.append((tags.IPTC, DATATYPE.UNDEFINED, len(picture.iptc), picture.iptc, True))
    if picture.no_data is not None:
        found.append((tags.NO_DATA, DATATYPE.ASCII, None, f"{picture.no_data:.17g}", True))
    return {tag[0]: tag for tag in found}


def _escaped(value: Any) -> Any:
    """ImageJ's description is ASCII, with Java's escapes."""
    if not isinstance(value, str):
        return value
    return re.sub(r"[^\0-\x7f]", lambda found: f"\\u{ord(found[0]):04X}", value)


def _imagej_options(picture: Picture, axes: str) -> dict[str, Any]:
    entries = dict(_source(picture).dialect.entries)
    colormap = entries.pop("colormap", None)
    entries = {_escaped(k): v if k in _IMAGEJ_BINARY else _escaped(v) for k, v in entries.items()}
    has_palette = colormap is not None and picture.pixels.dtype.kind != "f"
    # Left to itself, tifffile would call a nameless stack channels; ImageJ calls it slices.
    options = {"metadata": entries | {"axes": axes.replace("Q", "Z")}}
    return options | ({"colormap": colormap, "photometric": None} if has_palette else {})


def _page_options(picture: Picture, axes: str) -> dict[str, Any]:
    source = _source(picture)
    options: dict[str, Any] = {"photometric": "minisblack", "iccprofile": picture.icc}
    options |= source.options
    if picture.records:
        options["software"] = "\n".join(
            picture.records
        )  # the one tag that every dialect leaves free
    if picture.colour or (source.counts_down and picture.pixels.dtype.kind == "f"):
        options["photometric"] = _PHOTOMETRICS[picture.colour]  # floats have no white
    if picture.dpi and "resolution" not in options:
        options |= {"resolution": picture.dpi, "resolutionunit": RESUNIT.INCH}
    if "S" in axes:
        options["planarconfig"] = "separate" if axes.endswith("SYX") else "contig"
    if picture.alpha is None:
        options.pop("extrasamples", None)
    elif not options.get("extrasamples"):
        options["extrasamples"] = [EXTRASAMPLE.UNASSALPHA] * picture.alpha.shape[-1]
    return options


def _data(pixels: NDArray, options: dict[str, Any]) -> dict[str, Any]:
    """tifffile copies what it writes without compression, so it gets that in pieces."""
    if options.get("compression", COMPRESSION.NONE) != COMPRESSION.NONE:
        return {"data": pixels}
    pieces = (pixels[index] for index in np.ndindex(pixels.shape[:-2]))
    return {"data": pieces, "shape": pixels.shape, "dtype": pixels.dtype}


def _write_picture(
    writer: tifffile.TiffWriter, picture: Picture, dialect: str, with_exif: bool, **given: Any
) -> None:
    source = _source(picture)
    if source.counts_down and picture.pixels.dtype.kind == "u":
        picture = samples.inverted(picture)
    (_, axes, *_), order = _stored(picture, dialect)
    pixels = np.asarray(with_alpha(picture)[0]).transpose(order)
    options, found = _page_options(picture, axes), _tags(picture, with_exif)
    found.pop(_DESCRIPTION, None)  # which the dialect takes
    options["extratags"] = list(found.values())
    is_paged = source.paged and dialect == "plain" and axes[0] == "Q"
    if dialect == "imagej":
        options |= _imagej_options(picture, axes)
    elif dialect == "plain":
        entries = source.dialect.entries if source.dialect.name == "shaped" else {}
        entries = ({"name": picture.name} if picture.name else {}) | entries
        options |= {
            "description": exif.caption(picture.exif) or None,
            "metadata": entries | {"axes": axes[is_paged:]},
        }
    for part in pixels if is_paged else [pixels]:
        writer.write(**_data(part, options), **options | given)
        options["extratags"] = source.options.get("extratags")


def _byte_order(picture: Picture) -> Any:
    """Tags pass as bytes, so the file keeps their order."""
    return _source(picture).byteorder or (exif.byte_order(picture.exif) if picture.exif else None)


def write(pictures: Sequence[Picture], path: Path) -> None:
    dialect, first = _dialect(pictures, path), pictures[0]
    is_big = _is_big(pictures, path) and dialect != "imagej"  # which has its own way to be large
    mask, with_exif = _mask_pages(pictures, dialect), not _is_big(pictures, path)
    is_described = _source(first).dialect.name == "text" and bool(_source(first).dialect.text)
    is_bare = is_described and len(pictures) == 1 and re.fullmatch("Q?C?YXC?", first.axes)
    given: dict[str, Any] = {}
    if dialect == "ome" or mask is not None or is_bare:
        given["metadata"] = None
    layout = {"bigtiff": is_big, "byteorder": _byte_order(first), "imagej": dialect == "imagej"}
    # tifffile would also pass over an error in closing the file.
    with StrictWriter(path) as file, tifffile.TiffWriter(file, ome=False, **layout) as writer:
        for index, picture in enumerate(pictures):
            if dialect == "ome":
                images = [] if index else [_stored(each, dialect)[0] for each in pictures]
                given["description"] = ome.document(images) if images else None
            _write_picture(writer, picture, dialect, with_exif and index == 0, **given)
        if mask is not None:
            for page in mask.reshape(-1, *mask.shape[-2:]):
                writer.write(page, photometric="mask", subfiletype=FILETYPE.MASK, metadata=None)
    if first.exif and with_exif:
        exif.append_to_tiff(first.exif, path)
