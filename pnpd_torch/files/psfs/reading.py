"""Reading a PSF from a picture, a MAT or NPZ file, or a text table."""

import os
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import pnpd_torch
from pnpd_torch.files import formats
from pnpd_torch.files.damage import naming_damage
from pnpd_torch.files.formats.npy import read_array
from pnpd_torch.files.formats.records import in_trailer
from pnpd_torch.files.images import read_images
from pnpd_torch.files.picture import MAX_BYTES, Picture, check_size, from_array, rename_axes
from pnpd_torch.files.psfs import grids, repairs
from pnpd_torch.files.psfs.psf import Psf
from pnpd_torch.files.psfs.tables import MOST_BYTES, parse_table
from pnpd_torch.files.psfs.variables import read_mat, read_npz
from pnpd_torch.files.sampling import Sampling
from pnpd_torch.psfs.several import shows_several_points

MOST_CHANNELS = 4  # of an axis that the file does not name
_NOTABLE_BACKGROUND = 0.02  # of the PSF's weight


def _load(path: Path, variable: str | None, max_bytes: int, bare: bool) -> Picture:
    """A `bare` array keeps its axes, whatever their number."""
    kind, suffix = formats.by_content(path), path.suffix.lower()
    if variable is not None and suffix not in (".mat", ".npz") and not (kind and kind.several):
        raise ValueError(
            f"{path} has no variables; --psf-variable is for MAT, NPZ and files of several images"
        )
    if kind not in (None, formats.NPY):
        return read_images(path, image=variable, several=False, is_psf=True, max_bytes=max_bytes)[0]
    with naming_damage(path, suffix[1:].upper() or "a table"):
        if kind is formats.NPY:
            with path.open("rb") as file:
                array = read_array(file, max_bytes)
        elif suffix == ".npz":
            array = read_npz(path, variable, max_bytes)
        elif suffix == ".mat":
            array = read_mat(path, variable, max_bytes)
            # Three planes may be colours or depth, but three equal ones are a grey picture.
            if array.ndim == 3 and (array.shape[2] != 3 or (array != array[..., :1]).any()):
                return from_array(array, "YXQ")
        else:
            with path.open("rb") as file:
                data = file.read(MOST_BYTES + 1)
            if len(data) > MOST_BYTES:
                raise ValueError(
                    f"it is over the limit of {MOST_BYTES >> 20} MiB for a table of text; crop "
                    "the PSF, or save it as NPY or TIFF"
                )
            check_size([len(data)], np.uint8, max_bytes)
            if (array := parse_table(data)).ndim == 3:
                return from_array(array, "ZYX")
        if bare:
            return Picture(array, "Q" * array.ndim)
        array = np.atleast_2d(array)
        # A PSF is small, so a short last axis need not hold channels: (3, 3, 3) may be a volume.
        is_stack = array.ndim == 3 and array.shape[1] == array.shape[2] and suffix != ".mat"
        records = in_trailer(path) if kind is formats.NPY else ()
        picture = from_array(array, "QYX" if is_stack else None)
        return replace(picture, earlier_records=records, metadata={"npy": "="})


def _arrange(picture: Picture) -> Psf:
    """Drop axes of length 1 and repeated channels, and put the others in order."""
    values, names = np.asarray(picture.pixels, np.float64), picture.axes.replace("S", "C")
    if picture.alpha is not None and np.ptp(picture.alpha) > 0:
        raise ValueError("it is partly transparent; save the PSF bright on opaque black")
    if picture.mask is not None:
        values = np.where(picture.mask, 0, values)
    if picture.no_data is not None:
        values = np.where(picture.pixels == picture.no_data, 0, values)
    order = sorted(range(values.ndim), key=lambda axis: "CTQZYX".index(names[axis]))
    values, axes = values.transpose(order), "".join(names[axis] for axis in order)
    if axes[0] == "C" and (values == values[0]).all():
        values = values[:1]
    single = tuple(axis for axis in range(values.ndim - 2) if values.shape[axis] == 1)
    values = values.squeeze(single)
    axes = "".join(name for axis, name in enumerate(axes) if axis not in single)
    axes = {"CQYX": "CZYX"}.get(axes, axes)
    if axes not in ("YX", "QYX", "ZYX", "CYX", "CZYX"):
        raise ValueError(
            f"its axes are {picture.axes}, of shape {picture.pixels.shape}; a PSF has Y and X and "
            "may have Z and C: name them with --psf-axes, or give --psf-axes field for an array "
            "of (rows, columns, h, w)"
        )
    return Psf(values, axes, Sampling.of(picture), picture.oversampling)


def _check_values(psf: NDArray) -> None:
    if not np.isfinite(psf).all():
        raise ValueError("the PSF holds NaN or infinite values; replace them with 0")
    if not psf.any():
        raise ValueError("the PSF is all zero; it must be bright on a black background")


