"""Zeiss's CZI, read through czifile. Each scene, and each tile of one, is an image."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import czifile
import imagecodecs
import numpy as np
from numpy.typing import NDArray

from pnpd_torch.files import units
from pnpd_torch.files.formats.ome.reading import modality, usual_index
from pnpd_torch.files.formats.scans import from_scan
from pnpd_torch.files.picture import Modality, Picture, check_sizes
from pnpd_torch.files.selection import Selection

_LZW, _ZSTD, _ZSTD_WITH_HEADER = 2, 5, 6
_OF_CZIFILE = (0, 1, 4)  # none, JPEG and JPEG XR
_IMAGE = "Metadata/Information/Image"
_NOTHING = Element("none")


def _unpacked(entry: Any) -> NDArray:
    """One block's pixels, with colours as RGB."""
    block = entry.data_segment()
    if entry.compression in _OF_CZIFILE:
        return block.data(resize=False)
    if entry.compression not in (_LZW, _ZSTD, _ZSTD_WITH_HEADER):
        raise NotImplementedError(f"compression {entry.compression}")
    data, dtype, is_split = block.data(raw=True), np.dtype(entry.dtype).base, False
    if entry.compression == _ZSTD_WITH_HEADER:
        data, is_split = data[data[0] :], data[:2] == b"\x03\x01" and bool(data[2] & 1)
    decode: Any = imagecodecs.lzw_decode if entry.compression == _LZW else imagecodecs.zstd_decode
    stored = np.frombuffer(decode(data, out=int(np.prod(entry.shape)) * dtype.itemsize), np.uint8)
    if is_split and dtype.itemsize == 2:  # all low bytes, and then all high ones
        stored = stored.reshape(2, -1).T.ravel()
    pixels = stored.view(dtype).reshape(entry.shape)
    return pixels[..., [2, 1, 0, 3][: entry.shape[-1]]] if entry.shape[-1] > 2 else pixels


def _by_place(entries: Sequence[Any]) -> dict[tuple[int, int], list[Any]]:
    """The blocks of each scene and tile, without the smaller copies of a pyramid."""
    places: dict[tuple[int, int], list[Any]] = {}
    for entry in entries:
        if np.prod(entry.stored_shape) > np.prod(entry.shape):
            raise NotImplementedError("pixels that are finer than its grid")
        if entry.stored_shape == entry.shape:
            scene = dict(zip(entry.axes, entry.start, strict=True)).get("S", 0)
            places.setdefault((scene, entry.mosaic_index or 0), []).append(entry)
    return dict(sorted(places.items()))


def _extent(entries: Sequence[Any]) -> tuple[NDArray, list[int], np.dtype]:
    """The first index and the length along each axis, and the type."""
    if len({(entry.axes, entry.shape[-1]) for entry in entries}) > 1:
        raise NotImplementedError("channels of both grey and colour")
    starts = np.array([entry.start for entry in entries])
    stops = starts + [entry.shape for entry in entries]
    dtype = np.result_type(*{np.dtype(entry.dtype).base for entry in entries})
    return starts.min(0), (stops.max(0) - starts.min(0)).tolist(), dtype


def _assembled(entries: Sequence[Any]) -> tuple[NDArray, NDArray | None]:
    """The pixels, and True where no block lies."""
    first, shape, dtype = _extent(entries)
    pixels, absent = np.zeros(shape, dtype), np.ones([*shape[:-1], 1], bool)
    for entry in entries:
        window = tuple(map(slice, entry.start - first, entry.start - first + entry.shape))
        pixels[window], absent[window] = _unpacked(entry), False
    return pixels, absent if absent.any() else None


def _lens(root: Element) -> dict[str, float]:
    settings = next(root.iterfind(f"{_IMAGE}/ObjectiveSettings"), _NOTHING)
    wanted = next(settings.iterfind("ObjectiveRef"), _NOTHING).get("Id")
    lenses = root.findall("Metadata/Information/Instrument/Objectives/Objective")
    used = [each for each in lenses if wanted in (None, each.get("Id"))]
    lens = used[0] if len(used) == 1 else _NOTHING
    return units.known(
        na=lens.findtext("LensNA"),
        magnification=lens.findtext("NominalMagnification"),
        index=settings.findtext("RefractiveIndex")
        or lens.findtext("ImmersionRefractiveIndex")
        or usual_index(settings.findtext("Medium"), lens.findtext("Immersion")),
    )


