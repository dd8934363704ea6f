"""Reading and writing pictures, whatever their format."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path

from pnpd_torch.files import capacity, formats
from pnpd_torch.files.atomic import atomic_write, check_writable
from pnpd_torch.files.damage import naming_damage
from pnpd_torch.files.developing import developed
from pnpd_torch.files.formats.xmp_history import with_history
from pnpd_torch.files.picture import MAX_BYTES, Picture, check_sizes, rename_axes
from pnpd_torch.files.selection import Selection
from pnpd_torch.files.slices import read_stack


def _with_axes(picture: Picture, path: Path, axes: str | None, *, asks: bool) -> Picture:
    if axes is not None:
        try:
            return rename_axes(picture, axes)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
    if picture.axes_in_doubt and asks:
        raise ValueError(
            f"{path}: it names no axes, and the last of {picture.pixels.shape} may be bands or "
            f"columns; say which with --axes {picture.axes[:-3]}YXC or {picture.axes}"
        )
    return picture


def _read(selection: Selection, max_bytes: int) -> list[Picture]:
    kind = formats.by_content(path := selection.path)
    if kind is None:
        raise ValueError(f"{path} is in no format that pnpd reads; use {formats.NAMES}")
    reader = kind.load()
    with naming_damage(path, kind.name):
        if kind.several:
            pictures = reader.read(path, max_bytes, selection)
        else:
            selection.among([None])
            pictures = [reader.read(path, max_bytes)]
        return list(map(with_history, pictures))


def read_images(
    path: str | os.PathLike[str],
    *,
    axes: str | None = None,
    image: str | None = None,
    several: bool = True,
    is_psf: bool = False,
    max_bytes: int = MAX_BYTES,
) -> list[Picture]:
    """Read the pictures of a file, or the one `image`. `axes`, such as "ZYX", overrides the file's.

    Axes that are in doubt must be given, unless it `is_psf`, whose picture may settle them.
    A file that is damaged, or claims more than `max_bytes` of pixels, raises a ValueError.
    """
    selection = Selection(Path(path), image, several, "--psf-variable" if is_psf else "--image")
    pictures = _read(selection, max_bytes)
    return [_with_axes(each, selection.path, axes, asks=not is_psf) for each in pictures]


def read_image(
    path: str | os.PathLike[str],
    *,
    axes: str | None = None,
    image: str | None = None,
    max_bytes: int = MAX_BYTES,
) -> Picture:
    """That `image`, or else the file's first picture, with a warning if it has more."""
    return read_images(path, axes=axes, image=image, several=False, max_bytes=max_bytes)[0]


def read_slices(
    folder: Path, *, axes: str | None = None, image: str | None = None, max_bytes: int = MAX_BYTES
) -> Picture:
    """The numbered pictures of a folder as one. `axes` names those of the whole stack."""

    def read(path: Path) -> Picture:
        return _read(Selection(path, image, several=False), max_bytes)[0]

    return _with_axes(read_stack(folder, read, max_bytes), folder, axes, asks=True)


def output_format(path: Path) -> formats.Format:
    kind = formats.by_name(path)
    if kind is None or kind.written_as:
        raise ValueError(f"{path} does not name a format to write; end it in {formats.SUFFIXES}")
    return kind


def check_output(path: Path, *, force: bool) -> formats.Format:
    """Refuse a path that no picture can be written to, or return its format."""
    kind = output_format(path)
    if kind is formats.ZARR and path.is_dir():
        kind.load().check_replaceable(path)
    check_writable(path, force=force, store=kind is formats.ZARR)
    kind.load()  # its library may be missing
    return kind


def check_fit(
    pictures: Picture | Sequence[Picture], path: Path, *, max_bytes: int = MAX_BYTES
) -> None:
    """Refuse a format that cannot hold the pictures' data, and warn of what else will change."""
    pictures = [pictures] if isinstance(pictures, Picture) else pictures
    kind = output_format(path)
    dropped = capacity.check(kind, pictures, path)
    if kind is not formats.ZARR and "zarr" in pictures[0].metadata:
        with naming_damage(pictures[0].metadata["zarr"].path, "Zarr"):
            check_sizes([(each.pixels.shape, each.pixels.dtype) for each in pictures], max_bytes)
    remarks = [f"is written without the {' and '.join(dropped)}"] if dropped else []
    for picture in pictures:
        if picture.alpha_in_doubt:
            remarks.append(
                "gets the planes after the colours unrestored, as alpha; if they are data, "
                f"name the axes, such as with --axes {picture.axes}"
            )
        if change := capacity.change_of_depth(kind, picture):
            remarks.append(change)
    for remark in dict.fromkeys(remarks):
        warnings.warn(f"{path} {remark}", stacklevel=2)


def write_images(
    pictures: Sequence[Picture], path: str | os.PathLike[str], *, force: bool = False
) -> None:
    """Write the pictures of one file atomically, in the format that the name gives."""
    path = Path(path)
    kind = check_output(path, force=force)
    capacity.check(kind, pictures, path)
    pictures = [developed(picture, eight_bits=kind.has_eight_bits) for picture in pictures]
    with atomic_write(path, force=force, store=kind is formats.ZARR) as temporary:
        kind.load().write(pictures if kind.several else pictures[0], temporary)


def write_image(picture: Picture, path: str | os.PathLike[str], *, force: bool = False) -> None:
    write_images([picture], path, force=force)
