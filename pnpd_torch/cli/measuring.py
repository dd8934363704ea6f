"""The course of `pnpd psf`: check the request, get the PSF, write it and print its widths."""

import argparse
import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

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
from pnpd_torch.pictures.explaining import in_flags
from pnpd_torch.pictures.generating import generate_psf, given_sampling
from pnpd_torch.pictures.points import measured_psf
from pnpd_torch.pictures.selections import read_region
from pnpd_torch.psfs.widths import widths_of

if TYPE_CHECKING:
    from pnpd_torch.blind.verdict import Estimate


def _picture_to_read(arguments: argparse.Namespace) -> Path | None:
    source = arguments.source
    if not isinstance(source, Path):
        if arguments.points or arguments.field:
            flag = "--points" if arguments.points else "--field"
            raise ValueError(f"{flag} measures a picture, and {source} is a form; leave it out")
        if arguments.axes is not None and arguments.like is None:
            raise ValueError("--axes names a picture's axes; give one with --like, or leave it out")
        return arguments.like
    if arguments.like is not None:
        raise ValueError(f"--like is for a form such as widefield, not for {source}; leave it out")
    return source


def _check_steering(arguments: argparse.Namespace) -> None:
    is_estimated = isinstance(arguments.source, Path) and not arguments.points
    for name in ("kind", "estimate_from", "candidates"):
        if getattr(arguments, name) is not None and not is_estimated:
            raise ValueError(
                f"--{name.replace('_', '-')} is for a PSF that is estimated from a blurred "
                "photograph; leave it out with a form and with --points"
            )
    if arguments.field and (arguments.kind or arguments.estimate_from) is not None:
        raise ValueError("--kind and --estimate-from give one PSF; leave them out, or --field")


def _check_outputs(arguments: argparse.Namespace, picture: Path | None) -> None:
    psfs, figures = [("the PSF", arguments.output)], [("the figure", arguments.figure)]
    if arguments.candidates is not None:
        from pnpd_torch.cli.candidates import psf_files

        psfs += [("a candidate", each) for each in psf_files(arguments.candidates)]
    figures = [each for each in (*figures, ("the sheet", arguments.candidates)) if each[1]]
    inputs = [each for each in (picture, arguments.estimate_from) if isinstance(each, Path)]
    check_apart([*psfs, *figures], inputs)
    for _, path in figures:
        check_figure(path, force=arguments.force)
    for _, path in psfs:
        check_psf_output(path, force=arguments.force)


def _of_picture(
    picture: Picture, region: object, arguments: argparse.Namespace, report: Callable[[str], None]
) -> tuple[Psf, list["Estimate"]]:
    if arguments.points:
        return measured_psf(picture, arguments.size, report, arguments.field), []
    if field := as_field(picture):
        if arguments.candidates is not None:
            raise ValueError(
                "--candidates is for a blurred photograph, and this is a field of PSFs; leave it "
                "out, or draw the field with --figure"
            )
        return field, []
    if arguments.candidates is not None and picture.colour is None and picture.length("C") > 1:
        raise ValueError(
            "--candidates is for a grey or colour picture, and each channel of this one has its "
            "own estimate; leave it out"
        )
    steering = {"kind": arguments.kind, "estimate_from": region, "field": arguments.field}
    return psfs_of_channels(picture, arguments.size, report, **steering)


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
    _check_steering(arguments)
    _check_outputs(arguments, path)
    max_bytes, spacing = arguments.max_size or MAX_BYTES, arguments.spacing
    picture = (
        None
        if path is None
        else read_image(path, axes=arguments.axes, image=arguments.image, max_bytes=max_bytes)
    )
    sampling = Sampling() if picture is None else Sampling.of(picture)
    sampling = sampling if spacing is None else given_sampling(spacing)
    notes: list[str] = []
    estimates: list[Estimate] = []
    region = read_region(arguments.estimate_from, max_bytes)
    if picture is not None and isinstance(source, Path):
        with naming_damage(source, "a picture"):  # a Zarr store is read only now, and whole
            check_size(picture.pixels.shape, picture.pixels.dtype, max_bytes)
        try:
            psf, estimates = _of_picture(picture, region, arguments, notes.append)
        except ValueError as error:
            raise ValueError(f"{source}: {in_flags(str(error))}") from None
    else:
        psf = generate_psf(source, picture, spacing, notes.append, arguments.size)
    # A gridded file gives the size of its own pixels, and its PSFs are now on the detector's.
    is_converted = psf.grid is not None and isinstance(source, Path) and not arguments.points
    psf = psf if is_converted and spacing is None else replace(psf, sampling=sampling)
    record = record_of("psf", source, arguments, notes)
    write_psf(psf, output, record, force=arguments.force)
    if arguments.figure is not None:
        write_psf_figure(psf, arguments.figure, record, force=arguments.force)
    if arguments.candidates is not None and picture is not None and estimates:
        from pnpd_torch.cli.candidates import write_candidates

        notes += map(printable, write_candidates(picture, estimates[0], region, arguments, record))
    if not arguments.quiet:
        extents = psf.listed.shape[1:]
        shape = " x ".join(map(str, psf.values.shape[: "C" in psf.axes] + extents))
        shape = shape if psf.grid is None else f"a field of {psf.grid} PSFs, each {shape}"
        # A shake has many peaks, and the width of one says little.
        widths = (
            [] if isinstance(source, Path) and not (arguments.points or psf.grid) else _widths(psf)
        )
        print(*notes, *widths, printable(f"wrote {output}: {shape} (axes {psf.axes})"), sep="\n")
