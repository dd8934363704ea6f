"""The course of `pnpd psf`: check the request, get the PSF, write it and print its widths."""

import argparse
import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from pnpd_torch.cli.figure import check_figure
from pnpd_torch.cli.messages import printable
from pnpd_torch.cli.psf_figure import write_psf_figure
from pnpd_torch.files.damage import naming_damage
from pnpd_torch.files.destinations import check_apart
from pnpd_torch.files.images import read_image
from pnpd_torch.files.picture import MAX_BYTES, Picture, check_size
from pnpd_torch.files.psfs.psf import Psf
from pnpd_torch.files.psfs.reading import as_field
from pnpd_torch.files.psfs.writing import check_psf_output, write_psf
from pnpd_torch.files.records import record_of
from pnpd_torch.files.sampling import Sampling
from pnpd_torch.pictures.estimating import psfs_of_channels
from pnpd_torch.pictures.generating import generate_psf, given_sampling
from pnpd_torch.pictures.points import measured_psf
from pnpd_torch.psfs.widths import widths_of


def _picture_to_read(arguments: argparse.Namespace) -> Path | None:
    source = arguments.source
    if arguments.field and not arguments.points:
        raise ValueError("--field is fitted to stars or beads; add --points")
    if not isinstance(source, Path):
        if arguments.points:
            raise ValueError(f"--points measures a picture, and {source} is a form; leave it out")
        if arguments.axes is not None and arguments.like is None:
            raise ValueError("--axes names a picture's axes; give one with --like, or leave it out")
        return arguments.like
    if arguments.like is not None:
        raise ValueError(f"--like is for a form such as widefield, not for {source}; leave it out")
    return source


def _of_picture(
    picture: Picture, arguments: argparse.Namespace, report: Callable[[str], None]
) -> Psf:
    if arguments.points:
        return measured_psf(picture, arguments.size, report, arguments.field)
    return as_field(picture) or psfs_of_channels(picture, arguments.size, report)


def _widths(psf: Psf) -> list[str]:
    axes, lines = psf.spatial_axes, []
    for index, channel in enumerate(psf.channels):
        parts = []
        widths = np.array([widths_of(each) for each in channel.reshape(-1, *psf.listed.shape[1:])])
        for axis, least, most in zip(axes, widths.min(axis=0), widths.max(axis=0), strict=True):
            step, ends = psf.sampling.steps.get(axis), [least, most][: 1 + (psf.grid is not None)]
            known = " to ".join(f"{width:.2f}" for width in ends) + " pixels"
            if step:
                known += f" ({' to '.join(f'{w * step:.3g}' for w in ends)} {psf.sampling.unit})"
            parts.append(f"{axis} {'beyond its size' if math.isnan(most) else known}")
        lines.append(f"channel {index}: " * ("C" in psf.axes) + "FWHM " + ", ".join(parts))
    return lines


def write_psf_of(arguments: argparse.Namespace) -> None:
    source, output, path = arguments.source, arguments.output, _picture_to_read(arguments)
    figures = [] if arguments.figure is None else [("the figure", arguments.figure)]
    check_apart([("the PSF", output), *figures], [] if path is None else [path])
    if figures:
        check_figure(arguments.figure, force=arguments.force)
    check_psf_output(output, force=arguments.force)
    max_bytes, spacing = arguments.max_size or MAX_BYTES, arguments.spacing
    picture = (
        None
        if path is None
        else read_image(path, axes=arguments.axes, image=arguments.image, max_bytes=max_bytes)
    )
    sampling = Sampling() if picture is None else Sampling.of(picture)
    sampling = sampling if spacing is None else given_sampling(spacing)
    notes: list[str] = []
    if picture is not None and isinstance(source, Path):
        with naming_damage(source, "a picture"):  # a Zarr store is read only now, and whole
            check_size(picture.pixels.shape, picture.pixels.dtype, max_bytes)
        try:
            psf = _of_picture(picture, arguments, notes.append)
        except ValueError as error:
            raise ValueError(f"{source}: {error}") from None
    else:
        psf = generate_psf(source, picture, spacing, notes.append, arguments.size)
    # A gridded file gives the size of its own pixels, and its PSFs are now on the detector's.
    is_converted = psf.grid is not None and isinstance(source, Path) and not arguments.points
    psf = psf if is_converted and spacing is None else replace(psf, sampling=sampling)
    record = record_of("psf", source, arguments, notes)
    write_psf(psf, output, record, force=arguments.force)
    if figures:
        write_psf_figure(psf, arguments.figure, record, force=arguments.force)
    if not arguments.quiet:
        extents = psf.listed.shape[1:]
        shape = " x ".join(map(str, psf.values.shape[: "C" in psf.axes] + extents))
        shape = shape if psf.grid is None else f"a field of {psf.grid} PSFs, each {shape}"
        # A shake has many peaks, and the width of one says little.
        widths = (
            [] if isinstance(source, Path) and not (arguments.points or psf.grid) else _widths(psf)
        )
        print(*notes, *widths, printable(f"wrote {output}: {shape} (axes {psf.axes})"), sep="\n")
