"""Parsing the value of `--psf`: a file, or a form such as `disk:3`."""

import math
from argparse import ArgumentTypeError
from pathlib import Path

from pnpd_torch.cli.values import number
from pnpd_torch.pictures.forms import FORMS, IN_PIXELS, LAST_DEPTH, MICROSCOPES, PsfShape

HELP = (
    f"{FORMS}. Sizes are in pixels, and angles in degrees anticlockwise; gaussian:Z,Y,X has a "
    "width for each axis. A microscope takes what its OME metadata lacks as in "
    "confocal:na=1.4,wavelength=520,index=1.515,excitation=488,pinhole=1 (nm; Airy units). Add "
    "sample_index=1.33,depth=0..20 for a stack whose planes lie 0 to 20 micrometres deep in water"
)


def _optics(name: str, text: str) -> dict[str, tuple[float, ...]]:
    optics: dict[str, tuple[float, ...]] = {}
    for setting in filter(None, text.split(",")):
        key, _, value = (part.strip() for part in setting.partition("="))
        value, is_range, last = value.partition("..") if key == "depth" else (value, "", "")
        numbers = tuple(map(number, value.split("/")))
        if is_range:
            optics[LAST_DEPTH] = (number(last),)
        is_finite = math.isfinite(sum(numbers) + sum(optics.get(LAST_DEPTH, ())))
        if key not in MICROSCOPES[name] or key in optics or not is_finite:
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
