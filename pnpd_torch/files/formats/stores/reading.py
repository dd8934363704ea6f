"""The pictures of a store, as Dask arrays."""

import base64
import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import dask.array as da
import numpy as np
import zarr

from pnpd_torch.files.damage import naming_damage
from pnpd_torch.files.formats import records
from pnpd_torch.files.formats.ome import reading as ome
from pnpd_torch.files.formats.stores import ngff
from pnpd_torch.files.formats.stores.contents import Image, besides, find_images, open_store
from pnpd_torch.files.picture import PROGRAM, Picture, check_size, from_array
from pnpd_torch.files.selection import Selection

_NO_DATA_KEYS = ("_FillValue", "missing_value", "nodata", "nodatavals")
_XARRAY_NAMES = "_ARRAY_DIMENSIONS"
_PLAIN_KEYS = {*_NO_DATA_KEYS, _XARRAY_NAMES, PROGRAM, "ome", "multiscales", "omero"}
_BEYOND_LIGHT = 1e30


@dataclass(frozen=True)
class Source:
    path: Path
    image: Image


def _read_part(path: Path, array: zarr.Array, window: Any, *_: object, **__: object) -> Any:
    with naming_damage(path, "Zarr"):  # a bad chunk shows only when its turn comes
        return array[window]


def _numbers(value: Any) -> Iterator[float]:
    for each in value if isinstance(value, list) else [value]:
        if isinstance(each, str) and len(each) == 12 and each.endswith("="):  # xarray's floats
            yield struct.unpack("<d", base64.b64decode(each))[0]
        elif isinstance(each, int | float):
            yield each


def _no_data(array: Any) -> list[float]:
    """The values that mark blanks. Any array has a fill value, so that alone says little."""
    marks = [number for key in _NO_DATA_KEYS for number in _numbers(array.attrs.get(key))]
    if array.fill_value and array.dtype.kind in "iuf":
        fill = (
            array.fill_value.item()
            if isinstance(array.fill_value, np.generic)
            else array.fill_value
        )
        if _XARRAY_NAMES in array.attrs or not 0 <= fill < _BEYOND_LIGHT:
            marks.append(fill)
    return [mark for mark in dict.fromkeys(marks) if not math.isnan(mark)]


def _details(path: Path, image: Image) -> dict[str, Any]:
    if not image.multiscales:
        names = getattr(image.node.metadata, "dimension_names", None)
        names = names or image.node.attrs.get(_XARRAY_NAMES)
        axes = ngff.letters(names)
        named = [
            name for name, a in zip(names or (), axes or "", strict=False) if a == "Q" and name
        ]
        return {"axes": axes, "flat_stack": bool(named)}
    details = ngff.describe(image.node, image.multiscales[0])
    if len(details["axes"]) != image.levels[0].ndim:
        raise ValueError(
            f"its axes {details['axes']} do not fit its shape {image.levels[0].shape}; mend them, "
            "or give the path of an array in it"
        )
    if (xml := path / "OME" / "METADATA.ome.xml").is_file() and image.node.path.isdecimal():
        root, number = ElementTree.parse(xml).getroot(), int(image.node.path)
        for element in root.findall("{*}Image")[number : number + 1]:
            described = ome.describe(root, element)
            details |= {name: described[name] for name in ("optics", "modalities")}
    return details


def _picture(path: Path, image: Image, others: list[str], max_bytes: int) -> Picture:
    finest, *smaller = image.levels
    for level in (finest, *smaller):  # only chunks are ever in memory
        check_size(level.chunks, level.dtype, max_bytes)
    pixels = da.from_array(
        finest, finest.chunks, name=False, asarray=False, getitem=partial(_read_part, path)
    )
    marks = _no_data(finest)
    no_data = marks[0] if marks else None
    for mark in marks[1:]:
        pixels = da.where(pixels == mark, no_data, pixels).astype(pixels.dtype)
    keys = sorted({*image.node.attrs, *finest.attrs} - _PLAIN_KEYS)
    native = {
        f"Zarr attributes ({', '.join(keys[:5])})": keys,
        f"rest of the store ({', '.join(others[:5])})": others,
        "smaller levels of its pyramid": smaller,
    }
    earlier = image.node.attrs.get(PROGRAM)
    lines = map(str, earlier) if isinstance(earlier, list) else ()
    return from_array(
        pixels,
        **_details(path, image),
        name=image.name,
        no_data=no_data,
        earlier_records=tuple(filter(records.is_record, lines)),
        native=tuple(name for name, found in native.items() if found),
        metadata={"zarr": Source(path, image)},
    )


def read(path: Path, max_bytes: int, selection: Selection) -> list[Picture]:
    path = path.resolve()  # workers have another working folder
    root = open_store(path)
    if not (images := list(find_images(root))):
        inside = ", ".join(sorted(root.keys())[:5]) or "nothing"
        raise ValueError(f"it is a group, not an image; give the path of one in it ({inside})")
    labels = [index for index, image in enumerate(images) if image.is_labels]
    taken = selection.among([image.name for image in images], labels)
    others = besides(path, images)
    return [_picture(path, images[index], others, max_bytes) for index in taken]
