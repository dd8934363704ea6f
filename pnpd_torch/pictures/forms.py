"""PSFs that are named by a form, such as `disk:3` or `widefield:na=1.4`."""

from collections.abc import Mapping
from dataclasses import dataclass, field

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


@dataclass(frozen=True)
class PsfShape:
    """A PSF to generate: a shape's `numbers`, or a microscope's `optics` for each channel."""

    name: str
    numbers: tuple[float, ...] = ()
    optics: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    text: str = ""

    def __str__(self) -> str:
        return self.text