def _warn_of_faults(psf: NDArray, path: Path, centred: bool) -> None:
    # The corners of a wrapped PSF are no separate points.
    if not repairs.is_wrapped(psf) and shows_several_points(psf):
        warnings.warn(
            f"the PSF in {path} seems to be a field of several stars or beads, which gives a "
            f"ruined result; average them with: pnpd psf {path} --points -o OUT",
            stacklevel=3,
        )
        return
    faults = []
    if (share := repairs.background_share(psf)) > _NOTABLE_BACKGROUND:
        if repairs.is_inverted(psf):
            faults.append("seems to be dark on a light background; invert it")
        else:
            faults.append(
                f"sits on a constant background ({share:.0%} of its weight); "
                "--psf-background removes it"
            )
        psf = psf - np.median(psf)
    if not centred and repairs.is_wrapped(psf):
        faults.append("is off centre, wrapped around the corners; --psf-centre mends that")
    elif not centred and (distance := repairs.far_offset(psf)):
        faults.append(
            f"is {distance:.0f} pixels off centre, which shifts the result; --psf-centre mends that"
        )
    for fault in faults:
        warnings.warn(f"the PSF in {path} {fault}", stacklevel=3)


def as_field(picture: Picture, bare: bool = False) -> Psf | None:
    """The field of PSFs that a file holds, if any. A `bare` array is that of a `PSFField`."""
    if bare:
        given = pnpd_torch.PSFField(np.asarray(picture.pixels, np.float64))
        axes = "C" * (given.psfs.ndim % 2) + "ZYX"[-given.dimensions :]
        return Psf(given.psfs.numpy(), axes, grid=grids.Grid(given.nodes))
    if (gridded := grids.gridded_fits(picture)) is not None:
        found = Psf(gridded[0], grid=gridded[1])
    elif (grid := grids.grid_of_mosaic(picture)) is not None:
        # Not every format names its axes, and the order in which they were written is known.
        spatial = "ZYX"[-len(grid.nodes) :]
        axes = "C" * (picture.pixels.ndim - len(spatial)) + spatial
        order = sorted(range(len(axes)), key=lambda axis: picture.axes[axis] not in "CS")
        values = np.asarray(picture.pixels, np.float64)
        values = values if "npy" in picture.metadata else values.transpose(order)
        found = Psf(grids.from_mosaic(values, grid), axes, Sampling.of(picture), grid=grid)
    else:
        return None
    found.for_deblur(None)  # which names an empty PSF, or too many
    return found


def _mended(field: Psf, background: bool, centre: bool, flip: bool) -> Psf:
    if centre:
        raise ValueError(
            "the offsets of a field's PSFs are part of its blur; leave out --psf-centre"
        )
    listed = repairs.remove_background(field.listed) if background else field.listed
    listed = np.flip(listed, tuple(range(1, listed.ndim))) if flip else listed
    return field.relisted(np.ascontiguousarray(repairs.crop_margin(listed)))


def read_psf(
    path: str | os.PathLike[str],
    *,
    axes: str | None = None,
    variable: str | None = None,
    background: bool = False,
    centre: bool = False,
    flip: bool = False,
    max_bytes: int = MAX_BYTES,
) -> Psf:
    """Read a PSF, not normalised, with any wide black margin cut off.

    `background` removes a constant level, `centre` moves the centroid to size // 2, and `flip`
    reverses the spatial axes. A fault that is left gets a warning. With `axes` as "field", the
    file holds the array of a `PSFField`.
    """
    path = Path(path)
    bare = axes is not None and axes.lower() == "field"
    picture = _load(path, variable, max_bytes, bare)
    with naming_damage(path, "a PSF"):
        check_size(picture.pixels.shape, np.float64, max_bytes)
        if (field := as_field(picture, bare)) is not None:
            if axes is not None and not bare:
                raise ValueError(
                    "it is a field of PSFs, whose axes are known; leave out --psf-axes"
                )
            return _mended(field, background, centre, flip)
        found = _arrange(picture if axes is None else rename_axes(picture, axes))
        # An axis that may yet turn out to hold channels must not be shifted, cut or reversed.
        has_channels = found.axes[0] == "C" or (
            found.axes[0] == "Q" and len(found.values) <= MOST_CHANNELS
        )
        psf = found.values if has_channels else found.values[None]
        _check_values(psf)
        if background and not (psf := repairs.remove_background(psf)).any():
            raise ValueError(
                "nothing of the PSF rises above its border; leave out --psf-background"
            )
    if flip:
        psf = np.flip(psf, tuple(range(1, psf.ndim)))
    _warn_of_faults(psf, path, centre)
    psf = repairs.crop_margin(repairs.move_to_centre(psf) if centre else psf)
    return replace(found, values=np.ascontiguousarray(psf if has_channels else psf[0]))
