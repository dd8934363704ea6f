"""What the user has set in the window, and the command that does the same."""

import shlex
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path

from pnpd_torch.files import formats
from pnpd_torch.viewer.documents import Document

PRIORS = ("auto", "deep", "learned", "tv", "photons", "hessian")


class Origin(StrEnum):
    """Of the PSF, in the words of the window."""

    ESTIMATE = "Estimated from the picture"
    FORM = "A shape or a microscope"
    POINTS = "Stars or beads in the picture"
    LAYER = "Another layer"
    FILE = "A file"


@dataclass(frozen=True)
class Settings:
    origin: Origin = Origin.ESTIMATE
    psf: str = ""
    """The form or the file's name, as --psf takes it."""
    layer: Document | None = None
    """That which holds the PSF."""
    prior: str = "auto"
    strength: float = 1.0
    axes: str = ""
    floats: bool = False
    fills_blanks: bool = False

    def options(self, document: Document) -> dict[str, object]:
        """Those of `pnpd deblur` that are not at their defaults."""
        psfs: dict[Origin, object] = {
            Origin.ESTIMATE: None,
            Origin.POINTS: _beside(document, "-psf", ".tif"),
            Origin.LAYER: self.layer and (self.layer.path or self.layer.name),
        }
        psf = psfs.get(self.origin, Path(self.psf) if self.origin is Origin.FILE else self.psf)
        options = {
            "psf": psf,
            "image": document.image,
            "prior": self.prior != "auto" and self.prior,
            "strength": self.strength != 1 and self.strength,
            "float": self.floats,
            "missing": self.fills_blanks and "nan",
            "axes": self.axes or document.axes,
        }
        return {name: value for name, value in options.items() if value}


def _beside(document: Document, mark: str, suffix: str) -> Path:
    path = document.path or Path(document.name.replace("/", "-"))
    stem = path.stem.removesuffix(".ome").removesuffix(".fits")
    return path.with_name(stem + mark + suffix)


def usual_output(document: Document, settings: Settings) -> Path:
    """Beside the file, and in its format if that can be written and holds the result."""
    kind = document.path and formats.by_name(document.path)
    if not kind or (settings.floats and "float32" not in (kind.dtypes or ["float32"])):
        return _beside(document, "-restored", ".tif")
    is_ome = kind is formats.TIFF and formats.is_named_ome(Path(document.name))
    return _beside(document, "-restored", kind.written_as or ".ome" * is_ome + kind.suffixes[0])


def _spelled(words: list[object], options: dict[str, object]) -> str:
    for name, value in options.items():
        words += [f"--{name}"] if value is True else [f"--{name}", value]
    return shlex.join(["pnpd", *("./" * _looks_like_option(w) + str(w) for w in words)])


def _looks_like_option(word: object) -> bool:
    return isinstance(word, Path) and str(word).startswith("-")


def command(document: Document, settings: Settings, output: Path | None = None) -> str | None:
    """The line that writes the same result. None if the picture or its PSF is in no file."""
    is_in_file = settings.origin is not Origin.LAYER or (settings.layer and settings.layer.path)
    if document.path is None or not is_in_file:
        return None
    options, output = settings.options(document), output or usual_output(document, settings)
    line = _spelled(["deblur", document.path, "-o", output], options)
    if settings.origin is not Origin.POINTS:
        return line
    reading = {name: value for name, value in options.items() if name in ("image", "axes")}
    first = _spelled(["psf", document.path, "--points", "-o", options["psf"]], reading)
    return f"{first} && {line}"
