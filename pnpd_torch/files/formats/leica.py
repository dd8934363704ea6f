"""Leica's LIF, read through liffile. Each series, and each tile of one, is an image."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import liffile
import numpy as np

from pnpd_torch.files import units
from pnpd_torch.files.formats.scans import from_scan
from pnpd_torch.files.picture import Modality, Picture, check_sizes
from pnpd_torch.files.selection import Selection

_AXES = {"1": "X", "2": "Y", "3": "Z", "4": "T"}  # by DimID
_TINTS = {
    **{"Red": "FF0000", "Green": "00FF00", "Blue": "0000FF", "Gray": "FFFFFF"},
    **{"Cyan": "00FFFF", "Magenta": "FF00FF", "Yellow": "FFFF00"},
}
_SEQUENCE = ".//LDM_Block_Sequential_List/ATLConfocalSettingDefinition"


class _Channel(NamedTuple):
    name: str | None
    optics: dict[str, float]
    modality: Modality | None = None


def _steps(xml: Element) -> dict[str, float | None]:
    """In µm, and for T in seconds. A length spans the centres of the first pixel and the last."""
    steps = {}
    for axis in xml.iterfind("Data/Image/ImageDescription/Dimensions/DimensionDescription"):
        name, gaps = _AXES.get(axis.get("DimID", "")), int(axis.get("NumberOfElements", 0)) - 1
        if name and gaps > 0:
            convert = units.seconds if name == "T" else units.micrometres
            steps[name] = convert(abs(float(axis.get("Length", 0))) / gaps, axis.get("Unit"))
    return steps


def _settings(xml: Element) -> dict[str, str]:
    """LAS AF kept in records what LAS X has in attributes."""
    found = {r.get("Attribute", ""): r.get("Variant", "") for r in xml.iter("FilterSettingRecord")}
    for name in ("ATLConfocalSettingDefinition", "ATLCameraSettingDefinition"):
        for main in xml.findall(f"Data/Image/Attachment/{name}")[:1]:
            found |= main.attrib
    return found


def _sweeps(image: Any) -> dict[str, list[float]]:
    """The wavelengths in nm along which the detector (λ) or the laser (Λ) was moved."""
    swept = [name for name in "λΛ" if image.sizes.get(name, 1) > 1]
    return {name: np.round(1e9 * image.coords[name], 1).tolist() for name in swept}


def _detected(
    setting: Element, main: dict[str, str], swept: dict[str, float]
) -> Iterator[_Channel]:
    """The emission is taken as the middle of a detector's band, excited by the line below it."""
    values = main | setting.attrib
    used = [e for e in setting.iter("LaserLineSetting") if units.positive(e.get("IntensityDev"))]
    lines = [units.positive(each.get("LaserLine")) or 0 for each in used]
    # A sweep also notes the bands as they were before it.
    stale = {band for each in setting.iter("PreLambdaSpectro") for band in each.iter("MultiBand")}
    bands = {band.get("Channel"): band for band in setting.iter("MultiBand") if band not in stale}
    moved = [each.get("LambdaDetectionSPChannel") for each in setting.iter("LambdaDefinition")]
    for detector in (each for each in setting.iter("Detector") if each.get("IsActive") == "1"):
        name, number = detector.get("Name"), detector.get("Channel")
        if (band := bands.get(number)) is None:
            is_transmitted = "TLD" in detector.attrib.values() or "Trans" in (name or "")
            yield _Channel(name, {}, Modality.TRANSMITTED if is_transmitted else None)
            continue
        left, right = float(band.get("LeftWorld", 0)), float(band.get("RightWorld", 0))
        if "λ" in swept and number in (moved or [number]):
            left = right = swept["λ"]
        middle = round((left + right) / 2, 1)
        hole = units.known(
            airy=values.get("PinholeAiry"),
            at=values.get("EmissionWavelengthForPinholeAiryCalculation", 580),
        )
        optics = units.known(
            wavelength=middle,
            excitation=swept.get("Λ") or max((n for n in lines if n <= left), default=None),
            pinhole_size=units.micrometres(values.get("Pinhole"), "m"),
            pinhole=middle and round(hole.get("airy", 0) * hole.get("at", 0) / middle, 3),
        )
        modality = Modality.STED if values.get("IsSTEDActive") == "1" else None
        yield _Channel(band.get("DyeName", "").removeprefix("Leica/") or name, optics, modality)


def _camera_channel(info: Element) -> _Channel:
    is_transmitted = info.get("ContrastingMethodName", "").startswith("TL")
    return _Channel(
        info.get("UserDefName") or None,
        units.known(wavelength=info.get("EmissionWavelength")),
        Modality.TRANSMITTED if is_transmitted else None,
    )


