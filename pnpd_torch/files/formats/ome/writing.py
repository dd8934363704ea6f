"""The OME-XML of an output: the input's own where it still holds, or else a new one."""

import copy
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import tifffile

from pnpd_torch.files.formats import UnfitError, exif
from pnpd_torch.files.formats.ome.reading import MODALITIES, PINHOLE_KEY
from pnpd_torch.files.picture import Picture

_TYPES = {"float32": "float", "float64": "double"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32)
}
_PIXEL_DATA = ("TiffData", "BinData", "MetadataOnly")
_NOT_IN_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


@dataclass(frozen=True)
class Original:
    """An image's place in the XML of its file, and the layout that this describes."""

    root: Element
    index: int
    axes: str
    shape: tuple[int, ...]


class Stored(NamedTuple):
    """A picture as its pages will hold it: S are the samples of one page."""

    picture: Picture
    axes: str
    shape: tuple[int, ...]
    original: Original | None

    @property
    def pages(self) -> int:
        return math.prod(n for a, n in zip(self.axes, self.shape, strict=True) if a not in "YXS")


def keeps_original(images: Sequence[Stored]) -> bool:
    return all(
        (old := each.original) is not None and (old.axes, old.shape) == (each.axes, each.shape)
        for each in images
    )


def _without_prefixes(root: Element) -> Element:
    """A copy that is written with OME's namespace as the default, which some readers need."""
    root, namespace = copy.deepcopy(root), root.tag.rpartition("}")[0][1:]
    for element in root.iter():
        element.tag = element.tag.removeprefix(f"{{{namespace}}}")
    root.set("xmlns", namespace)
    root.attrib.pop("UUID", None)  # it names the input
    return root


def _point_to_pages(pixels: Element, first: int, stored: Stored) -> None:
    pixels.set("Type", _TYPES[stored.picture.pixels.dtype.name])
    for stale in ("SignificantBits", "BigEndian"):
        pixels.attrib.pop(stale, None)
    pixels[:] = [each for each in pixels if each.tag.rpartition("}")[2] not in _PIXEL_DATA]
    pages = Element("TiffData", IFD=str(first), PlaneCount=str(stored.pages))
    pixels.insert(len(pixels.findall("Channel")), pages)


def _carried(images: Sequence[Stored]) -> Element:
    originals = [each.original for each in images if each.original]
    root, first = _without_prefixes(originals[0].root), 0
    elements = root.findall("Image")
    for stored, original in zip(images, originals, strict=True):
        _point_to_pages(next(elements[original.index].iter("Pixels")), first, stored)
        first += stored.pages
    taken = {original.index for original in originals}
    left = [element for index, element in enumerate(elements) if index not in taken]
    gone = {each.get("ID") for each in left}
    for parent in list(root.iter()):
        parent[:] = [
            child
            for child in parent
            if child not in left
            and not (child.tag.endswith("ImageRef") and child.get("ID") in gone)
        ]
    return root


def _channel(name: str | None, tint: str | None, optics: Any, modality: Any) -> dict[str, Any]:
    optics = optics or {}
    return {
        "Name": name and _NOT_IN_XML.sub("", name),
        "Color": tint and int.from_bytes(bytes.fromhex(tint + "FF"), signed=True),
        "AcquisitionMode": next((k for k in MODALITIES if MODALITIES[k] == modality), None),
        "EmissionWavelength": optics.get("wavelength"),
        "ExcitationWavelength": optics.get("excitation"),
        "PinholeSize": optics.get("pinhole_size"),
    }


def _entries(stored: Stored) -> dict[str, Any]:
    picture = stored.picture
    entries: dict[str, Any] = {"TimeIncrement": picture.time_step}
    if picture.name:
        entries["Name"] = _NOT_IN_XML.sub("", picture.name)
    for axis, step in picture.spacing.items():
        entries[f"PhysicalSize{axis}"] = step
        entries[f"PhysicalSize{axis}Unit"] = "µm" if picture.unit == "µm" else "pixel"
    lists = picture.channel_names, picture.channel_tints, picture.optics, picture.modalities
    return entries | {"Channel": list(map(_channel, *map(picture.by_channel, lists)))}


