"""Zarr and OME-Zarr, read and written lazily through Dask."""

import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import zarr
from dask.system import CPU_COUNT

from pnpd_torch.files.damage import naming_damage
from pnpd_torch.files.formats import is_store
from pnpd_torch.files.picture import (
    UNIT_NAMES,
    Picture,
    check_size,
    from_array,
    white_level,
    with_alpha,
)

_AXIS_TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
_LETTERS = {"time": "T", "channel": "C"} | {name.lower(): name for name in _AXIS_TYPES}


@dataclass(frozen=True)
class _Source:
    path: Path
    group: zarr.Group | None  # None for a bare array
    levels: dict[str, zarr.Array]  # by path in the group, the finest first


def _letters(names: Any) -> str | None:
    axes = "".join(_LETTERS.get(str(name).lower(), "Q") for name in names or ())
    return axes if "Y" in axes and "X" in axes else None


def _read_part(path: Path, array: zarr.Array, window: Any, *_: object, **__: object) -> Any:
    with naming_damage(path, "Zarr"):  # a bad chunk shows only when its turn comes
        return array[window]


def _pyramids(group: Any) -> Any:
    return group.attrs.get("ome", group.attrs).get("multiscales")


def _besides_image(path: Path, group: zarr.Group) -> list[Path]:
    """What a group holds besides its own metadata and the levels of its image."""
    levels = _pyramids(group)[0]["datasets"] if _pyramids(group) else ()
    own = {"zarr.json", *(level["path"].partition("/")[0] for level in levels)}
    return sorted(each for each in path.iterdir() if each.name not in own and each.name[0] != ".")


def check_replaceable(path: Path) -> None:
    """Refuse a folder that holds more than one image, since all of it would go."""
    if not is_store(path):
        if any(path.iterdir()):
            raise FileExistsError(
                f"{path} is a folder of other things than Zarr; choose another name"
            )
        return
    with naming_damage(path, "Zarr"):
        node = zarr.open(path, mode="r")
        others = _besides_image(path, node) if isinstance(node, zarr.Group) else []
    if others:
        raise FileExistsError(
            f"{path} is a Zarr group that holds {', '.join(each.name for each in others[:5])}, "
            "which not even --force deletes; choose another name, or delete it yourself"
        )


def read(path: Path, max_bytes: int) -> Picture:
    path = path.resolve()  # workers have another working folder
    node: Any = zarr.open(path, mode="r")
    spacing: dict[str, float] = {}
    unit = None
    if isinstance(node, zarr.Array):
        source = _Source(path, None, {"": node})
        names = getattr(node.metadata, "dimension_names", None)
        axes = _letters(names or node.attrs.get("_ARRAY_DIMENSIONS"))
    else:
        pyramids = _pyramids(node)
        if not pyramids:
            inside = ", ".join(sorted(node.keys())[:5]) or "nothing"
            raise ValueError(f"it is a group, not an image; give the path of one in it ({inside})")
        datasets = pyramids[0]["datasets"]
        source = _Source(path, node, {each["path"]: node[each["path"]] for each in datasets})
        # Before version 0.4 the axes were bare names, and before 0.3 always these five.
        described = [
            a if isinstance(a, dict) else {"name": a} for a in pyramids[0].get("axes", "tczyx")
        ]
        axes = _letters([axis["name"] for axis in described])
        for change in datasets[0].get("coordinateTransformations", ()):
            steps = zip(axes or "", change.get("scale", ()), strict=False)
            spacing |= {name: float(step) for name, step in steps if name in "ZYX"}
        unit = described[-1].get("unit")
    finest = next(iter(source.levels.values()))
    check_size(finest.chunks, finest.dtype, max_bytes)  # only chunks are ever in memory
    pixels = da.from_array(
        finest, finest.chunks, name=False, asarray=False, getitem=partial(_read_part, path)
    )
    return from_array(pixels, axes, spacing=spacing, unit=unit, metadata={"zarr": source})


def _store(pixels: da.Array, target: Any) -> None:
    # Each task writes whole chunks, so none needs a lock, and one that is run again does no harm.
    pixels = pixels.rechunk(target.shards or target.chunks, method="tasks")
    # After a failure this pool waits for its tasks, which would otherwise write on into the folder
    # that is being removed. A cluster, if there is one, takes its place.
    with ThreadPoolExecutor(CPU_COUNT) as pool, dask.config.set(pool=pool):
        da.store(pixels, target, lock=False)


