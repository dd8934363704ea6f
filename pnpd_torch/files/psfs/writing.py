"""Writing a PSF so that `read_psf` and other programs get it back with its pixel size."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from pnpd_torch.files import formats
from pnpd_torch.files.images import check_output, write_image
from pnpd_torch.files.picture import Picture
from pnpd_torch.files.psfs.grids import mosaic
from pnpd_torch.files.psfs.psf import Psf


def check_psf_output(path: Path, *, force: bool) -> formats.Format:
    if (kind := formats.by_name(path)) and kind.has_eight_bits:
        raise ValueError(
            f"{path}: {kind.name} would spoil a PSF; write a .tif, .fits, .npy or .png file"
        )
    return check_output(path, force=force)


def write_psf(psf: Psf, path: Path, record: str, *, force: bool) -> None:
    """As float32, or in a PNG as 16 bits with the peak at white. A field becomes a mosaic."""
    if psf.grid is not None:
        record += psf.grid.note
        psf = replace(psf, values=mosaic(psf.values, len(psf.grid.nodes)), grid=None)
    values = psf.values.astype(np.float32)
    if check_psf_output(path, force=force) is formats.PNG:
        values = np.rint(psf.values * (65535 / psf.values.max())).astype(np.uint16)
    picture = Picture(values, psf.axes, record=record)
    steps = {axis: step for axis, step in psf.sampling.steps.items() if axis in psf.axes}
    if psf.sampling.unit == "arcsec":
        picture = replace(picture, arcseconds=steps)
    else:
        picture = replace(picture, spacing=steps, unit=psf.sampling.unit)
    write_image(picture, path, force=force)
