"""The image formats: how each is recognised, and what it can hold.

A format's module has `read(path, max_bytes)` and, unless it is only read, `write(picture, path)`.
If a file may hold `several` images, `read` also takes a `Selection`, and both deal in lists. Where
this table cannot tell what fits, the module's `check` takes the arguments of `write`: it raises
`UnfitError`, or names the metadata that is left out.
"""

import re
import zlib
from contextlib import suppress
from dataclasses import dataclass
from enum import StrEnum
from importlib import import_module
from pathlib import Path
from types import ModuleType

from pnpd_torch.files.formats.directories import holds_raw_data

_INTEGERS = tuple(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))
_REALS = (*_INTEGERS, "float16", "float32", "float64")
_START = 1024  # bytes that tell the format


class Kept(StrEnum):
    """What some formats keep, in the words of the warning where others do not."""

    ALPHA = "alpha"
    PROFILE = "ICC profile"
    COLOURS = "mark of its wide-gamut or HDR colours"
    DPI = "resolution"
    EXIF = "EXIF data"
    XMP = "XMP data"
    IPTC = "IPTC data"
    MASK = "mask"
    SPACING = "pixel size"
    ORIGIN = "stage position"
    TIME_STEP = "time step"
    CHANNELS = "channel names"
    OPTICS = "microscope's settings"


class UnfitError(Exception):
    def __init__(self, what: str, remedy: str = "write a .tif file", holder: str = "") -> None:
        super().__init__(what)
        self.remedy, self.holder = remedy, holder


@dataclass(frozen=True)
class Format:
    name: str
    module: str
    suffixes: tuple[str, ...]
    signature: bytes | None = None  # a regular expression
    dtypes: tuple[str, ...] | None = None  # None for all
    keeps: tuple[Kept, ...] = ()
    longest_side: int | None = None  # of a format that holds one flat picture
    several: bool = False
    written_as: str | None = None  # the suffix that it gets in a folder, if it is only read

    @property
    def has_eight_bits(self) -> bool:
        return self.dtypes == ("uint8",)

    def load(self) -> ModuleType:
        return import_module(f"{__name__}.{self.module}")


_PHOTO = (Kept.PROFILE, Kept.EXIF, Kept.XMP, Kept.IPTC)
_WEB = (*_PHOTO, Kept.ALPHA)
_CODED = (*_WEB, Kept.COLOURS)
_GEOMETRY = (Kept.SPACING, Kept.ORIGIN, Kept.TIME_STEP, Kept.CHANNELS)

PNG = Format(
    "PNG", "png", (".png",), rb"\x89PNG", ("uint8", "uint16"), (*_CODED, Kept.DPI), 1_000_000
)
JPEG = Format(
    "JPEG",
    "jpeg",
    (".jpg", ".jpeg", ".jpe", ".jfif"),
    rb"\xff\xd8\xff",
    ("uint8",),
    (*_PHOTO, Kept.DPI),
    65500,
)
WEBP = Format("WebP", "webp", (".webp",), rb"RIFF....WEBP", ("uint8",), _WEB, 16383)
AVIF = Format("AVIF", "avif", (".avif",), rb"....ftyp(....){0,8}avi[fs]", ("uint8",), _CODED, 16384)
BMP = Format("BMP", "bmp", (".bmp",), rb"BM.{12}[\x0c-\x7c]\0\0\0", ("uint8",), (Kept.DPI,), 32767)
TIFF = Format(
    "TIFF",
    "tiff",
    (".tif", ".tiff", ".btf", ".tf2", ".tf8"),
    rb"II[*+]\0|MM\0[*+]",
    _REALS,
    tuple(each for each in Kept if each is not Kept.COLOURS),
    several=True,
)
NPY = Format("NPY", "npy", (".npy",), rb"\x93NUMPY")
FITS = Format(
    "FITS",
    "fits",
    tuple(name + packing for packing in ("", ".gz", ".fz") for name in (".fits", ".fit", ".fts")),
    rb"SIMPLE  =",
    (*_INTEGERS, "float32", "float64"),
    (Kept.SPACING, Kept.CHANNELS, Kept.MASK),
    several=True,
)
MRC = Format(
    "MRC",
    "mrc",
    (".mrc", ".mrcs", ".map", ".mrc.gz", ".map.gz"),
    rb".{208}MAP[ \0][\x44\x11]",
    ("int8", "uint8", "int16", "uint16", "float16", "float32"),
    (Kept.SPACING,),
)
ZARR = Format("Zarr", "stores", (".zarr",), None, _REALS, (*_GEOMETRY, Kept.OPTICS), several=True)
HEIC = Format(
    "HEIC",
    "heif",
    (".heic", ".heif", ".hif"),
    rb"....ftyp(hei[cxms]|hev[cx]|mif1|msf1)",
    several=True,
    written_as=".png",
)
_CAMERAS = (
    "dng 3fr arw cr2 cr3 crw dcr erf iiq kdc mef mos mrw nef nrw orf pef raf rw2 rwl sr2 srf srw"
)
RAW = Format(
    "camera RAW",
    "raw",
    tuple(f".{name}" for name in _CAMERAS.split()),
    rb"II\*\0....CR|IIR[OS]|MMOR|IIU\0|FUJIFILMCCD|....ftypcrx |II....HEAPCCDR|\0MRM",
    written_as=".tif",
)
ND2 = Format("ND2", "nikon", (".nd2",), rb"\xda\xce\xbe\x0a", several=True, written_as=".ome.tif")
LIF = Format(
    "LIF", "leica", (".lif",), rb"p\0\0\0....\*....<\0L", several=True, written_as=".ome.tif"
)
CZI = Format("CZI", "zeiss", (".czi",), rb"ZISRAWFILE", several=True, written_as=".ome.tif")
DV = Format(
    "DeltaVision",
    "deltavision",
    (".dv", ".r3d"),
    rb".{12}([\0-\7]\0\0\0.{80}\xa0\xc0|\0\0\0[\0-\7].{80}\xc0\xa0)",  # a type, and the mark
    written_as=".ome.tif",
)
# Some signatures are special cases of later ones.
_FORMATS = (PNG, JPEG, WEBP, AVIF, BMP, HEIC, RAW, TIFF, NPY, FITS, ZARR, ND2, LIF, CZI, MRC, DV)

