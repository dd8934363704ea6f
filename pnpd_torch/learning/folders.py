"""The user's folders of pictures and of pairs."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor
from torchvision.datasets.folder import pil_loader
from torchvision.transforms import v2

from pnpd_torch.files.images import read_image
from pnpd_torch.files.psfs.reading import read_psf
from pnpd_torch.learning.patches import Pair, Picture
from pnpd_torch.restore.psf import prepare_psf

T = TypeVar("T")

# torchvision's loader makes 8-bit RGB of everything, which loses nothing only for these.
_EIGHT_BIT = {".bmp", ".gif", ".jpeg", ".jpg", ".webp"}
_SUFFIXES = {".dng", ".fts", ".heic", ".npy"}  # besides those that Pillow knows
_UNREADABLE = (OSError, ValueError, ImportError, Image.DecompressionBombError)
# Pictures stay in memory up to this many bytes; the others are read again for each patch.
_MEMORY = 2**30
# Noise may carry a float picture past white, but not this far.
_BRIGHTEST = 2.0


def _decode(path: Path, color: bool) -> Tensor:
    """(1 or 3, H, W) in float32, in the units in which `deblur` hands a picture to a model."""
    if path.suffix.lower() in _EIGHT_BIT:
        planes = v2.functional.pil_to_tensor(ImageOps.exif_transpose(pil_loader(path))) / 255
    else:
        image = read_image(path)
        pixels, axis = np.asarray(image.pixels), image.channel_axis
        pixels = pixels[None] if axis is None else np.moveaxis(pixels, axis, 0)
        if pixels.ndim != 3 or (len(pixels) > 1 and image.colour != "rgb"):
            raise ValueError("training takes single 2D pictures, grey or RGB; split it into those")
        white = np.iinfo(pixels.dtype).max if pixels.dtype.kind in "iu" else 1
        planes = torch.from_numpy(pixels.astype(np.float32, order="C")) / white
    if not planes.abs().max() <= _BRIGHTEST:
        raise ValueError("it holds NaN or values far above 1; scale floats so that white is 1")
    return planes.expand(3, -1, -1) if color else v2.functional.rgb_to_grayscale(planes)


@dataclass(frozen=True)
class _File:
    """A picture that has been read once, so its shape is known and it can be read again."""

    path: Path
    color: bool
    shape: tuple[int, ...]
    pixels: Tensor | None

    def __call__(self) -> Tensor:
        return _decode(self.path, self.color) if self.pixels is None else self.pixels


class _Reader:
    def __init__(self, color: bool) -> None:
        self.color, self.room = color, _MEMORY

    def __call__(self, path: Path) -> _File:
        pixels = _decode(path, self.color)
        self.room -= pixels.nbytes
        return _File(path, self.color, pixels.shape[1:], pixels if self.room >= 0 else None)


def _files(folder: Path) -> list[Path]:
    if not folder.is_dir():
        raise FileNotFoundError(f"there is no folder {folder}")
    paths = (path.relative_to(folder) for path in folder.rglob("*") if not path.is_dir())
    return sorted(folder / p for p in paths if not any(part.startswith(".") for part in p.parts))


def _pictures(folder: Path) -> list[Path]:
    """The files that are meant as pictures, so that notes beside them draw no warning."""
    suffixes = _SUFFIXES | set(Image.registered_extensions())
    paths = [path for path in _files(folder) if path.suffix.lower() in suffixes]
    if not paths:
        raise ValueError(f"{folder} holds no pictures; put PNG, JPEG or TIFF files in it")
    return paths


def _skip(path: Path, reason: object) -> None:
    text = str(reason).removeprefix(f"{path}").lstrip(": ")
    warnings.warn(f"skipped {path}: {text}", stacklevel=2)


def read_pictures(folder: Path, color: bool) -> list[Picture]:
    read, pictures = _Reader(color), list[Picture]()
    for path in _pictures(folder):
        try:
            pictures.append(read(path))
        except _UNREADABLE as error:
            _skip(path, error)
    return pictures


def load_psf(source: str | os.PathLike[str] | Tensor, color: bool) -> Tensor:
    """A PSF as (1, 1|3, h, w) with sum 1."""
    values: object = source
    if isinstance(source, str | os.PathLike):
        found = read_psf(source)
        values = found.values[None] if found.axes in ("CYX", "QYX") else found.values
    psf = prepare_psf(values)
    if psf.ndim != 4:
        raise ValueError("the PSF has three axes; training takes 2D pictures and PSFs")
    if psf.shape[1] not in (1, 3 if color else 1):
        raise ValueError(f"the PSF has {psf.shape[1]} channels; give one, or three and set color")
    return torch.from_numpy(psf).float().expand(-1, 3 if color else 1, -1, -1)


def _by_name(folder: Path, paths: Sequence[Path]) -> dict[Path, Path]:
    named: dict[Path, Path] = {}
    for path in paths:
        if (first := named.setdefault(path.relative_to(folder).with_suffix(""), path)) != path:
            _skip(path, f"{first.name} has the same name")
    return named


def read_pairs(folder: Path, psf: Tensor | None, patch_size: int, color: bool) -> list[Pair]:
    """The pairs under blurred/ and sharp/, matched by their names without the suffix."""
    for part in ("blurred", "sharp", "psf")[: 3 if psf is None else 2]:
        if not (folder / part).is_dir():
            raise FileNotFoundError(
                f"there is no folder {folder / part}; pairs need blurred/NAME and sharp/NAME, and "
                "either psf/NAME or one PSF for all (psf)"
            )
    blurred, sharp = (_by_name(folder / p, _pictures(folder / p)) for p in ("blurred", "sharp"))
    psfs = _by_name(folder / "psf", _files(folder / "psf")) if psf is None else {}
    read, found = _Reader(color), []
    for name, path in (sharp | blurred).items():
        try:
            if name not in blurred or name not in sharp or (psf is None and name not in psfs):
                raise ValueError("its blurred picture, sharp picture or PSF is missing")
            twins = read(blurred[name]), read(sharp[name])
            if twins[0].shape != twins[1].shape:
                raise ValueError("it differs in size from the sharp picture")
            found.append((*twins, load_psf(psfs[name], color) if psf is None else psf))
        except _UNREADABLE as error:
            _skip(path, error)

    # A pair cannot be enlarged by mirroring, since that would mirror its PSF.
    size = min(patch_size, max((min(first.shape) for first, _, _ in found), default=0))
    pairs = []
    for first, second, kernel in found:
        if min(first.shape) < size:
            _skip(first.path, f"it is smaller than a patch of {size} pixels; lower patch_size")
        elif max(kernel.shape[2:]) > size:
            _skip(first.path, f"its PSF is wider than a patch of {size} pixels; raise patch_size")
        else:
            pairs.append(Pair(first, second, kernel, size))
    return pairs


def split(items: Sequence[T], share: float, folder: object) -> tuple[list[T], list[T]]:
    """For training and for validation, the same in every run and every process."""
    if len(items) < 2:
        raise ValueError(
            f"{folder} holds {len(items) or 'no'} usable picture; give at least two, "
            "since validation needs one that training does not see"
        )
    shuffled = [items[index] for index in np.random.RandomState(0).permutation(len(items))]
    kept = max(round(share * len(items)), 1)
    return shuffled[kept:], shuffled[:kept]
