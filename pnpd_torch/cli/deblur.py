"""Restore blurred pictures, with or without their point spread function (PSF). Reads PNG, JPEG,
WebP, AVIF, BMP, HEIC, camera RAW, TIFF, NPY, FITS, Zarr, MRC, ND2, LIF, CZI and DeltaVision, and
keeps their bit depth, intensity scale, channels, axes and metadata."""

import argparse
from pathlib import Path

from pnpd_torch.cli import shapes, steering, values


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s IN [IN ...] -o OUT [--psf PSF] [options]"
    parser.epilog = "Example: pnpd deblur shaken.jpg -o sharp.jpg"
    add = parser.add_argument
    add("inputs", nargs="+", type=Path, metavar="IN", help="pictures, or folders of them")
    add(
        "--psf",
        type=shapes.file_or_shape,
        help=f"a picture, a MAT or NPZ file, a text table, or one of {shapes.HELP} "
        "(default: estimated from each picture)",
    )
    add(
        "--views",
        nargs="+",
        type=shapes.file_or_shape,
        metavar="PSF",
        help="the inputs are aligned views of one scene, and give one result; a PSF for each, in "
        "place of --psf",
    )
    add("-o", "--output", required=True, metavar="OUT", help="a file, or for many a folder")
    add(
        "--image",
        metavar="NAME",
        help="of a file with several images, take this one, by name or by number from 0 "
        "(default: all)",
    )
    add(
        "--channels",
        type=values.names,
        metavar="NAME,...",
        help="restore these channels, by name or by number from 0; the others pass unchanged",
    )
    add("--stack", action="store_true", help="take each folder's numbered pictures as one stack")
    add("--skip-existing", action="store_true", help="skip inputs whose output already exists")
    add("--force", action="store_true", help="replace existing outputs (never an input)")
    add("--compare", type=Path, metavar="FILE", help="also draw before, after and the misfit")
    add(
        "--misfit",
        type=Path,
        metavar="FILE",
        help="also write the residual (the input minus the result blurred again), in units of the "
        "noise (TIFF, FITS, NPY)",
    )
    add("--report", type=Path, metavar="FILE", help="also write the choices and warnings as JSON")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")
    _add_result_options(parser.add_argument_group("the result"))
    _add_steering_options(parser.add_argument_group("steering the estimate, and regions"))
    _add_detector_options(parser.add_argument_group("counted photons (default: estimated)"))
    _add_psf_options(parser.add_argument_group("a PSF from a file"))
    _add_solver_options(parser.add_argument_group("the paper's solvers, in place of a prior"))
    _add_size_options(parser.add_argument_group("volumes and large data"))


def _add_result_options(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add(
        "--prior",
        choices=("auto", "deep", "learned", "tv", "photons", "hessian"),
        help="deep is a network and the best on photographs; tv is the fastest and invents no "
        "detail; for counted photons, photons is a network and hessian has none (default: auto, "
        "which takes photons where the noise grows with the signal, else deep, or tv for a "
        "volume)",
    )
    add("--strength", type=values.positive, help="above 1 smoother, below 1 sharper (default: 1)")
    add(
        "--noise",
        type=values.not_negative,
        help="the noise's standard deviation in the picture's own units (default: estimated)",
    )
    add("--model", type=Path, metavar="FILE", help="use a model from pnpd train")
    add("--float", action="store_true", help="write floats, which neither round nor saturate")
    add("--linear", action="store_true", help="deblur an sRGB picture in linear light")
    add(
        "--clipping",
        type=values.levels,
        metavar="LEVEL",
        help="where the sensor clips, in the picture's own units: WHITE, BLACK,WHITE or off "
        "(default: auto, found in the picture)",
    )
    add(
        "--missing",
        type=values.missing,
        metavar="nan|VALUE|MASK",
        help="fill in the blank pixels, and with them those that have this value or that are not "
        "zero in this file",
    )
    add(
        "--defects",
        choices=("auto", "off"),
        help="whether frames and captions are found and kept as they are, and dead or hot pixels "
        "and cosmic rays filled in (default: auto, they are)",
    )
    add(
        "--series",
        choices=("auto", "off"),
        help="whether frames in time and planes in depth share one method and one noise model "
        "(default: auto, they do)",
    )
    add(
        "--boundary",
        choices=("open", "periodic"),
        help="whether the scene goes on past the frame or wraps around (default: open)",
    )


def _add_steering_options(group: argparse._ArgumentGroup) -> None:
    steering.add_search_options(group)
    group.add_argument(
        "--only",
        type=values.region,
        metavar="REGION",
        help="restore just this region and fade it into the rest; by default the blur is then "
        "estimated in it",
    )
    group.add_argument(
        "--guard",
        choices=("auto", "off"),
        help="whether the input is kept where the result does not explain it (default: auto, it "
        "is with an estimated PSF and with --only)",
    )


def _add_detector_options(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add("--gain", type=values.positive, help="how many of the picture's units one photon gives")
    add(
        "--offset",
        type=float,
        metavar="LEVEL",
        help="the pixel value that no light gives (bias or dark level)",
    )
    add(
        "--read-noise",
        type=values.not_negative,
        metavar="PHOTONS",
        help="the standard deviation of the sensor's read noise",
    )


def _add_psf_options(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add("--psf-flip", action="store_true", help="turn it by 180 degrees")
    add("--psf-centre", "--psf-center", action="store_true", help="move its centroid to the centre")
    add("--psf-background", action="store_true", help="remove a constant background")
    add("--psf-variable", metavar="NAME", help="which array of a MAT or NPZ file, or which image")
    add(
        "--psf-axes",
        metavar="AXES",
        help="its axes, such as ZYX or CYX; or field, for an array of (rows, columns, h, w)",
    )
    add(
        "--psf-oversampling",
        type=values.distances,
        metavar="Z,Y,X",
        help="how many of its pixels span one of the picture; one number serves all axes "
        "(default: from the headers)",
    )


def _add_solver_options(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add("--method", choices=("pnpd", "npd", "npdit"), help="(default: pnpd)")
    add("--iterations", type=values.count, metavar="N", help="the number of outer iterations")
    add(
        "--lam",
        type=values.not_negative,
        help="the weight of TV, for intensities from 0 to 1 (default: from the noise)",
    )
    add(
        "--nu",
        type=values.positive,
        help="the preconditioner's shift; smaller converges faster and is less stable",
    )


def _add_size_options(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add("--axes", help="the picture's axes, such as ZYX, TYX or YXC (default: from the file)")
    add(
        "--spacing",
        type=values.distances,
        metavar="Z,Y,X",
        help="the size of a voxel for a 3D PSF, and in micrometres for a microscope's "
        "(default: from the file)",
    )
    add("--device", metavar="cpu|cuda|mps|auto", help="where the tiles are restored (default: cpu)")
    add(
        "--memory",
        type=values.size,
        metavar="SIZE",
        help="work in tiles if more memory than this would be needed, such as 2GiB",
    )
    add(
        "--max-size",
        type=values.size,
        metavar="SIZE",
        help="refuse a file that claims more pixel data than this (default: 8GiB)",
    )
    add("--scheduler", metavar="ADDRESS", help="work on the Dask cluster with this scheduler")


def run(arguments: argparse.Namespace) -> int:
    from pnpd_torch.cli.batch import run_batch

    return run_batch(arguments)
