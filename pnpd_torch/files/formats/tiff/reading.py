"""The pictures of a TIFF, with all that is needed to write them as they came."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from pnpd_torch.files.formats import exif, records
from pnpd_torch.files.formats.orientation import turn_upright
from pnpd_torch.files.formats.tiff import dialects, samples, tags
from pnpd_torch.files.formats.tiff.series import Image, find_images, is_preview
from pnpd_torch.files.picture import Picture, check_sizes, set_alpha_apart
from pnpd_torch.files.selection import Selection

_KEPT_COMPRESSIONS = {COMPRESSION.NONE, COMPRESSION.LZW, COMPRESSION.PACKBITS, COMPRESSION.ZSTD}
_PER_INCH = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 2.54}


@dataclass(frozen=True)
class Source:
    byteorder: str | None = None
    options: dict[str, Any] = field(default_factory=dict)  # of TiffWriter.write
    dialect: dialects.Dialect = field(default_factory=dialects.Dialect)
    counts_down: bool = False  # whether unsigned integers stored white as zero
    interleaved: bool = False  # whether the channels were samples of one page
    paged: bool = False  # whether each page was written as an image of its own


def _resolution(page: Any) -> tuple[dict[str, Any], tuple[float, float] | None]:
    """The writer's options for the upright picture, and the stored dots per inch."""
    if "XResolution" not in page.tags or not all(0 < dots < math.inf for dots in page.resolution):
        return {}, None
    across, down = page.resolution
    is_turned = page.tags.valueof(exif.ORIENTATION, 1) in (5, 6, 7, 8)
    unit = page.resolutionunit if isinstance(page.resolutionunit, RESUNIT) else RESUNIT.NONE
    options = {
        "resolution": (down, across) if is_turned else (across, down),
        "resolutionunit": unit,
    }
    per_inch = _PER_INCH.get(unit)
    return options, (across * per_inch, down * per_inch) if per_inch else None


def _source(tiff: tifffile.TiffFile, image: Image, dialect: dialects.Dialect) -> Source:
    page = image.page
    is_kept = page.compression in _KEPT_COMPRESSIONS
    options = _resolution(page)[0] | {
        "compression": page.compression if is_kept else COMPRESSION.ADOBE_DEFLATE,
        "extrasamples": tags.extra_samples(page) or None,
        "extratags": list(tags.carried(page)),
    }
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        options["photometric"] = "miniswhite"
    layout = samples.counts_down(page), "S" in image.axes, len(image.parts) > 1
    return Source(tiff.byteorder, options, dialect, *layout)


def _unread(image: Image, dialect: dialects.Dialect, path: Path) -> list[str]:
    beside = [path.with_suffix(".tfw"), *(Path(f"{path}{end}") for end in (".aux.xml", ".msk"))]
    names = [f"file {each.name} beside it" for each in beside if each.is_file()]
    if len(image.parts[0].levels) > 1:
        names.append("smaller levels of its pyramid")
    if dialect.name == "text" and len(pages := image.pages) > 1:
        texts = {page.aspage().description for page in (pages[0], pages[1], pages[-1])}
        names += ["descriptions of the later pages"] * (len(texts - {"", dialect.text}) > 0)
    return [*names, *(dialect.own if dialect.name is None else ())]


def _picture(tiff: Any, image: Image, root: Any, path: Path, max_bytes: int) -> Picture:
    page, dialect = image.page, dialects.describe(tiff, image, root)
    picture = samples.decoded(image, path, dialect.name in ("imagej", "ome"), max_bytes)
    source = _source(tiff, image, dialect)
    block, unmoved = tags.exif_block(page, described=bool(dialect.text))
    native, unknown = tags.names(page)
    details: dict[str, Any] = {"name": image.name, **tags.rights(page), **dialect.details}
    picture = replace(
        picture,
        flat_stack=bool(set(image.axes) - set("TZCYXSQI")),
        alpha_in_doubt=picture.colour is not None and tags.is_alpha_in_doubt(tiff, page),
        dpi=_resolution(page)[1],
        icc=page.iccprofile,
        exif=block,
        earlier_records=tuple(filter(records.is_record, str(page.software).splitlines())),
        unread=(*unknown, *unmoved, *_unread(image, dialect, path)),
        native=(*native, *dialect.own),
        metadata={"tiff": source},
        **details,
    )
    picture = turn_upright(picture, page.tags.valueof(exif.ORIENTATION, 1))
    if picture.colour or tags.extra_samples(page)[:1] not in ([], [EXTRASAMPLE.UNSPECIFIED]):
        picture = set_alpha_apart(picture)
    return samples.inverted(picture) if source.counts_down else picture


def read(path: Path, max_bytes: int, selection: Selection) -> list[Picture]:
    with tifffile.TiffFile(path) as tiff:
        images = find_images(tiff)
        largest = max(images, key=lambda image: math.prod(image.sides))
        previews = [index for index, image in enumerate(images) if is_preview(image, largest)]
        taken = [images[n] for n in selection.among([each.name for each in images], previews)]
        claims = [(image.shape, image.parts[0].dtype) for image in taken]
        check_sizes(claims, max_bytes)
        check_sizes([(page.shape, bool) for image in taken for page in image.masks], max_bytes)
        is_ome = tiff.series[0].kind == "ome"
        root = ElementTree.fromstring(tiff.ome_metadata or "") if is_ome else None
        return [_picture(tiff, image, root, path, max_bytes) for image in taken]
