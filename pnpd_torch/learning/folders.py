"""The user's folders of sharp pictures, of blurred ones, and of pairs."""

import logging
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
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
from pnpd_torch.learning.patches import BlurredPicture, Pair
from pnpd_torch.learning.registration import Match, register
from pnpd_torch.priors.photons.noise_law import estimate_noise_law
from pnpd_torch.restore.psf import prepare_psf

T = TypeVar("T")

_log = logging.getLogger(__name__)

# torchvision's loader makes 8-bit RGB of everything, which loses nothing only for these.
_EIGHT_BIT = {".bmp", ".gif", ".jpeg", ".jpg", ".webp"}
_SUFFIXES = {".dng", ".fts", ".heic", ".npy"}  # besides those that Pillow knows
_UNREADABLE = (OSError, ValueError, ImportError, Image.DecompressionBombError)
# Pictures stay in memory up to this many bytes; the others are read again for each patch.
_MEMORY = 2**30
# Noise may carry a float picture past white, but not this far.
_BRIGHTEST = 2.0
# The noise is measured in a middle part of at most this width, which is enough and bounds the time.
_NOISE_WINDOW = 1024
# The noise's power at coarse scales over that at all, above which it is not white enough for SURE.
_MOST_CORRELATION = 1.5
# A volume's patch is twice as deep as the PSF, or has this many planes; memory grows with them.
_PLANES = 16


def _decode(path: Path, color: bool, volume: bool = False) -> Tensor:
    """(1 or 3, H, W) or (1, D, H, W) in float32, in the units in which `deblur` feeds a model."""
    if path.suffix.lower() in _EIGHT_BIT and not volume:
        planes = v2.functional.pil_to_tensor(ImageOps.exif_transpose(pil_loader(path))) / 255
    else:
        image = read_image(path)
        pixels, axis = np.asarray(image.pixels), image.channel_axis
        pixels = pixels[None] if axis is None else np.moveaxis(pixels, axis, 0)
        if volume and (image.axes not in ("ZYX", "QYX") or image.flat_stack):
            raise ValueError(
                f"the PSF is 3D, but its axes are {image.axes}; give volumes of one channel (ZYX)"
            )
        if not volume and (pixels.ndim != 3 or (len(pixels) > 1 and image.colour != "rgb")):
            raise ValueError("training takes single 2D pictures, grey or RGB; split it into those")
        white = np.iinfo(pixels.dtype).max if pixels.dtype.kind in "iu" else 1
        planes = torch.from_numpy(pixels.astype(np.float32, order="C")) / white
    if not planes.abs().max() <= _BRIGHTEST:
        raise ValueError("it holds NaN or values far above 1; scale floats so that white is 1")
    if volume:
        return planes
    return planes.expand(3, -1, -1) if color else v2.functional.rgb_to_grayscale(planes)


@dataclass(frozen=True)
class _File:
    """A picture that has been read once, so its shape is known and it can be read again."""

    path: Path
    color: bool
    shape: tuple[int, ...]
    pixels: Tensor | None

    def __call__(self) -> Tensor:
        if self.pixels is None:
            return _decode(self.path, self.color, volume=len(self.shape) == 3)
        return self.pixels


class _Reader:
    def __init__(self, color: bool, volume: bool = False) -> None:
        self.color, self.volume, self.room = color, volume, _MEMORY

    def __call__(self, path: Path) -> _File:
        pixels = _decode(path, self.color, self.volume)
        self.room -= pixels.nbytes
        return _File(path, self.color, pixels.shape[1:], pixels if self.room >= 0 else None)


def _files(folder: Path) -> list[Path]:
    if not folder.is_dir():
        raise FileNotFoundError(f"there is no folder {folder}")
    paths = (path.relative_to(folder) for path in folder.rglob("*") if not path.is_dir())
    return sorted(folder / p for p in paths if not any(part.startswith(".") for part in p.parts))


