"""PSFs that are named by a form, such as `disk:3` or `widefield:na=1.4`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

IN_PIXELS = {
    "gaussian": ("gaussian:SIGMA", 3),
    "disk": ("disk:RADIUS", 1),
    "motion": ("motion:LENGTH,ANGLE", 2),
    "airy": ("airy:FWHM", 1),
    "moffat": ("moffat:FWHM,BETA", 2),
}
NEEDED = ("na", "wavelength", "index")
_SAMPLE = ("sample_index", "depth")
LAST_DEPTH = "last_depth"
"""In the `optics` of a form with depth=FIRST..LAST."""
MICROSCOPES = {
    "widefield": (*NEEDED, *_SAMPLE),
    "confocal": (*NEEDED, "excitation", "pinhole", *_SAMPLE),
    "spinning-disk": (*NEEDED, "excitation", "pinhole", "pitch", *_SAMPLE),
    "light-sheet": (*NEEDED, "thickness", *_SAMPLE),
}
FORMS = ", ".join([*(form for form, _ in IN_PIXELS.values()), *MICROSCOPES])
FROM_OPTICS = "the PSF is a microscope's"
"""Why a picture is taken for counted photons."""


@dataclass(frozen=True)
class PsfShape:
    """A PSF to generate: a shape's `numbers`, or a microscope's `optics` for each channel."""

    name: str
    numbers: tuple[float, ...] = ()
    optics: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    text: str = ""

    def __str__(self) -> str:
        return self.text


def is_from_optics(psf: object) -> bool:
    return isinstance(psf, PsfShape) and psf.name in MICROSCOPES


def number(text: str) -> float:
    """NaN if it is none."""
    try:
        return float(text)
    except ValueError:
        return math.nan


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
            raise ValueError(
                f"{name} takes {', '.join(MICROSCOPES[name])}, each once and with a plain number, "
                f"as in {name}:na=1.4,wavelength=520,index=1.515; not {setting!r}"
            )
        optics[key] = numbers
    return optics


def parse_psf(text: str) -> Path | PsfShape:
    """The name of a file, or a form."""
    if text and Path(text).exists():
        return Path(text)
    name, _, rest = text.lower().partition(":")
    if name in MICROSCOPES:
        return PsfShape(name, optics=_optics(name, rest), text=text)
    if name not in IN_PIXELS:
        raise ValueError(f"there is no file {text!r}; give a file or one of {FORMS}")
    (form, most), numbers = IN_PIXELS[name], tuple(map(number, rest.split(",")))
    sizes = numbers if name == "gaussian" else numbers[:1]
    if len(numbers) > most or not (min(sizes) > 0 and math.isfinite(sum(numbers))):
        raise ValueError(f"write {form} with a size above 0, not {text!r}")
    return PsfShape(name, numbers, text=text)
