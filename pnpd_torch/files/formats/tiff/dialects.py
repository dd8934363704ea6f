"""What ImageJ, OME, tifffile and some microscopes add to a TIFF: voxels, channels and notes."""

from dataclasses import dataclass, field
from typing import Any
from xml.etree.ElementTree import Element

import tifffile

from pnpd_torch.files import units
from pnpd_torch.files.formats.ome import reading as ome
from pnpd_torch.files.formats.ome.writing import Original
from pnpd_torch.files.formats.tiff.series import Image

_IMAGEJ_LAYOUT = {"ImageJ", "images", "channels", "slices", "frames", "hyperstack"}
# What other fields of a picture hold, and how ImageJ last showed it.
_IMAGEJ_PLAIN = {
    *("unit", "yunit", "zunit", "spacing", "finterval", "tunit", "colormap"),
    *("mode", "loop", "min", "max", "fps", "Ranges", "LUTs"),
}
_SHAPED_LAYOUT = ("shape", "axes", "truncated")


@dataclass(frozen=True)
class Dialect:
    name: str | None = None  # "imagej", "ome", "shaped" or "text"
    entries: dict[str, Any] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)  # fields of the picture
    own: tuple[str, ...] = ()  # the names of what no other dialect gets
    original: Original | None = None
    text: str = ""  # a description in plain words
    has_geometry: bool = False  # whether an output keeps the `details` without OME


def _ome(root: Element, image: Image, number: int) -> Dialect:
    elements, series = root.findall("{*}Image"), image.parts[0]
    named = [n for n, each in enumerate(elements) if each.get("Name", "") == (series.name or "")]
    index = named[0] if len(named) == 1 else number
    own = ("other OME metadata",) * ome.has_more(root, elements[index])
    axes = "".join(name if name in "TZCYXS" else "Q" for name in series.axes)
    original = Original(root, index, axes, series.shape)
    return Dialect("ome", {}, ome.describe(root, elements[index]), own, original)


def _imagej_channels(labels: Any, image: Image) -> tuple[str, ...]:
    """The labels of the planes, if they are the same throughout each channel."""
    labels = [labels] if isinstance(labels, str) else list(labels or ())
    count = dict(zip(image.axes, image.shape, strict=True)).get("C", 0)
    names = labels[:count]
    return tuple(names) if names and labels == names * (len(labels) // count) else ()


def _imagej(tiff: tifffile.TiffFile, image: Image) -> Dialect:
    entries = {k: v for k, v in (tiff.imagej_metadata or {}).items() if k not in _IMAGEJ_LAYOUT}
    page, steps = image.page, {}
    if ("unit" in entries or "spacing" in entries) and all(page.resolution):
        steps = {"Y": 1 / page.resolution[1], "X": 1 / page.resolution[0]}
        if "spacing" in entries or set(image.axes) & set("ZIQ"):
            steps = {"Z": str(entries.get("spacing", 1)).lstrip("-")} | steps

    def unit(axis: str) -> str | None:
        text = entries.get(f"{axis.lower()}unit") or entries.get("unit")
        return text and str(text).replace("\\u00B5", "µ").replace("\\u00C5", "Å")

    if page.colormap is not None:
        entries["colormap"] = page.colormap
    interval = units.seconds(entries.get("finterval"), entries.get("tunit", "s"))
    names = _imagej_channels(entries.get("Labels"), image)
    details = units.in_one_unit({axis: (step, unit(axis)) for axis, step in steps.items()})
    details |= {"time_step": units.positive(interval), "channel_names": names}
    if "spacing" in entries and image.axes == "IYX":
        details["axes"] = "ZYX"
    own = [key for key in entries if key not in _IMAGEJ_PLAIN and not (key == "Labels" and names)]
    own = [f"ImageJ entries ({', '.join(own)})"] if own else []
    return Dialect("imagej", entries, details, tuple(own), has_geometry=True)


def _electron_microscope(tiff: tifffile.TiffFile) -> dict[str, Any]:
    """The pixel size in the tags of FEI and Zeiss."""
    scan = (tiff.fei_metadata or {}).get("Scan", {})
    across = scan.get("PixelWidth"), "m"
    down = scan.get("PixelHeight", across[0]), "m"
    if len(zeiss := (tiff.sem_metadata or {}).get("ap_image_pixel_size", ())) == 3:
        across = down = zeiss[1:]
    return units.in_one_unit({"Y": down, "X": across})


def _lsm(info: dict[str, Any]) -> dict[str, Any]:
    names = (info.get("ChannelColors") or {}).get("ColorNames", ())
    return units.in_one_unit({axis: (info.get(f"VoxelSize{axis}"), "m") for axis in "ZYX"}) | {
        "channel_names": tuple(names),
        "time_step": units.positive(info.get("TimeIntervall")),
    }


def describe(tiff: tifffile.TiffFile, image: Image, root: Element | None) -> Dialect:
    """`root` is that of the file's OME-XML."""
    series, page = image.parts[0], image.page
    number = next((n for n, each in enumerate(tiff.series) if each is series), 0)
    if series.kind == "ome" and root is not None:
        return _ome(root, image, number)
    if series.kind == "imagej":
        return _imagej(tiff, image)
    if series.kind == "lsm":
        return Dialect(details=_lsm(tiff.lsm_metadata or {}))
    details = _electron_microscope(tiff)
    text = "" if page.description == page.shaped_description else page.description
    if series.kind == "shaped" and tiff.shaped_metadata:
        entries = {k: v for k, v in tiff.shaped_metadata[number].items() if k not in _SHAPED_LAYOUT}
        own = ("description",) * bool(entries.keys() - {"name"})
        return Dialect("shaped", entries, details, own, text=text, has_geometry=True)
    # A description of another kind would claim a layout that the output does not have.
    if series.kind not in ("generic", "uniform") or tiff.is_ome or tiff.is_imagej:
        return Dialect(details=details, own=("description",) * bool(page.description))
    return Dialect("text", {}, details, text=text, has_geometry=True)
