"""The metadata of OME-Zarr (NGFF) up to version 0.5: axes, transformations and channels."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pnpd_torch.files import units
from pnpd_torch.files.picture import Picture, white_level

VERSION = "0.5"
_TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
_LETTERS = {"time": "T", "channel": "C"} | {name.lower(): name for name in _TYPES}


def entries(attributes: Mapping[str, Any]) -> Mapping[str, Any]:
    """Version 0.5 moved them under one key."""
    found = attributes.get("ome", attributes)
    return found if isinstance(found, Mapping) else attributes


def check_version(found: Mapping[str, Any]) -> None:
    for version in (
        str(each.get("version", "")) for each in (found, *found.get("multiscales", ()))
    ):
        if [int(part) for part in re.findall(r"\d+", version)[:2]] > [0, 5]:
            raise ValueError(
                f"it is OME-Zarr {version}, and pnpd reads the versions up to {VERSION}; convert "
                "it, or give the path of an array in it"
            )


def letters(names: Sequence[object] | None) -> str | None:
    """Of an array's own names for its axes, if they tell the rows and the columns."""
    axes = ""
    for letter in (_LETTERS.get(str(name).lower(), "Q") for name in names or ()):
        axes += "Q" if letter in axes else letter
    return axes if "Y" in axes and "X" in axes else None


def _axes(multiscale: Mapping[str, Any]) -> tuple[str, list[Any]]:
    """A letter and a unit for each. Their types decide, since their names are free."""
    # Before version 0.4 the axes were bare names, and before 0.3 always these five.
    axes = [a if isinstance(a, dict) else {"name": a} for a in multiscale.get("axes", "tczyx")]
    names = [str(axis["name"]).lower() for axis in axes]
    types = [a.get("type") or _TYPES.get(_LETTERS.get(str(a["name"]).lower(), "")) for a in axes]
    spaces = [name for name, kind in zip(names, types, strict=True) if kind == "space"]
    if len(spaces) not in (2, 3):
        raise ValueError(f"its axes {', '.join(names)} need two or three of the type space")
    usual = "zyx"[-len(spaces) :]
    order = iter(spaces if set(spaces) == set(usual) else usual)
    found = letters([next(order) if kind == "space" else kind for kind in types])
    return found or "", [axis.get("unit") for axis in axes]


def placement(changes: Sequence[Any], group: Any, dimensions: int) -> tuple[NDArray, NDArray]:
    """The scale and then the translation to which a list of transformations comes."""
    scale, shift = np.ones(dimensions), np.zeros(dimensions)
    for change in (each for each in changes if each["type"] != "identity"):
        kind = change["type"]
        if kind not in ("scale", "translation"):
            raise ValueError(
                f"its transformation {kind!r} is none of OME-Zarr {VERSION}; remove it"
            )
        values = np.array(change[kind] if kind in change else group[change["path"]][:], float)
        if values.shape != (dimensions,):
            raise ValueError(f"a {kind} has {values.size} values for {dimensions} axes; mend it")
        scale, shift = (
            (scale * values, shift * values) if kind == "scale" else (scale, shift + values)
        )
    return scale, shift


def changes_of(owner: Mapping[str, Any]) -> list[Any]:
    return list(owner.get("coordinateTransformations") or ())


def _tint(channel: Mapping[str, Any]) -> str | None:
    found = re.fullmatch(r"#?([0-9A-Fa-f]{6})", str(channel.get("color")))
    return found[1].upper() if found else None


def _has_nameless_axis(multiscale: Mapping[str, Any]) -> bool:
    return {"name": "q", "type": "other"} in multiscale.get("axes", ())


def describe(group: Any, multiscale: Mapping[str, Any]) -> dict[str, Any]:
    """The axes and other fields of a `Picture`."""
    axes, names = _axes(multiscale)
    changes = changes_of(multiscale["datasets"][0]) + changes_of(multiscale)
    scale, shift = (dict(zip(axes, v, strict=True)) for v in placement(changes, group, len(axes)))
    unit = dict(zip(axes, names, strict=True))
    steps = {axis: (abs(scale[axis]), unit[axis]) for axis in "ZYX" if axis in axes}
    places = {axis: units.micrometres(shift[axis], unit[axis]) for axis in steps}
    channels = (entries(group.attrs).get("omero") or {}).get("channels", ())
    return units.in_one_unit({} if set(steps.values()) == {(1, None)} else steps) | {
        "axes": axes,
        "flat_stack": "Q" in axes and not _has_nameless_axis(multiscale),
        "origin": {axis: place for axis, place in places.items() if place},
        "time_step": units.positive(units.seconds(scale.get("T"), unit.get("T"))),
        "channel_names": tuple(channel.get("label") or None for channel in channels),
        "channel_tints": tuple(map(_tint, channels)),
    }


def completed(channel: Mapping[str, Any], dtype: np.dtype) -> dict[str, Any]:
    """The standard has no channel without a colour and a display range."""
    white = white_level(dtype)
    window = {"min": 0, "max": white, "start": 0, "end": white} | channel.get("window", {})
    return {**channel, "color": _tint(channel) or "FFFFFF", "window": window}


def _channels(picture: Picture, count: int) -> list[dict[str, Any]]:
    names, tints = map(picture.by_channel, (picture.channel_names, picture.channel_tints))
    if picture.colour == "rgb":
        names, tints = [None] * 3, ["FF0000", "00FF00", "0000FF"]
    if len(names) != count or not any((*names, *tints)):
        return []
    return [
        completed({"color": tint} | ({"label": name} if name else {}), picture.pixels.dtype)
        for name, tint in zip(names, tints, strict=True)
    ]


def new_attributes(picture: Picture, axes: str, shape: Sequence[int]) -> dict[str, Any]:
    """For one level called 0, whose `axes` are in the standard's order."""
    steps = {**picture.spacing, **({"T": picture.time_step} if picture.time_step else {})}
    in_micrometres = picture.spacing if picture.unit == "µm" else {}
    known = dict.fromkeys(in_micrometres, "micrometer") | ({"T": "second"} if "T" in steps else {})
    described = [
        {"name": axis.lower(), "type": _TYPES.get(axis, "other")}
        | ({"unit": known[axis]} if axis in known else {})
        for axis in axes
    ]
    changes = [{"type": "scale", "scale": [steps.get(axis, 1.0) for axis in axes]}]
    if any(shift := [picture.origin.get(a, 0.0) * (a in in_micrometres) for a in axes]):
        changes.append({"type": "translation", "translation": shift})
    datasets = [{"path": "0", "coordinateTransformations": changes}]
    multiscale = {"name": picture.name or "image", "axes": described, "datasets": datasets}
    ome: dict[str, Any] = {"version": VERSION, "multiscales": [multiscale]}
    if channels := _channels(picture, shape[axes.index("C")] if "C" in axes else 1):
        ome["omero"] = {"channels": channels}
    return {"ome": ome}
