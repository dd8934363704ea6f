"""Parsing the value of `--psf`: a file, or a form such as `disk:3`."""

import math
from argparse import ArgumentTypeError
from pathlib import Path

from pnpd_torch.cli.values import number
from pnpd_torch.pictures.forms import FORMS, IN_PIXELS, MICROSCOPES, PsfShape

HELP = (
    f"{FORMS}. Sizes are in pixels, and angles in degrees anticlockwise; gaussian:Z,Y,X has a "
    "width for each axis. A microscope takes what its OME metadata lacks as in "
    "confocal:na=1.4,wavelength=520,index=1.515,excitation=488,pinhole=1 (nm; Airy units)"
)


def _optics(name: str, text: str) -> dict[str, tuple[float, ...]]:
    optics = {}
    for setting in filter(None, text.split(",")):
        key, _, value = (part.strip() for part in setting.partition("="))
        numbers = tuple(map(number, value.split("/")))
        if key not in MICROSCOPES[name] or key in optics or not math.isfinite(sum(numbers)):
            raise ArgumentTypeError(
                f"{name} takes {', '.join(MICROSCOPES[name])}, each once and with a plain number, "
                f"as in {name}:na=1.4,wavelength=520,index=1.515; not {setting!r}"
            )
        optics[key] = numbers
    return optics


def file_or_shape(text: str) -> Path | PsfShape:
    """A `type` for argparse."""
    if text and Path(text).exists():
        return Path(text)
    name, _, rest = text.lower().partition(":")
    if name in MICROSCOPES:
        return PsfShape(name, optics=_optics(name, rest), text=text)
    if name not in IN_PIXELS:
        raise ArgumentTypeError(f"there is no file {text!r}; give a file or one of {FORMS}")
    (form, most), numbers = IN_PIXELS[name], tuple(map(number, rest.split(",")))
    sizes = numbers if name == "gaussian" else numbers[:1]
    if len(numbers) > most or not (min(sizes) > 0 and math.isfinite(sum(numbers))):
        raise ArgumentTypeError(f"write {form} with a size above 0, not {text!r}")
    return PsfShape(name, numbers, text=text)
