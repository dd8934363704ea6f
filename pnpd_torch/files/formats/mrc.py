"""MRC, through mrcfile."""

import gzip
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
from mrcfile.mrcinterpreter import MrcInterpreter
from mrcfile.utils import data_dtype_from_header, data_shape_from_header

from pnpd_torch.files import units
from pnpd_torch.files.formats import Kept, UnfitError, records
from pnpd_torch.files.picture import Picture, check_size, from_array

_IMOD_STAMP = 1146047817
_IMOD_FIELDS = slice(40, 48)  # of `extra2`: the stamp, and flags whose first says "signed bytes"
_ANGSTROMS = 1e4  # in a µm
_LABELS, _LABEL_WIDTH = 10, 80
_CARRIED = (
    *("nxstart", "nystart", "nzstart", "mx", "my", "mz", "cella", "cellb", "mapc", "mapr", "maps"),
    *("ispg", "extra1", "exttyp", "extra2", "origin"),
)


@dataclass(frozen=True)
class _Source:
    header: Any
    extended: Any
    labels: list[str]
    axes: str


def _has_unsigned_bytes(header: Any) -> bool:
    stamp, flags = np.frombuffer(header.extra2.tobytes()[_IMOD_FIELDS], header.mode.dtype)
    return bool(header.mode == 0 and stamp == _IMOD_STAMP and not flags & 1)


def _axes(file: Any, path: Path) -> str:
    header = file.header
    order = [int(header.maps), int(header.mapr), int(header.mapc)]
    is_stack = file.is_image_stack() or (path.suffix.lower() == ".mrcs" and file.data.ndim == 3)
    if file.data.ndim == 2 or is_stack:
        return "QYX"[-file.data.ndim :]
    axes = "".join("XYZ"[axis - 1] for axis in order) if sorted(order) == [1, 2, 3] else "ZYX"
    return axes.rjust(file.data.ndim, "Q")


@contextmanager
def _opened(path: Path, header_only: bool = False) -> Iterator[Any]:
    """`mrcfile.open` would unpack all of a gzip file into memory, whatever its header claims."""
    with path.open("rb") as stream:
        is_packed = stream.read(3) == b"\x1f\x8b\x08"
    if not is_packed:
        with mrcfile.open(path, permissive=True, header_only=header_only) as file:
            yield file
        return
    with gzip.open(path) as unpacked:
        yield MrcInterpreter(unpacked, permissive=True, header_only=header_only)
        if not header_only:
            unpacked.read(1)  # at the end, this tests the checksum


def read(path: Path, max_bytes: int) -> Picture:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # old writers leave the stamps out
        with _opened(path, header_only=True) as file:
            claim = data_shape_from_header(file.header), data_dtype_from_header(file.header)
        check_size(*claim, max_bytes)
        with _opened(path) as file:
            if file.data is None:
                raise EOFError("it ends early")
            header, axes, size = file.header.copy(), _axes(file, path), file.voxel_size
            pixels = file.data.view(np.uint8) if _has_unsigned_bytes(header) else file.data
            labels = [text for each in header.label if (text := each.decode("latin-1").strip())]
            source = _Source(header, file.extended_header, labels, axes)
    return from_array(
        pixels.copy(),
        axes,
        **units.in_one_unit({a: (str(size[a.lower()]), "Å") for a in "ZYX" if a in axes}),
        earlier_records=records.unwrapped(labels, _LABEL_WIDTH),
        native=("MRC header",),
        metadata={"mrc": source},
    )


def _layout(picture: Picture) -> tuple[list[int], str]:
    """The order of the axes in the file, and the names of those that stay."""
    axes, source = picture.axes, picture.metadata.get("mrc")
    if source is not None:
        return list(range(len(axes))), axes
    order = sorted(range(len(axes)), key=lambda axis: "ZYX".find(axes[axis]))
    kept = [n for n in order if axes[n] in "YX" or picture.pixels.shape[n] > 1]
    return order, "".join(axes[axis] for axis in kept)


def check(picture: Picture, path: Path) -> list[str]:
    axes = _layout(picture)[1]
    if picture.alpha is not None:
        raise UnfitError("its alpha")
    if "mrc" not in picture.metadata and axes[:-2] not in ("", "Z", "T", "Q", "TZ", "QZ"):
        raise UnfitError(f"the axes {picture.axes}")
    source = picture.metadata.get("mrc")
    lost = {
        Kept.SPACING: picture.spacing and picture.unit != "µm",
        "record of this run, as its ten labels are taken": source and len(source.labels) == _LABELS,
    }
    return [name for name, is_so in lost.items() if is_so]


def _labels(picture: Picture) -> list[str]:
    """There are ten at most, so the records get what is left, the newest first."""
    source = picture.metadata.get("mrc")
    old, new = source.labels if source else [], list[str]()
    for record in reversed(picture.records[len(picture.earlier_records) if source else 0 :]):
        if room := _LABELS - len(old + new):
            new[:0] = textwrap.wrap(record, _LABEL_WIDTH, break_on_hyphens=False, max_lines=room)
    return old + new


def write(picture: Picture, path: Path) -> None:
    (order, axes), source = _layout(picture), picture.metadata.get("mrc")
    pixels = np.asarray(picture.pixels).transpose(order)
    if source is None:
        pixels = pixels.squeeze(tuple(n for n in range(pixels.ndim - 2) if pixels.shape[n] == 1))
    # An extended header passes as bytes, so the file keeps their order.
    order_of_bytes: Any = source.header.mode.dtype.byteorder if source else "="
    dtype = np.dtype("u2" if pixels.dtype == "uint8" else pixels.dtype).newbyteorder(order_of_bytes)
    packing = "gzip" if path.suffix.lower() == ".gz" else None
    with mrcfile.new(path, compression=packing) as file, np.errstate(over="ignore"):
        file.set_data(np.ascontiguousarray(pixels, dtype))
        if source is not None:
            file.set_extended_header(source.extended)
            for name in _CARRIED:
                file.header[name] = source.header[name]
        else:
            if pixels.ndim == 3 and (axes[0] != "Z" or path.suffix.lower() == ".mrcs"):
                file.set_image_stack()
            spacing = picture.spacing if picture.unit == "µm" else {}
            file.voxel_size = tuple(_ANGSTROMS * spacing.get(axis, 0) for axis in "XYZ")
        labels = _labels(picture)
        file.header.label[:] = [text.encode("latin-1") for text in labels] + [b""] * (
            _LABELS - len(labels)
        )
        file.header.nlabl = len(labels)
