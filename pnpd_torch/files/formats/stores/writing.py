"""Pictures as a store: a copy of their input's with new pixels, or a new one."""

import copy
import shutil
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import zarr
from dask.system import CPU_COUNT

from pnpd_torch.files.formats import Kept, UnfitError, is_named_ome
from pnpd_torch.files.formats.stores import ngff, pyramids
from pnpd_torch.files.formats.stores.contents import Image, other_files
from pnpd_torch.files.picture import PROGRAM, Picture, with_alpha

_STALE = ("actual_range", "statistics")


def _store(pixels: da.Array, target: Any) -> None:
    # Each task writes whole chunks, so none needs a lock, and one that is run again does no harm.
    pixels = pixels.rechunk(target.shards or target.chunks, method="tasks")
    # After a failure this pool waits for its tasks, which would otherwise write on into the folder
    # that is being removed. A cluster, if there is one, takes its place.
    with ThreadPoolExecutor(CPU_COUNT) as pool, dask.config.set(pool=pool):
        da.store(pixels, target, lock=False)


def _add_records(node: Any, picture: Picture) -> None:
    """A copied node has the earlier ones, and those of the images that share it."""
    earlier = node.attrs.get(PROGRAM)
    records = earlier if isinstance(earlier, list) else picture.earlier_records
    if records := [*records, *filter(None, [picture.record])]:
        node.attrs[PROGRAM] = records


def _create_like(model: Any, store: Path, dtype: np.dtype) -> zarr.Array:
    layout: dict[str, Any] = {"zarr_format": model.metadata.zarr_format}
    if model.metadata.zarr_format == 3:
        layout["dimension_names"] = model.metadata.dimension_names
    else:
        separator = model.metadata.dimension_separator
        layout["chunk_key_encoding"] = {"name": "v2", "separator": separator}
    return zarr.create_array(
        store / model.path,
        shape=model.shape,
        dtype=dtype,
        chunks=model.chunks,
        shards=model.shards,
        fill_value=model.fill_value,
        compressors=model.compressors,
        attributes={key: value for key, value in model.attrs.items() if key not in _STALE},
        **layout,
    )


def _write_levels(image: Image, picture: Picture, path: Path) -> None:
    dtype = picture.pixels.dtype
    made = {level.path: _create_like(level, path, dtype) for level in image.levels}
    _store(da.asarray(picture.pixels), finest := made[image.levels[0].path])
    for name, before, edges in pyramids.steps(image):
        _store(pyramids.shrunk(made[before], edges, made[name].chunks), made[name])
    if not image.multiscales:
        _add_records(finest, picture)
        return
    group = zarr.open_group(path / image.node.path, mode="r+", use_consolidated=False)
    attributes = copy.deepcopy(dict(group.attrs))
    if channels := (ngff.entries(attributes).get("omero") or {}).get("channels"):
        channels[:] = [ngff.completed(channel, dtype) for channel in channels]
        group.attrs.update(attributes)
    _add_records(group, picture)


def _write_like(pictures: Sequence[Picture], path: Path) -> None:
    origin, images = pictures[0].metadata["zarr"].path, [p.metadata["zarr"].image for p in pictures]
    for file in other_files(origin, [level.path for image in images for level in image.levels]):
        (path / file).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(origin / file, path / file)
    for image, picture in zip(images, pictures, strict=True):
        _write_levels(image, picture, path)
    if images[0].multiscales and zarr.open_group(origin, mode="r").metadata.consolidated_metadata:
        zarr.consolidate_metadata(path)


def _is_copy(picture: Picture, path: Path) -> bool:
    source = picture.metadata.get("zarr")
    return source is not None and (bool(source.image.multiscales) or not is_named_ome(path))


def _is_ome(pictures: Sequence[Picture], path: Path) -> bool:
    """Whether a new store is OME-Zarr: where its name or its contents need it, and its axes fit."""
    is_needed = is_named_ome(path) or len(pictures) > 1
    for picture in pictures:
        axes = picture.axes + "S" * (picture.alpha is not None and not picture.colour)
        if sum(map(axes.count, "CSQ")) > 1:  # there is room for one besides space and time
            if is_needed:
                raise UnfitError(f"the axes {axes}", "name them with --axes", "OME-Zarr")
            return False
    first = pictures[0]
    return is_needed or any((first.spacing, first.time_step, *first.channel_names))


def check(pictures: Sequence[Picture], path: Path) -> list[str]:
    if _is_copy(pictures[0], path):
        return []
    is_ome, lost = _is_ome(pictures, path), []
    for picture in pictures:
        placed = picture.spacing if is_ome and picture.unit == "µm" else {}
        present = {
            Kept.SPACING: picture.spacing and not is_ome,
            Kept.TIME_STEP: picture.time_step and not is_ome and "T" in picture.axes,
            Kept.CHANNELS: any(picture.channel_names) and not is_ome,
            Kept.ORIGIN: any(at and axis not in placed for axis, at in picture.origin.items()),
            Kept.OPTICS: any(picture.optics) or picture.notes,
        }
        lost += [*(name for name, is_so in present.items() if is_so), *picture.native]
    return lost


def _ome_order(axes: str) -> list[int]:
    return sorted(range(len(axes)), key=lambda axis: "TQCZYX".find(axes[axis]))


def _write_new(picture: Picture, path: Path, is_ome: bool) -> None:
    pixels, axes = with_alpha(picture)
    pixels = da.asarray(pixels)
    if is_ome:
        order = _ome_order(axes)
        pixels, axes = pixels.transpose(order), "".join(axes[axis] for axis in order)
        group = zarr.create_group(path, attributes=ngff.new_attributes(picture, axes, pixels.shape))
    target = zarr.create_array(
        path / "0" if is_ome else path,
        shape=pixels.shape,
        dtype=pixels.dtype,
        dimension_names=[None if name == "Q" and not is_ome else name.lower() for name in axes],
    )
    _store(pixels, target)
    _add_records(group if is_ome else target, picture)


def read_back(picture: Picture, path: Path) -> Picture:
    """A picture that came from a store, with the pixels that were written to `path`."""
    path, axes = path.resolve(), picture.axes
    if _is_copy(picture, path):
        finest = picture.metadata["zarr"].image.levels[0]
        return replace(picture, pixels=da.from_zarr(zarr.open_array(path / finest.path, mode="r")))
    pixels = da.from_zarr(zarr.open_array(path / "0", mode="r"))
    return replace(picture, pixels=pixels.transpose(np.argsort(_ome_order(axes)).tolist()))


def write(pictures: Sequence[Picture], path: Path) -> None:
    path = path.resolve()
    if _is_copy(pictures[0], path):
        _write_like(pictures, path)
    elif len(pictures) == 1:
        _write_new(pictures[0], path, _is_ome(pictures, path))
    else:
        layout = {"version": ngff.VERSION, "bioformats2raw.layout": 3}
        zarr.create_group(path, attributes={"ome": layout})
        for index, picture in enumerate(pictures):
            _write_new(picture, path / str(index), is_ome=True)