def picture_files(folder: Path) -> list[Path]:
    """The files that are meant as pictures, so that notes beside them draw no warning."""
    suffixes = _SUFFIXES | set(Image.registered_extensions())
    paths = [path for path in _files(folder) if path.suffix.lower() in suffixes]
    if not paths:
        raise ValueError(f"{folder} holds no pictures; put PNG, JPEG or TIFF files in it")
    return paths


def _skip(path: Path, reason: object) -> None:
    text = str(reason).removeprefix(f"{path}").lstrip(": ")
    warnings.warn(f"skipped {path}: {text}", stacklevel=2)


def read_pictures(folder: Path, color: bool, volume: bool = False) -> list[_File]:
    read, pictures = _Reader(color, volume), []
    for path in picture_files(folder):
        try:
            pictures.append(read(path))
        except _UNREADABLE as error:
            _skip(path, error)
    return pictures


def load_psf(source: str | os.PathLike[str] | Tensor, color: bool, volumes: bool = False) -> Tensor:
    """A PSF as (1, 1|3, h, w) with sum 1; or as (1, 1, d, h, w), if `volumes` are allowed."""
    values: object = source
    if isinstance(source, str | os.PathLike):
        found = read_psf(source)
        is_deep = volumes and len(found.values) not in (1, 3 if color else 1)
        has_channels = found.axes.startswith("C") or (found.axes == "QYX" and not is_deep)
        values = found.values[None] if has_channels else found.values
    psf = prepare_psf(values)
    if psf.ndim != 4:
        if not volumes:
            raise ValueError(
                "the PSF has three axes; training takes 2D pictures and PSFs, and volumes only "
                "if it trains on blurred ones alone (blurred)"
            )
        if color or psf.shape[1] != 1:
            raise ValueError("volumes train one channel; give its PSF alone, and leave out color")
        return torch.from_numpy(psf).float()
    if psf.shape[1] not in (1, 3 if color else 1):
        raise ValueError(f"the PSF has {psf.shape[1]} channels; give one, or three and set color")
    return torch.from_numpy(psf).float().expand(-1, 3 if color else 1, -1, -1)


def _by_name(folder: Path, paths: Sequence[Path]) -> dict[Path, Path]:
    named: dict[Path, Path] = {}
    for path in paths:
        if (first := named.setdefault(path.relative_to(folder).with_suffix(""), path)) != path:
            _skip(path, f"{first.name} has the same name")
    return named


def _fitting(found: Sequence[tuple[_File, Tensor]], patch_size: int, widths: int) -> list[int]:
    """Which pictures hold a patch, which in turn must be so many `widths` of their PSF.

    A blurred picture cannot be enlarged by mirroring, since that would mirror its PSF.
    """
    size = min(patch_size, max((min(file.shape[-2:]) for file, _ in found), default=0))
    fitting = []
    for index, (file, psf) in enumerate(found):
        if min(file.shape[-2:]) < size:
            _skip(file.path, f"it is smaller than a patch of {size} pixels; lower patch_size")
        elif widths * max(psf.shape[-2:]) > size:
            fix = "raise patch_size" if size == patch_size else "crop the PSF"
            _skip(file.path, f"its PSF is too wide for a patch of {size} pixels; {fix}")
        elif psf.ndim == 5 and widths * psf.shape[2] > file.shape[0]:
            most = file.shape[0] // widths
            _skip(file.path, f"its PSF is too deep; crop the PSF to {most} planes or fewer")
        else:
            fitting.append(index)
    return fitting


def _report(matches: Sequence[Match]) -> None:
    gains = torch.cat([match.gain for match in matches])
    _log.info(
        "registered %d pairs, which lay up to %.1f pixels apart; the blurred pictures have %.2f to "
        "%.2f times the contrast of the sharp ones",
        *(len(matches), max(np.hypot(*match.shift) for match in matches), *gains.aminmax()),
    )


