"""A picture of a PSF, or of each PSF of a field where its node lies."""

import math
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pnpd_torch.files.images import write_image
from pnpd_torch.files.picture import Picture
from pnpd_torch.files.psfs.grids import mosaic
from pnpd_torch.files.psfs.psf import Psf

_SIDE, _LINE = 640, 70  # in pixels at least, and the grey of the lines between the nodes


def _views(psfs: NDArray, dimensions: int) -> NDArray:
    """(rows, columns, h, w). Where it varies with depth, a volume is seen from the side."""
    if dimensions == 2:
        return psfs
    if len(psfs) == 1 and psfs.shape[1:3] != (1, 1):
        return psfs[0].max(axis=2)
    return psfs[:, psfs.shape[1] // 2].max(axis=3)


def write_psf_figure(psf: Psf, path: Path, record: str, *, force: bool) -> None:
    """Each PSF has its peak at white, and the square root shows its faint parts."""
    dimensions, sheets = len(psf.spatial_axes), []
    for channel in psf.channels:
        views = _views(channel if psf.grid else channel[(None,) * dimensions], dimensions)
        levels = 255 * np.sqrt(views.clip(min=0) / views.max(axis=(2, 3), keepdims=True))
        zoom = math.ceil(_SIDE / max(mosaic(views, 2).shape))
        levels = levels.round().astype(np.uint8).repeat(zoom, axis=2).repeat(zoom, axis=3)
        framed = np.pad(levels, [(0, 0), (0, 0), (1, 1), (1, 1)], constant_values=_LINE)
        sheets.append(mosaic(framed, 2))
    write_image(Picture(np.hstack(sheets), "YX", record=record), path, force=force)