def _create_like(model: zarr.Array, store: Path, name: str, dtype: np.dtype) -> zarr.Array:
    layout: dict[str, Any] = {"zarr_format": model.metadata.zarr_format}
    if model.metadata.zarr_format == 3:
        layout["dimension_names"] = model.metadata.dimension_names
    else:
        separator = model.metadata.dimension_separator
        layout["chunk_key_encoding"] = {"name": "v2", "separator": separator}
    return zarr.create_array(
        store,
        name=name or None,
        shape=model.shape,
        dtype=dtype,
        chunks=model.chunks,
        shards=model.shards,
        fill_value=model.fill_value,
        compressors=model.compressors,
        attributes=dict(model.attrs),
        **layout,
    )


def _shrink(pixels: da.Array, shape: tuple[int, ...]) -> da.Array:
    """The means of blocks: one level of a pyramid from the level before."""
    factors = [max(round(old / new), 1) for old, new in zip(pixels.shape, shape, strict=True)]
    sizes = [new * factor for new, factor in zip(shape, factors, strict=True)]
    margins = [(0, max(size - old, 0)) for size, old in zip(sizes, pixels.shape, strict=True)]
    whole = da.pad(pixels, margins, mode="edge")[tuple(map(slice, sizes))]
    means = da.coarsen(np.mean, whole, dict(enumerate(factors)))
    return (means if pixels.dtype.kind == "f" else means.round()).astype(pixels.dtype)


def _write_like(source: _Source, pixels: da.Array, path: Path) -> None:
    if source.group is not None:
        version = source.group.metadata.zarr_format
        zarr.create_group(path, zarr_format=version, attributes=dict(source.group.attrs))
        for other in _besides_image(source.path, source.group):
            (shutil.copytree if other.is_dir() else shutil.copyfile)(other, path / other.name)
    for name, model in source.levels.items():
        target = _create_like(model, path, name, pixels.dtype)
        _store(pixels if pixels.shape == model.shape else _shrink(pixels, model.shape), target)
        pixels = da.from_zarr(target)


def _ome_attributes(picture: Picture, axes: str) -> dict[str, Any]:
    described = [{"name": name.lower(), "type": _AXIS_TYPES[name]} for name in axes]
    for axis in described:
        if axis["name"].upper() in picture.spacing and picture.unit in UNIT_NAMES:
            axis["unit"] = UNIT_NAMES[picture.unit]
    scale = {"type": "scale", "scale": [picture.spacing.get(name, 1.0) for name in axes]}
    datasets = [{"path": "0", "coordinateTransformations": [scale]}]
    ome: dict[str, Any] = {
        "version": "0.5",
        "multiscales": [{"axes": described, "datasets": datasets}],
    }
    names = picture.channel_names
    count = picture.pixels.shape[picture.axes.index("C")] if "C" in picture.axes else 1
    if any(names) and len(names) == count:
        # The standard has no name without a colour and a display range.
        white = white_level(picture.pixels.dtype)
        look = {"color": "FFFFFF", "window": {"min": 0, "max": white, "start": 0, "end": white}}
        ome["omero"] = {"channels": [look | ({"label": name} if name else {}) for name in names]}
    return {"ome": ome}


def write(picture: Picture, path: Path) -> None:
    pixels, axes = with_alpha(picture)
    pixels, path = da.asarray(pixels), path.resolve()
    if "zarr" in picture.metadata:
        _write_like(picture.metadata["zarr"], pixels, path)
        return
    if ".ome." in path.name.lower():
        order = sorted(range(len(axes)), key=lambda axis: "TCZYX".find(axes[axis]))
        pixels, axes = pixels.transpose(order), "".join(axes[axis] for axis in order)
    is_ome = re.fullmatch("T?C?Z?YX", axes) and (picture.spacing or ".ome." in path.name.lower())
    if is_ome:
        zarr.create_group(path, attributes=_ome_attributes(picture, axes))
    target = zarr.create_array(
        path,
        name="0" if is_ome else None,
        shape=pixels.shape,
        dtype=pixels.dtype,
        dimension_names=[None if name == "Q" else name.lower() for name in axes],
    )
    _store(pixels, target)