def _optics(channel: Element) -> dict[str, float]:
    return units.known(
        wavelength=channel.findtext("EmissionWavelength"),
        excitation=channel.findtext("ExcitationWavelength"),
        pinhole=channel.findtext("PinholeSizeAiry"),
        pinhole_size=channel.findtext("PinholeSize"),
    )


def _modality(channel: Element) -> Modality | None:
    """OME has no word for Airyscan, which shows in the channel's type or in a mode of its own."""
    mode = channel.findtext("AiryscanSettings/Mode") or "Off"
    kind = f"{channel.findtext('ChannelType')} {channel.findtext('AcquisitionMode')}".lower()
    if found := modality(channel.findtext):
        return found
    if "airyscan" in kind or mode.lower() not in ("off", "none"):
        return Modality.AIRYSCAN
    return Modality.LIGHT_SHEET if "lightsheet" in kind else None


def _time_step(root: Element) -> float | None:
    times = np.array(
        root.findtext(f"{_IMAGE}/Dimensions/T/Positions/List/Offsets", "").split(), float
    )
    if len(times) > 1 and np.allclose(gaps := np.diff(times), gaps.mean(), rtol=0.05):
        return units.positive(round(gaps.mean(), 9))
    return units.positive(root.findtext(f"{_IMAGE}/Dimensions/T/Positions/Interval/Increment"))


def _channels(root: Element, entries: Sequence[Any]) -> dict[str, Any]:
    first, shape, _ = _extent(entries)
    axis, channels = (
        entries[0].axes.find("C"),
        root.findall(f"{_IMAGE}/Dimensions/Channels/Channel"),
    )
    channels = channels[first[axis] : first[axis] + shape[axis]] if axis >= 0 else channels
    colours = [channel.findtext("Color", "") for channel in channels]
    return {
        "channel_names": tuple(channel.get("Name") for channel in channels),
        "channel_tints": tuple(text[-6:] if len(text) in (7, 9) else None for text in colours),
        "modalities": tuple(map(_modality, channels)),
        "optics": tuple(_lens(root) | _optics(channel) for channel in channels or [_NOTHING]),
    }


def _origin(entry: Any) -> dict[str, float]:
    try:
        tags = ElementTree.fromstring(entry.data_segment().metadata(raw=True).strip("\0"))
    except ElementTree.ParseError:
        return {}
    places = {axis: tags.findtext(f"Tags/Stage{axis}Position") for axis in "YX"}
    return {axis: at for axis, text in places.items() if (at := units.micrometres(text, "µm"))}


def _names(root: Element, places: Sequence[tuple[int, int]]) -> list[str | None]:
    scenes = {
        s.get("Index"): s.get("Name") for s in root.iterfind(f"{_IMAGE}/Dimensions/S/*/Scene")
    }
    tiles = Counter(scene for scene, _ in places)
    names: list[str | None] = [
        (scenes.get(str(scene)) or f"scene {scene}") + f" tile {tile}" * (tiles[scene] > 1)
        for scene, tile in places
    ]
    return names if len(places) > 1 else [scenes.get(str(places[0][0]))]


def _picture(entries: Sequence[Any], root: Element, **details: Any) -> Picture:
    pixels, absent = _assembled(entries)
    distances = root.iterfind("Metadata/Scaling/Items/Distance")
    steps = {d.get("Id", ""): units.micrometres(d.findtext("Value"), "m") for d in distances}
    names = [{"S": "scene", "0": "S"}.get(name, name) for name in entries[0].axes]
    details |= _channels(root, entries) | {"time_step": _time_step(root)}
    return from_scan(pixels, names, steps, absent, origin=_origin(entries[0]), **details)


def read(path: Path, max_bytes: int, selection: Selection) -> list[Picture]:
    with czifile.CziFile(path, multifile=False) as file:
        entries = file.subblock_directory
        if file.header.file_part or any(entry.file_part for entry in entries):
            raise ValueError("it is one part of a set of files; save the set as one CZI file")
        if not (places := _by_place(entries)):
            raise EOFError("it holds no image")
        xml = (file.metadata() or "<none/>").strip("\0")
        root, groups = ElementTree.fromstring(xml), list(places.values())
        names = _names(root, list(places))
        taken = selection.among(names)
        check_sizes([_extent(groups[index])[1:] for index in taken], max_bytes)
        listed = file.attachment_directory if file.header.attachment_directory_position else ()
        attached = {each.name for each in listed} - {"Thumbnail"}
        unread = (f"attachments ({', '.join(sorted(attached))})",) * bool(attached)
        return [_picture(groups[n], root, name=names[n], notes=xml, unread=unread) for n in taken]
