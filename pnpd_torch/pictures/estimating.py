"""Estimating the PSFs of a picture with named axes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

import pnpd_torch
from pnpd_torch.files.picture import Picture
from pnpd_torch.files.psfs.grids import mosaic
from pnpd_torch.files.psfs.psf import Psf
from pnpd_torch.files.sampling import Sampling
from pnpd_torch.operators.nodes import even_positions
from pnpd_torch.pictures import forms, gaps
from pnpd_torch.pictures.generating import Size, fields_in_channels

if TYPE_CHECKING:
    from pnpd_torch.blind.verdict import Estimate

_MEASURE = (
    "measure its PSF with `pnpd psf BEADS --points -o PSF` or compute it with "
    "`pnpd psf widefield --like IN -o PSF`, and give that to --psf"
)


def _long_axes(picture: Picture) -> str:
    sizes = zip(picture.axes, picture.pixels.shape, strict=True)
    return "".join(name for name, size in sizes if size > 1)


def refuse_volume(picture: Picture) -> None:
    """An axis without a name may be a depth too."""
    if "Z" in _long_axes(picture):
        raise ValueError(f"a volume's blur cannot be estimated from the volume itself; {_MEASURE}")
    if "Q" in _long_axes(picture):
        raise ValueError(
            f"its shape is {picture.pixels.shape}, and no PSF is given. If it is a stack of "
            f"pictures, say so with --axes {picture.axes.replace('Q', 'T', 1).replace('Q', 'C')}. "
            f"If it is a volume, {_MEASURE}"
        )


def _estimate(picture: Picture, plane: dict[int, int], **options: Any) -> "Estimate":
    """Of the plane with these indices along the axes other than rows, columns and colours."""
    from pnpd_torch.restore.estimating import estimate_blur

    index = tuple(plane.get(axis, slice(None)) for axis in range(picture.pixels.ndim))
    names = [name for axis, name in enumerate(picture.axes) if axis not in plane]
    order = sorted(range(len(names)), key=lambda axis: "YX".find(names[axis]))
    pixels = picture.pixels[index].transpose(order)
    hidden = gaps.transparent(picture)
    if picture.no_data is not None or hidden is not None:
        hidden = gaps.blanks(picture) | (False if hidden is None else hidden)
        pixels = np.ma.masked_array(np.asarray(pixels), np.asarray(hidden[index]).transpose(order))
    return estimate_blur(pixels, 0 if len(names) > 2 else None, **options)


def middle_plane(picture: Picture) -> dict[int, int]:
    """Of the channels, it has the middle one of those that are restored."""
    colours = picture.channel_axis if picture.colour else None
    restored = [n for n in range(picture.length("C")) if n not in picture.passing]
    sizes = enumerate(zip(picture.axes, picture.pixels.shape, strict=True))
    return {
        axis: restored[len(restored) // 2] if name == "C" else size // 2
        for axis, (name, size) in sizes
        if name not in "YX" and axis != colours
    }


def overview(found: "Estimate") -> NDArray:
    """A picture of its PSF, or of a field's PSFs in the corners, at the sides and in the centre."""
    if found.field is None:
        return found.psf.numpy()
    psfs = found.field.psfs.numpy()
    psfs = psfs.mean(axis=0) if psfs.ndim == 5 else psfs
    psfs = psfs[:: len(psfs) // 2, :: psfs.shape[1] // 2]
    return mosaic(psfs / psfs.max(axis=(2, 3), keepdims=True), 2)


def _by_colour(field: "pnpd_torch.PSFField") -> list["pnpd_torch.PSFField"]:
    return [field] if field.psfs.ndim == 4 else [pnpd_torch.PSFField(each) for each in field.psfs]


def _placed(psfs: Sequence["NDArray | pnpd_torch.PSFField"], picture: Picture) -> Psf:
    """A field keeps the places of its nodes in this picture."""
    psf = fields_in_channels(psfs, Sampling())
    if psf.grid is None:
        return psf
    positions = even_positions(psf.grid.nodes, (picture.length("Y"), picture.length("X")))
    return replace(psf, grid=psf.grid._replace(positions=positions))


def psfs_of_channels(
    picture: Picture, size: Size, report: Callable[[str], None], **steering: Any
) -> tuple[Psf, list["Estimate"]]:
    """Colours share one PSF, unless a lens gives them fringes. Other channels get their own."""
    from pnpd_torch.restore.estimating import psf_of

    if isinstance(size, tuple):
        raise ValueError("an estimated PSF is square; give --size one number")
    plane, channel = middle_plane(picture), picture.channel_axis
    if any(picture.pixels.shape[axis] > 1 for axis in plane if axis != channel):
        raise ValueError(
            f"its axes are {picture.axes}, of shape {picture.pixels.shape}, but a PSF is estimated "
            "from one 2D picture; add --points if it shows stars or beads, or give in its place "
            f"one of {forms.FORMS}"
        )
    if channel not in plane:
        found = _estimate(picture, plane, size=size, **steering)
        psf = psf_of(found, size, report)
        return _placed([psf] if isinstance(psf, np.ndarray) else _by_colour(psf), picture), [found]
    psfs, estimates = [], []
    for index in range(picture.pixels.shape[channel]):
        estimates.append(_estimate(picture, plane | {channel: index}, size=size, **steering))
        psfs.append(psf_of(estimates[-1], size, None))
        report(f"channel {index}: {estimates[-1].summary}")
    return _placed(psfs, picture), estimates
