"""The image formats: how each is recognised, and what it can hold."""

import math
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType

from pnpd_torch.files.picture import COLOUR_CHANNELS, Picture

_INTEGERS = tuple(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))


@dataclass(frozen=True)
class Format:
    name: str
    module: str  # has read(path, max_bytes) and write(picture, path)
    suffixes: tuple[str, ...]
    signatures: tuple[bytes, ...] = ()
    dtypes: tuple[str, ...] | None = None  # None for all
    keeps: tuple[str, ...] = ()  # of what `dropped` names

    def load(self) -> ModuleType:
        return import_module(f"{__name__}.{self.module}")


_PROFILE, _DPI, _EXIF, _SPACING = "ICC profile", "resolution", "EXIF data", "pixel size"
_HEADER = "FITS header"

PNG = Format("PNG", "png", (".png",), (b"\x89PNG",), ("uint8", "uint16"), (_PROFILE, _DPI, _EXIF))
JPEG = Format(
    "JPEG", "jpeg", (".jpg", ".jpeg"), (b"\xff\xd8\xff",), ("uint8",), (_PROFILE, _DPI, _EXIF)
)
TIFF = Format(
    "TIFF",
    "tiff",
    (".tif", ".tiff"),
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    keeps=(_PROFILE, _DPI, _SPACING),
)
NPY = Format("NPY", "npy", (".npy",), (b"\x93NUMPY",))
FITS = Format(
    "FITS",
    "fits",
    (".fits", ".fit", ".fts", ".fits.gz"),
    (b"SIMPLE  =",),
    (*_INTEGERS, "float32", "float64"),
    (_HEADER,),
)
ZARR = Format("Zarr", "stores", (".zarr",), keeps=(_SPACING,))
_FORMATS = (PNG, JPEG, TIFF, NPY, FITS, ZARR)

SUFFIXES = ", ".join(each.suffixes[0] for each in _FORMATS)


def is_store(path: Path) -> bool:
    """Whether this folder is a Zarr array or group."""
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def by_name(path: Path) -> Format | None:
    return next((each for each in _FORMATS if path.name.lower().endswith(each.suffixes)), None)


def by_content(path: Path) -> Format | None:
    """Names lie, so the first bytes decide. A damaged file falls back on its name."""
    if is_store(path):
        return ZARR
    with path.open("rb") as file:
        start = file.read(16)
    if not start:
        raise ValueError(f"{path} is empty (0 bytes); copy or save it again")
    return next((each for each in _FORMATS if start.startswith(each.signatures)), by_name(path))


def obstacle(kind: Format, picture: Picture) -> str | None:
    """What the format cannot hold of the picture's data."""
    shape = picture.pixels.shape
    if kind.dtypes is not None and picture.pixels.dtype.name not in kind.dtypes:
        return f"{picture.pixels.dtype.name} values"
    if kind not in (PNG, JPEG):
        return None
    sides = [shape[picture.axes.index(name)] for name in "YX"]
    planes = math.prod(shape) // math.prod(sides)
    if planes != COLOUR_CHANNELS[picture.colour]:
        return f"{planes} planes (axes {picture.axes})"
    if kind is PNG and picture.colour == "cmyk":
        return "CMYK"
    if picture.alpha is not None and (kind is JPEG or picture.alpha.shape[-1] > 1):
        return "its alpha"
    if max(sides) > (65500 if kind is JPEG else 1_000_000):
        return f"a side of {max(sides)} pixels"
    return None


def dropped(kind: Format, picture: Picture) -> list[str]:
    """The picture's metadata that is not written in this format."""
    present = {
        _PROFILE: picture.icc,
        _DPI: picture.dpi,
        _EXIF: picture.exif,
        _SPACING: picture.spacing,
        _HEADER: "fits" in picture.metadata,
    }
    unkept = [name for name, value in present.items() if value and name not in kind.keeps]
    return [*unkept, *picture.unread]