def _channels(xml: Element, main: dict[str, str], swept: dict[str, float]) -> list[_Channel]:
    single = xml.findall("Data/Image/Attachment/ATLConfocalSettingDefinition")
    settings = xml.findall(_SEQUENCE) or single
    return [channel for each in settings for channel in _detected(each, main, swept)] or [
        _camera_channel(info)
        for info in xml.iterfind("Data/Image/Attachment/ATLCameraSettingDefinition/*/*")
        if info.tag == "WideFieldChannelInfo"
    ]


def _sweep_as_channels(image: Any) -> str | None:
    """The axis whose steps become the channels, if no other one has a claim to that."""
    names = [name for name in "CλΛ" if image.sizes.get(name, 1) > 1]
    return names[0] if names in (["λ"], ["Λ"]) else None


def _all_channels(image: Any, main: dict[str, str]) -> list[_Channel]:
    """A sweep that stays a stack counts with its mean wavelength."""

    def at(swept: dict[str, float]) -> list[_Channel]:
        count, channels = image.sizes.get("C", 1), _channels(image.xml_element, main, swept)
        if len(channels) == count:
            return channels
        # As in a processed image: then no detector can be assigned.
        optics = units.known(wavelength=swept.get("λ"), excitation=swept.get("Λ"))
        return [_Channel(None, optics)] * count

    sweeps = _sweeps(image)
    if axis := _sweep_as_channels(image):
        label = {"λ": "{:g} nm", "Λ": "excited at {:g} nm"}[axis]
        return [at({axis: each})[0]._replace(name=label.format(each)) for each in sweeps[axis]]
    return at({name: round(sum(steps) / len(steps), 1) for name, steps in sweeps.items()})


def _details(image: Any) -> dict[str, Any]:
    xml, main = image.xml_element, _settings(image.xml_element)
    looks = xml.findall("Data/Image/ImageDescription/Channels/ChannelDescription")
    lens = units.known(
        na=main.get("NumericalAperture"),
        index=main.get("RefractionIndex"),
        magnification=main.get("Magnification"),
    )
    channels = _all_channels(image, main)
    return {
        "channel_names": tuple(each.name for each in channels),
        "channel_tints": tuple(_TINTS.get(look.get("LUTName", "")) for look in looks),
        "optics": tuple(lens | each.optics for each in channels),
        "modalities": tuple(each.modality for each in channels),
        "notes": "".join(ElementTree.tostring(part, "unicode") for part in xml.iterfind("Data")),
    }


def _origin(image: Any, tile: int) -> dict[str, float]:
    main, tiles = _settings(image.xml_element), list(image.xml_element.iter("Tile"))
    places = {axis: main.get(f"StagePos{axis}") for axis in "YX"}
    if len(tiles) == image.sizes.get("M", 1):
        places = {axis: tiles[tile].get(f"Pos{axis}") for axis in "YX"}
    return {axis: at for axis, place in places.items() if (at := units.micrometres(place, "m"))}


def _pictures(image: Any, tiles: list[tuple[int, str]]) -> Iterator[Picture]:
    names = ["C" if name == _sweep_as_channels(image) else name for name in image.dims]
    steps, details = _steps(image.xml_element), _details(image)
    # A mapped file gives one tile without reading the others.
    whole = image.asarray(mode="c", out="memmap") if "M" in names else image.asarray()
    for tile, name in tiles:
        pixels = np.array(whole.take([tile], names.index("M"))) if "M" in names else whole
        interval, origin = units.positive(steps.get("T")), _origin(image, tile)
        yield from_scan(
            pixels, names, steps, name=name, time_step=interval, origin=origin, **details
        )


def _is_picture(image: Any) -> bool:
    """Lifetime data have no sizes that can be read, and what is derived from them is no light."""
    if image.is_flim or getattr(image.parent_image, "is_flim", False):
        return False
    return len(set(image.dims) & set("ZYX")) >= 2


def read(path: Path, max_bytes: int, selection: Selection) -> list[Picture]:
    with liffile.LifFile(path) as file:
        found = []
        for image in file.images:
            count = image.sizes.get("M", 1) if _is_picture(image) else 1
            found += [(image, n, image.path + f" tile {n}" * (count > 1)) for n in range(count)]
        if not found:
            raise EOFError("it holds no image")
        aside = [index for index, (image, *_) in enumerate(found) if not _is_picture(image)]
        taken = [found[index] for index in selection.among([name for *_, name in found], aside)]
        check_sizes(
            [([n for a, n in each.sizes.items() if a != "M"], each.dtype) for each, *_ in taken],
            max_bytes,
        )
        tiles: dict[Any, list[tuple[int, str]]] = {}
        for image, tile, name in taken:
            tiles.setdefault(image, []).append((tile, name))
        return [picture for image in tiles for picture in _pictures(image, tiles[image])]
