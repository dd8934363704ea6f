"""Write a point spread function (PSF) and print its size. It is estimated from a blurred
photograph, measured on stars or beads, or computed from a few numbers or a microscope's optics."""

import argparse
from pathlib import Path

from pnpd_torch.cli import shapes, steering, values


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s IN [--points] -o OUT [options]\n       %(prog)s FORM -o OUT [options]"
    parser.epilog = (
        "Examples: pnpd psf shaken.jpg -o psf.tif; pnpd psf beads.tif --points -o psf.tif"
    )
    add = parser.add_argument
    add("source", type=shapes.file_or_shape, metavar="IN|FORM", help=f"a picture, or {shapes.HELP}")
    add("-o", "--output", required=True, type=Path, metavar="OUT", help="TIFF, FITS, NPY or PNG")
    add("--points", action="store_true", help="average the separate stars or beads of IN")
    add(
        "--field", action="store_true", help="let the PSF vary over the picture, if it clearly does"
    )
    add(
        "--figure", type=Path, metavar="FILE", help="also draw the PSF or the field, as PNG or JPEG"
    )
    add("--like", type=Path, metavar="FILE", help="take optics and voxel size from this picture")
    add("--size", type=values.counts, metavar="Z,Y,X", help="in pixels; one number serves all axes")
    add("--image", metavar="NAME", help="of a file with several images, by name or number from 0")
    add("--axes", help="the picture's axes, such as ZYX or CYX (default: from the file)")
    add(
        "--spacing",
        type=values.distances,
        metavar="Z,Y,X",
        help="the size of a voxel in micrometres (default: from the file)",
    )
    add("--max-size", type=values.size, metavar="SIZE", help="of the picture (default: 8GiB)")
    add("--force", action="store_true", help="replace an existing output (never an input)")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")
    estimating = parser.add_argument_group("estimating from a blurred photograph")
    steering.add_search_options(estimating)
    estimating.add_argument(
        "--candidates",
        type=Path,
        metavar="SHEET",
        help="also draw the best candidates as PNG or JPEG, each with a restored crop and the "
        "--psf that gives it; those that need a file get SHEET-1.tif and so on",
    )


def run(arguments: argparse.Namespace) -> int:
    from pnpd_torch.cli.measuring import write_psf_of

    write_psf_of(arguments)
    return 0
