"""What OME-XML says about an image: its voxels, its channels and the microscope."""

from collections.abc import Callable
from typing import Any
from xml.etree.ElementTree import Element

from pnpd_torch.files import units
from pnpd_torch.files.picture import Modality

# OME does not say where its µm of the pinhole are measured, so Airy units get an annotation.
PINHOLE_KEY = "Pinhole of channel {} in Airy units"
_INDICES = {"Air": 1.0, "Water": 1.333, "WaterDipping": 1.333, "Glycerol": 1.47, "Oil": 1.515}
# By OME's `AcquisitionMode`, whose words Zeiss uses too.
MODALITIES = {
    "BrightField": Modality.TRANSMITTED,
    "SpinningDiskConfocal": Modality.SPINNING_DISK,
    "SPIM": Modality.LIGHT_SHEET,
    "MultiPhotonMicroscopy": Modality.MULTIPHOTON,
    "StructuredIllumination": Modality.STRUCTURED,
    "STED": Modality.STED,
}
_TRANSMITTED = ("Brightfield", "Phase", "DIC", "HoffmanModulation", "Darkfield")
_NOTHING = Element("none")


def usual_index(*media: str | None) -> float | None:
    """The refractive index of the first known immersion medium."""
    return next((_INDICES[name] for name in media if name in _INDICES), None)


def modality(field: Callable[[str], str | None]) -> Modality | None:
    """From a channel's fields by their names."""
    if field("IlluminationType") == "Transmitted" or field("ContrastMethod") in _TRANSMITTED:
        return Modality.TRANSMITTED
    return MODALITIES.get(field("AcquisitionMode") or "")


def _first(parent: Element, path: str) -> Element:
    return next(parent.iterfind(path), _NOTHING)


def _length(element: Element, name: str, unit: str = "µm") -> float | None:
    return units.micrometres(element.get(name), element.get(f"{name}Unit", unit))


def _nanometres(channel: Element, name: str) -> float:
    return round(1000 * (_length(channel, name, "nm") or 0), 6)


def _lens(root: Element, image: Element) -> dict[str, Any]:
    settings = _first(image, "{*}ObjectiveSettings")
    objectives = root.findall("{*}Instrument/{*}Objective")
    used = [each for each in objectives if settings.get("ID") in (None, each.get("ID"))]
    objective = used[0] if len(used) == 1 else _NOTHING
    usual = usual_index(settings.get("Medium"), objective.get("Immersion"))
    return {
        "na": objective.get("LensNA"),
        "index": units.positive(settings.get("RefractiveIndex")) or usual,
        "magnification": objective.get("NominalMagnification"),
    }


def _optics(root: Element, image: Element) -> tuple[dict[str, float], ...]:
    own = {each.get("ID") for each in image.iterfind("{*}AnnotationRef")}
    maps = [each for each in root.iterfind(".//{*}MapAnnotation") if each.get("ID") in own]
    noted = {pair.get("K"): pair.text for each in maps for pair in each.iterfind(".//{*}M")}
    return tuple(
        units.known(
            **_lens(root, image),
            wavelength=_nanometres(channel, "EmissionWavelength"),
            excitation=_nanometres(channel, "ExcitationWavelength"),
            pinhole_size=_length(channel, "PinholeSize"),
            pinhole=noted.get(PINHOLE_KEY.format(index)),
        )
        for index, channel in enumerate(image.findall("{*}Pixels/{*}Channel") or [_NOTHING])
    )


def _tint(channel: Element) -> str | None:
    try:
        return f"{int(channel.get('Color', '')) >> 8 & 0xFFFFFF:06X}"  # a signed RGBA
    except ValueError:
        return None


def describe(root: Element, image: Element) -> dict[str, Any]:
    """The fields of a `Picture`."""
    pixels = _first(image, "{*}Pixels")
    channels, plane = pixels.findall("{*}Channel"), _first(pixels, "{*}Plane")
    steps = {
        axis: (pixels.get(f"PhysicalSize{axis}"), pixels.get(f"PhysicalSize{axis}Unit", "µm"))
        for axis in "ZYX"
    }
    places = {axis: _length(plane, f"Position{axis}", "reference frame") for axis in "ZYX"}
    interval = units.seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"))
    return units.in_one_unit(steps) | {
        "name": image.get("Name"),
        "channel_names": tuple(channel.get("Name") for channel in channels),
        "channel_tints": tuple(map(_tint, channels)),
        "modalities": tuple(modality(channel.get) for channel in channels),
        "origin": {axis: place for axis, place in places.items() if place is not None},
        "time_step": units.positive(interval),
        "optics": _optics(root, image),
    }


def has_more(root: Element, image: Element) -> bool:
    """Whether it says more than `describe` gives."""
    timed = any({"DeltaT", "ExposureTime"} & set(p.attrib) for p in image.iterfind(".//{*}Plane"))
    names = ("Description", "AcquisitionDate", "ROIRef", "AnnotationRef", "ExperimenterRef")
    found = [image.find("{*}" + name) for name in names]
    found += [root.find("{*}" + name) for name in ("Rights", "Plate", "Instrument/{*}Detector")]
    return timed or any(each is not None for each in found)
