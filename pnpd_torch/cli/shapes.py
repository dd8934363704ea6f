"""Parsing the value of `--psf`: a file, or a form such as `disk:3`."""

from argparse import ArgumentTypeError
from pathlib import Path

from pnpd_torch.pictures.forms import FORMS, PsfShape, parse_psf

HELP = (
    f"{FORMS}. Sizes are in pixels, and angles in degrees anticlockwise; gaussian:Z,Y,X has a "
    "width for each axis. A microscope's optics come from the file's metadata; give any that are "
    "missing as in "
    "confocal:na=1.4,wavelength=520,index=1.515,excitation=488,pinhole=1 (nm; Airy units). Add "
    "sample_index=1.33,depth=0..20 for a stack whose planes lie 0 to 20 micrometres deep in water"
)


def file_or_shape(text: str) -> Path | PsfShape:
    """A `type` for argparse."""
    try:
        return parse_psf(text)
    except ValueError as error:
        raise ArgumentTypeError(str(error)) from None
