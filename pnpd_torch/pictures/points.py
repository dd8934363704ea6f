"""Measuring the PSF on the stars or beads of a picture with named axes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

import pnpd_torch
from pnpd_torch.files.picture import Picture
from pnpd_torch.files.psfs.psf import Psf
from pnpd_torch.files.sampling import Sampling
from pnpd_torch.operators.nodes import even_positions
from pnpd_torch.pictures import gaps
from pnpd_torch.pictures.generating import Size, fields_in_channels


def _channels(picture: Picture) -> NDArray:
    """(channels, *spatial). An axis without a name is taken for the depth."""
    pixels, names = np.asarray(picture.pixels), picture.axes.replace("S", "C").replace("Q", "Z")
    if picture.no_data is not None:
        pixels = np.where(gaps.blanks(picture), np.nan, pixels)
    if picture.mask is not None:
        pixels = np.where(picture.mask, np.nan, pixels)
    single = tuple(n for n, size in enumerate(pixels.shape) if size == 1 and names[n] not in "YX")
    long = "".join(name for n, name in enumerate(names) if n not in single)
    if "T" in long or len(set(long)) < len(long):
        raise ValueError(
            f"its axes are {picture.axes}, of shape {pixels.shape}; give one picture or stack, "
            "or name the axes with --axes, such as ZYX or CZYX"
        )
    pixels = pixels.squeeze(single).transpose([long.index(name) for name in "CZYX" if name in long])
    pixels = pixels if "C" in long else pixels[None]
    return pixels[:1] if (pixels == pixels[0]).all() else pixels


def measured_psf(picture: Picture, size: Size, report: Callable[[str], None], field: bool) -> Psf:
    channels, psfs = _channels(picture), []
    for index, channel in enumerate(channels):
        label, lines = f"channel {index}: " * (len(channels) > 1), list[str]()
        try:
            psfs.append(pnpd_torch.psf_from_points(channel, size, report=lines.append, field=field))
        except ValueError as error:
            raise ValueError(f"{label}{error}") from None
        report(label + lines[0])
    psf = fields_in_channels(psfs, Sampling())
    if psf.grid is None:
        return psf
    positions = even_positions(psf.grid.nodes, channels.shape[1:])
    return replace(psf, grid=psf.grid._replace(positions=positions))
