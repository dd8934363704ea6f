"""The reader and the sample that napari.yaml lists."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

import pnpd_torch
from pnpd_torch.files import formats
from pnpd_torch.files.picture import Picture
from pnpd_torch.pictures.explaining import explain
from pnpd_torch.viewer.documents import Document, LayerData


def reader_for(path: str | list[str]) -> Callable[[str], list[LayerData]] | None:
    """napari passes a list for files that are to be stacked, which is left to other readers."""
    if not isinstance(path, str):
        return None
    is_ours = formats.is_store(Path(path)) or (Path(path).is_file() and formats.by_name(Path(path)))
    return _read if is_ours else None


def _read(path: str) -> list[LayerData]:
    try:
        return Document.open(Path(path)).layers()
    except ModuleNotFoundError as error:
        raise ValueError(explain(error)) from None


def blurred_cat() -> list[LayerData]:
    """scikit-image's `chelsea` (CC0), moved by 15 pixels at 30 degrees."""
    from scipy.ndimage import convolve
    from skimage import data

    psf = pnpd_torch.motion_psf(15, 30).numpy()
    blurred = convolve(data.chelsea().astype(np.float32), psf[..., None])[8:-8, 8:-8]
    blurred += np.random.default_rng(0).normal(0, 1.3, blurred.shape)
    pixels = blurred.round().clip(0, 255).astype(np.uint8)
    return Document(Picture(pixels, "YXC", "rgb"), "cat").layers()
