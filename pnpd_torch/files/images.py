"""Reading and writing pictures, whatever their format."""

import os
import warnings
from pathlib import Path

from pnpd_torch.files import formats
from pnpd_torch.files.atomic import atomic_write, check_writable
from pnpd_torch.files.damage import naming_damage
from pnpd_torch.files.picture import MAX_BYTES, Picture, check_size, rename_axes


def read_image(
    path: str | os.PathLike[str], *, axes: str | None = None, max_bytes: int = MAX_BYTES
) -> Picture:
    """Read a picture. `axes`, such as "ZYX", overrides what the file says.

    A file that is damaged, or claims more than `max_bytes` of pixels, raises a ValueError.
    """
    path = Path(path)
    kind = formats.by_content(path)
    if kind is None:
        raise ValueError(f"{path} is in no format that pnpd reads; use {formats.SUFFIXES}")
    reader = kind.load()
    with naming_damage(path, kind.name):
        picture = reader.read(path, max_bytes)
        return picture if axes is None else rename_axes(picture, axes)


def check_output(path: Path, *, force: bool) -> formats.Format:
    """Refuse a path that no picture can be written to, or return its format."""
    kind = formats.by_name(path)
    if kind is None:
        raise ValueError(f"{path} does not name a format to write; end it in {formats.SUFFIXES}")
    if kind is formats.ZARR and path.is_dir():
        kind.load().check_replaceable(path)
    check_writable(path, force=force, store=kind is formats.ZARR)
    kind.load()  # its library may be missing
    return kind


def _check_holds(kind: formats.Format, picture: Picture, path: Path) -> None:
    if obstacle := formats.obstacle(kind, picture):
        raise ValueError(f"{path}: {kind.name} cannot hold {obstacle}; write a .tif file")
    is_new_ome_zarr = (
        kind is formats.ZARR and ".ome." in path.name.lower() and "zarr" not in picture.metadata
    )
    if is_new_ome_zarr and set(picture.axes) & set("QS"):
        raise ValueError(
            f"{path}: OME-Zarr cannot hold the axes {picture.axes}; name them with --axes"
        )


def check_fit(picture: Picture, path: Path, *, max_bytes: int = MAX_BYTES) -> None:
    """Refuse a format that cannot hold the picture's data, and warn of what else will change."""
    kind = formats.by_name(path)
    assert kind is not None, "check_output comes first"
    _check_holds(kind, picture, path)
    if kind is not formats.ZARR and "zarr" in picture.metadata:
        with naming_damage(picture.metadata["zarr"].path, "Zarr"):
            check_size(picture.pixels.shape, picture.pixels.dtype, max_bytes)
    if dropped := formats.dropped(kind, picture):
        warnings.warn(f"{path} is written without the {' and '.join(dropped)}", stacklevel=2)
    if picture.alpha_in_doubt:
        warnings.warn(
            f"{path} gets the planes after the colours unrestored, as alpha; if they are data, "
            f"name the axes, such as with --axes {picture.axes}",
            stacklevel=2,
        )
    if picture.widened_from:
        warnings.warn(
            f"{path} gets {8 * picture.pixels.dtype.itemsize} bits a channel, "
            f"where the input has {picture.widened_from}",
            stacklevel=2,
        )


def write_image(picture: Picture, path: str | os.PathLike[str], *, force: bool = False) -> None:
    """Write a picture atomically, in the format that the name gives."""
    path = Path(path)
    kind = check_output(path, force=force)
    _check_holds(kind, picture, path)
    with atomic_write(path, force=force, store=kind is formats.ZARR) as temporary:
        kind.load().write(picture, temporary)
