"""What ImageJ, OME and tifffile keep in a TIFF's description: axes, pixel size, channel names."""

import re
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

import tifffile

from pnpd_torch.files.formats.ome_optics import read_optics
from pnpd_torch.files.picture import MICROMETRES, Picture, unit_symbol

_IMAGEJ_LAYOUT = {"ImageJ", "images", "channels", "slices", "frames", "hyperstack"}
_OME_LAYOUT = {"ID", "SamplesPerPixel"}


@dataclass(frozen=True)
class Dialect:
    name: str | None = None  # "imagej", "ome", "shaped" or "text"
    entries: dict[str, Any] = field(default_factory=dict)
    optics: tuple[dict[str, float], ...] = ()

    @property
    def channel_names(self) -> tuple[str | None, ...]:
        channels = self.entries.get("Channel", ()) if self.name == "ome" else ()
        return tuple(channel.get("Name") for channel in channels)


def describe(tiff: tifffile.TiffFile, page: Any) -> tuple[Dialect, dict[str, float], str | None]:
    """The file's dialect, the spacing of its voxels and the unit of that."""
    if tiff.is_ome and tiff.ome_metadata:
        return _describe_ome(tiff.ome_metadata)
    if tiff.is_imagej:
        entries = {k: v for k, v in (tiff.imagej_metadata or {}).items() if k not in _IMAGEJ_LAYOUT}
        spacing = {}
        if ("unit" in entries or "spacing" in entries) and all(page.resolution):
            across, down = page.resolution
            spacing = {"Z": abs(entries.get("spacing", 1.0)), "Y": 1 / down, "X": 1 / across}
        if page.colormap is not None:
            entries["colormap"] = page.colormap
        unit = unit_symbol(entries.get("unit"))
        for axis in list(spacing):
            own = unit_symbol(entries.get(f"{axis.lower()}unit")) or unit
            if own in MICROMETRES and unit in MICROMETRES:
                spacing[axis] *= MICROMETRES[own] / MICROMETRES[unit]
            elif own != unit:
                del spacing[axis]  # it cannot be compared with the others
        return Dialect("imagej", entries), spacing, unit
    if tiff.shaped_metadata:
        entries = {k: v for k, v in tiff.shaped_metadata[0].items() if k not in ("shape", "axes")}
        return Dialect("shaped", entries), {}, None
    return Dialect("text", {"description": page.description.encode() or None}), {}, None


def _describe_ome(xml: str) -> tuple[Dialect, dict[str, float], str | None]:
    root = ElementTree.fromstring(xml)
    image = root.find("{*}Image")
    pixels = None if image is None else image.find("{*}Pixels")
    if image is None or pixels is None:
        return Dialect("ome"), {}, None
    entries: dict[str, Any] = {
        key: value
        for key, value in pixels.attrib.items()
        if key.startswith(("PhysicalSize", "TimeIncrement"))
    }
    texts = {key: image.findtext("{*}" + key) for key in ("AcquisitionDate", "Description")}
    entries |= {key: text for key, text in (texts | {"Name": image.get("Name")}).items() if text}
    entries["Channel"] = [
        {key: value for key, value in channel.attrib.items() if key not in _OME_LAYOUT}
        for channel in pixels.findall("{*}Channel")
    ]
    spacing = {}
    for axis in "ZYX":
        micrometres = MICROMETRES.get(pixels.get(f"PhysicalSize{axis}Unit", "µm"))
        if micrometres and f"PhysicalSize{axis}" in entries:
            spacing[axis] = float(entries[f"PhysicalSize{axis}"]) * micrometres
    return Dialect("ome", entries, read_optics(root, image)), spacing, "µm"


def options(dialect: Dialect, picture: Picture, axes: str, ome_by_name: bool) -> dict[str, Any]:
    """The arguments of tifffile.imwrite that describe a picture in the dialect it came in."""
    entries = dict(dialect.entries)
    dtype = picture.pixels.dtype
    # ImageJ has neither doubles nor colours in floats.
    fits_imagej = not picture.unrounded or (dtype == "float32" and "S" not in axes)
    fits_imagej &= bool(re.fullmatch("Q?T?Z?C?YXS?", axes))
    if dialect.name == "imagej" and not ome_by_name and fits_imagej:
        # Left to itself, tifffile would call a nameless stack channels; ImageJ calls it slices.
        axes = axes if "Z" in axes else axes.replace("Q", "Z")
        colormap = entries.pop("colormap", None)
        has_palette = colormap is not None and dtype.kind != "f"
        tint = {"colormap": colormap, "photometric": None} if has_palette else {}
        return {"imagej": True, "metadata": entries | {"axes": axes}, **tint}
    if dialect.name == "ome" or ome_by_name or picture.spacing:
        channels = picture.pixels.shape[picture.axes.index("C")] if "C" in axes else 1
        if dialect.name != "ome":
            entries, unit = {}, unit_symbol(picture.unit)
            for axis, step in picture.spacing.items():
                entries[f"PhysicalSize{axis}"] = step
                entries[f"PhysicalSize{axis}Unit"] = unit if unit in MICROMETRES else "pixel"
        elif len(dialect.channel_names) != channels:
            entries.pop("Channel", None)  # the user renamed the axis that they described
        return {"ome": True, "metadata": entries | {"axes": axes}}
    if dialect.name == "text" and entries["description"]:
        return {**entries, "metadata": None}
    return {"metadata": (entries if dialect.name == "shaped" else {}) | {"axes": axes}}
