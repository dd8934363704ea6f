"""The paper's three test problems, from its data files or from stand-ins."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io
import skimage.data
import torch
from PIL import Image
from torch import Tensor

from pnpd_torch.operators.blur import blur
from pnpd_torch.operators.psfs import motion_psf

_FILES = ("cameraman.tif", "peppers.tiff", "kernel.mat")
_FILE_SIZE = 512
_SOURCE = "take it from github.com/Giuseppe499/PNPD"


class Example(NamedTuple):
    """A problem in float64. `noise` is ‖η‖/‖Au‖."""

    sharp: Tensor
    psf: Tensor
    observed: Tensor
    noise: float


def build_examples(data: Path | None, seed: int = 0, size: int = 256) -> dict[int, Example]:
    """Examples 1, 2 and 3.

    Args:
        data: a folder with the paper's three files anywhere under it, or None for stand-ins.
        seed: of the noise. The authors' program gives the same problems with 0.
        size: the width of the images: the paper's 256, or 32, 64, 128 or 512.
    """
    if size not in (32, 64, 128, 256, 512):
        raise ValueError(f"size must be a power of two from 32 to 512, not {size}")
    first, second, motion = _stand_ins() if data is None else _originals(data)
    stride = _FILE_SIZE // size
    cameraman, peppers = (
        torch.from_numpy(np.asarray(picture.convert("L"))[::stride, ::stride] / 255)
        for picture in (first, second)
    )
    gaussian = _off_centre_gaussian(size)
    return {
        1: _observe(cameraman, gaussian, 0.01, seed),
        2: _observe(cameraman, gaussian, 0.02, seed),
        3: _observe(peppers, motion, 0.005, seed),
    }


def _off_centre_gaussian(size: int) -> Tensor:
    """σ = 2 on the authors' grid, which has no point at 0: the peak lies between pixels."""
    grid = torch.linspace(-size / 2, size / 2, size, dtype=torch.float64)
    profile = torch.softmax(-((grid / 2) ** 2) / 2, dim=0)
    return torch.outer(profile, profile)


def _observe(sharp: Tensor, psf: Tensor, level: float, seed: int) -> Example:
    blurred = blur(sharp, psf)
    noise = torch.from_numpy(np.random.default_rng(seed).normal(size=tuple(sharp.shape)))
    noise *= level * blurred.norm() / noise.norm()
    return Example(sharp, psf, (blurred + noise).clamp(0, 1), level)


def _stand_ins() -> tuple[Image.Image, Image.Image, Tensor]:
    motion = motion_psf(torch.tensor(15.0, dtype=torch.float64), angle=30.0)
    return Image.fromarray(skimage.data.camera()), Image.fromarray(skimage.data.astronaut()), motion


def _originals(folder: Path) -> tuple[Image.Image, Image.Image, Tensor]:
    cameraman, peppers, kernel = _find_files(folder)
    return _read_picture(cameraman), _read_picture(peppers), _read_kernel(kernel)


def _find_files(folder: Path) -> list[Path]:
    if not folder.is_dir():
        raise ValueError(f"{folder} is not a folder; give one that holds {', '.join(_FILES)}")
    found = {name: sorted(p for p in folder.rglob(name) if p.is_file()) for name in _FILES}
    if missing := [name for name, paths in found.items() if not paths]:
        raise ValueError(
            f"found no {', '.join(missing)} under {folder}; "
            "give a clone of github.com/Giuseppe499/PNPD, or leave out --data to use stand-ins"
        )
    for first, *others in found.values():
        for other in others:
            if other.read_bytes() != first.read_bytes():
                raise ValueError(f"{first} and {other} differ; give a folder with only one of them")
    return [paths[0] for paths in found.values()]


def _read_picture(path: Path) -> Image.Image:
    try:
        with Image.open(path) as opened:
            picture = opened.copy()
    except (OSError, ValueError) as error:
        raise ValueError(f"{path} cannot be read as a picture ({error}); {_SOURCE}") from error
    # Pillow would clip deeper samples to 255 on the way to grey.
    if picture.size != (_FILE_SIZE, _FILE_SIZE) or picture.mode.startswith(("I", "F")):
        raise ValueError(
            f"{path} is {picture.width}×{picture.height} in mode {picture.mode}, and the paper's "
            f"is {_FILE_SIZE}×{_FILE_SIZE} with 8 bits; {_SOURCE}"
        )
    return picture


def _read_kernel(path: Path) -> Tensor:
    try:
        kernel = np.array(scipy.io.loadmat(path)["motion8"], dtype=np.float64, order="C")
    except Exception as error:  # SciPy fails on a damaged file in many ways
        raise ValueError(f"{path} is not a MATLAB file that has 'motion8'; {_SOURCE}") from error
    if kernel.ndim != 2 or not abs(kernel.sum() - 1) < 1e-3:
        raise ValueError(f"'motion8' in {path} is not a 2D PSF of sum 1; {_SOURCE}")
    return torch.from_numpy(kernel)
