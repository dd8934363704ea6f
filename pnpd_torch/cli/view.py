"""Open a picture in napari, with a widget to preview its restoration, compare before and after,
and save the result. It needs the extra napari, and a display."""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Example: pnpd view shaken.jpg"
    add = parser.add_argument
    add("input", nargs="?", type=Path, metavar="IN", help="a picture (default: open one there)")
    add("--image", metavar="NAME", help="of a file with several images, by name or number from 0")
    add("--axes", help="the picture's axes, such as ZYX, TYX or YXC (default: from the file)")


def run(arguments: argparse.Namespace) -> int:
    from pnpd_torch.viewer.window import view

    view(arguments.input, arguments.image, arguments.axes)
    return 0