def _add_layout(xml: tifffile.OmeXml, stored: Stored) -> None:
    size = dict(zip(stored.axes, stored.shape, strict=True))
    samples, is_last = size.get("S", 1), stored.axes.endswith("S")
    layout = (1 if is_last else samples, 1, size["Y"], size["X"], samples if is_last else 1)
    dtype = stored.picture.pixels.dtype
    try:
        xml.addimage(
            dtype, stored.shape, (stored.pages, *layout), axes=stored.axes, **_entries(stored)
        )
    except tifffile.OmeXmlError:
        axes = f"the axes {stored.picture.axes}"
        raise UnfitError(axes, "name them with --axes", "OME-TIFF") from None


def _add_lens(root: Element, image: Element, index: int, picture: Picture) -> None:
    optics = picture.optics[0] if picture.optics else {}
    names = {"na": "LensNA", "magnification": "NominalMagnification"}
    lens = {names[key]: str(optics[key]) for key in names if key in optics}
    if not lens and "index" not in optics:
        return
    instrument = Element("Instrument", ID=f"Instrument:{index}")
    SubElement(instrument, "Objective", lens, ID=f"Objective:{index}")
    root.insert(len(root.findall("Instrument")), instrument)
    medium = {"RefractiveIndex": str(optics["index"])} if "index" in optics else {}
    image[:0] = [
        Element("InstrumentRef", ID=f"Instrument:{index}"),
        Element("ObjectiveSettings", medium, ID=f"Objective:{index}"),
    ]


def _add_caption(image: Element, picture: Picture) -> None:
    if caption := exif.caption(picture.exif):
        image.insert(0, description := Element("Description"))
        description.text = _NOT_IN_XML.sub("", caption.decode(errors="replace"))


def _add_position(image: Element, picture: Picture) -> None:
    if picture.origin:
        plane = SubElement(next(image.iter("Pixels")), "Plane", TheZ="0", TheT="0", TheC="0")
        for axis, place in picture.origin.items():
            plane.attrib |= {f"Position{axis}": str(place), f"Position{axis}Unit": "µm"}


def _add_annotations(root: Element, images: Sequence[Stored]) -> None:
    """Images that share their notes, as the scenes of a file do, share one annotation."""
    made: dict[object, Element] = {}

    def annotate(image: Element, kind: str, content: object) -> Element:
        if content not in made:
            made[content] = Element(kind, ID=f"Annotation:Microscope{len(made)}")
            SubElement(made[content], "Value")
        SubElement(image, "AnnotationRef", ID=made[content].attrib["ID"])
        return made[content][0]

    for image, (picture, *_) in zip(root.findall("Image"), images, strict=True):
        if picture.notes:
            value = annotate(image, "CommentAnnotation", picture.notes)
            value.text = value.text or _NOT_IN_XML.sub("", picture.notes)
        holes = tuple((each or {}).get("pinhole") for each in picture.by_channel(picture.optics))
        if any(holes) and len(value := annotate(image, "MapAnnotation", holes)) == 0:
            for index, hole in enumerate(holes):
                SubElement(value, "M", K=PINHOLE_KEY.format(index)).text = str(hole or "unknown")
    if made:
        if root.find("StructuredAnnotations") is None:
            SubElement(root, "StructuredAnnotations")
        next(root.iter("StructuredAnnotations")).extend(made.values())


def _new(images: Sequence[Stored]) -> Element:
    xml = tifffile.OmeXml()
    for stored in images:
        _add_layout(xml, stored)
    root = _without_prefixes(ElementTree.fromstring(xml.tostring()))
    for index, (image, stored) in enumerate(zip(root.findall("Image"), images, strict=True)):
        _add_lens(root, image, index, stored.picture)
        _add_caption(image, stored.picture)
        _add_position(image, stored.picture)
    _add_annotations(root, images)
    return root


def document(images: Sequence[Stored]) -> bytes:
    """For images whose pages follow each other. What OME cannot hold raises `UnfitError`."""
    for dtype in (each.picture.pixels.dtype.name for each in images):
        if dtype not in _TYPES:
            remedy = "add --float, or write a .ome.zarr or .npy file"
            raise UnfitError(f"{dtype} values", remedy, "OME-TIFF")
    root = _carried(images) if keeps_original(images) else _new(images)
    text = ElementTree.tostring(root, "unicode")
    return f'<?xml version="1.0" encoding="UTF-8"?>{text}'.encode()