# A sound file of another format must not be called damaged because its name lies.
_FOREIGN = {
    "GIF": rb"GIF8[79]a",
    "JPEG 2000": rb"....jP  |\xff\x4f\xff\x51",
    "JPEG XL": rb"....JXL |\xff\x0a",
    "OpenEXR": rb"v/1\x01",
    "Photoshop": rb"8BPS",
    "PDF": rb"%PDF",
    "HDF5": rb"\x89HDF",
    "DICOM": rb".{128}DICM",
    "Netpbm": rb"P[1-7fF]\s",
    "ZIP": rb"PK\x03\x04",
    "video": rb"....ftyp(isom|mp4|qt  )",
    "web page or SVG": rb"(?i)\s*<(!doctype|html|svg|\?xml)",
}

NAMES = ", ".join(each.name for each in _FORMATS)
SUFFIXES = ", ".join(each.suffixes[0] for each in _FORMATS if not each.written_as)


def is_store(path: Path) -> bool:
    """Whether this folder is a Zarr array or group."""
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def is_special(path: Path) -> bool:
    """Whether it is a pipe, a socket or a device, to open which may wait for ever."""
    return path.exists() and not (path.is_file() or path.is_dir())


def is_named_ome(path: Path) -> bool:
    return ".ome." in path.name.lower()


def by_name(path: Path) -> Format | None:
    return next((each for each in _FORMATS if path.name.lower().endswith(each.suffixes)), None)


def _by_signature(start: bytes, kinds: tuple[Format, ...]) -> Format | None:
    return next((k for k in kinds if k.signature and re.match(k.signature, start, re.DOTALL)), None)


def by_content(path: Path) -> Format | None:
    """Names lie, so the first bytes decide. A damaged file falls back on its name."""
    if is_store(path):
        return ZARR
    if is_special(path):
        raise ValueError(f"{path} is a device or a pipe; save the picture as an ordinary file")
    with path.open("rb") as file:
        start = file.read(_START)
        if not start:
            raise ValueError(f"{path} is empty (0 bytes); copy or save it again")
        with suppress(zlib.error):
            unpacked = zlib.decompressobj(wbits=31).decompress(start, _START)
            if kind := _by_signature(unpacked, (FITS, MRC)):
                return kind
        kind = _by_signature(start, _FORMATS)
        # Most raw files are TIFFs whose first image is a thumbnail.
        if kind is TIFF and (by_name(path) is RAW or holds_raw_data(file)):
            return RAW
    if kind is None and (kind := by_name(path)):
        for name in (n for n, mark in _FOREIGN.items() if re.match(mark, start, re.DOTALL)):
            raise ValueError(f"{path} is a {name} file in spite of its name; convert it to TIFF")
    return kind