def read_pairs(
    folder: Path, psf: Tensor | None, patch_size: int, color: bool, registered: bool = True
) -> list[Pair]:
    """The pairs under blurred/ and sharp/, matched by their names without the suffix."""
    for part in ("blurred", "sharp", "psf")[: 3 if psf is None else 2]:
        if not (folder / part).is_dir():
            raise FileNotFoundError(
                f"there is no folder {folder / part}; pairs need blurred/NAME and sharp/NAME, and "
                "either psf/NAME or one PSF for all (psf)"
            )
    blurred, sharp = (_by_name(folder / p, picture_files(folder / p)) for p in ("blurred", "sharp"))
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

    pairs, sides = [], [patch_size]
    for index in _fitting([(first, kernel) for first, _, kernel in found], patch_size, 1):
        first, second, kernel = found[index]
        try:
            match = register(first(), second(), kernel) if registered else None
        except ValueError as error:
            _skip(first.path, error)
            continue
        pairs.append((first, second, kernel, match))
        sides += [p.stop - p.start for p in match.overlap(first.shape)] if match else first.shape
    if matches := [match for *_, match in pairs if match]:
        _report(matches)
    return [Pair(one, other, kernel, min(sides), match) for one, other, kernel, match in pairs]


def _measured_noise(file: _File) -> Tensor:
    """As `BlurredPicture` takes it."""
    middle = v2.functional.center_crop(file(), [min(n, _NOISE_WINDOW) for n in file.shape[-2:]])
    if middle.ndim == 4:  # of a volume, planes from all depths that hold about as many pixels
        middle = middle[:, :: max(middle.numel() // _NOISE_WINDOW**2, 1)]
    laws = [estimate_noise_law(plane, plane == 1) for plane in middle]
    if max(law.correlation for law in laws) > _MOST_CORRELATION:
        raise ValueError(
            "its noise is not independent from pixel to pixel, so it would be taken for detail; "
            "give pictures as the detector took them, not compressed, resampled or denoised"
        )
    if not any(law.floor or law.gain for law in laws):
        raise ValueError("its noise cannot be measured; give it as one number (noise)")
    lines = [(law.floor**2 - law.gain * law.offset, law.gain) for law in laws]
    return torch.tensor(lines).T[..., None, None]


def read_blurred(
    folder: Path, psf: Tensor, patch_size: int, color: bool, noise: Tensor | None
) -> list[BlurredPicture]:
    """Pictures without sharp twins. Each one's `noise` is measured, unless it is given."""
    files, usable = read_pictures(folder, color, volume=psf.ndim == 5), []
    for index in _fitting([(file, psf) for file in files], patch_size, 2):
        file = files[index]
        try:
            usable.append((file, _measured_noise(file) if noise is None else noise))
        except ValueError as error:
            _skip(file.path, error)
    depth = None
    if psf.ndim == 5 and usable:
        depth = min(max(2 * psf.shape[2], _PLANES), *(file.shape[0] for file, _ in usable))
    return [
        BlurredPicture(file, psf, min(patch_size, *sides), own, tuple(map(slice, sides)), depth)
        for file, own in usable
        for sides in [file.shape[-2:]]
    ]


def split_blurred(
    pictures: Sequence[BlurredPicture], share: float, folder: object
) -> tuple[list[BlurredPicture], list[BlurredPicture]]:
    """Validation gets a strip of each picture, if each is two patches long; or else whole ones.

    SURE only needs noise that training has not seen. One whole picture of a few may be unlike the
    others, and would then choose the wrong epoch.
    """
    parts: tuple[list[BlurredPicture], list[BlurredPicture]] = [], []
    for number, picture in enumerate(pictures):
        sides = [each.stop for each in picture.window]
        axis, length = int(np.argmax(sides)), max(sides)
        if length < 2 * picture.size:
            return split(pictures, share, folder)
        strip = max(round(share * length), picture.size)
        # From each end in turn, lest all strips be sky or ground.
        ends = (slice(strip, None), slice(strip)), (slice(-strip), slice(-strip, None))
        for part, cut in zip(parts, ends[number % 2], strict=True):
            window = (*picture.window[:axis], cut, *picture.window[axis + 1 :])
            part.append(replace(picture, window=window))
    return parts if pictures else split(pictures, share, folder)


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
