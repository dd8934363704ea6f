"""What the user has set in the window, and the command that does the same."""

import hashlib
import shlex
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pnpd_torch.files import formats
from pnpd_torch.files.records import spelled
from pnpd_torch.pictures.proposals import Proposal
from pnpd_torch.restore.selection import Selection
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
    kind: str | None = None
    estimate_from: Selection | None = None
    only: Selection | None = None
    guard: bool = True
    candidate: Proposal | None = None
    """Of the estimate that the other settings give. It serves as a given PSF."""

    @property
    def estimates(self) -> bool:
        return self.origin is Origin.ESTIMATE and self.candidate is None

    @property
    def search(self) -> object:
        """It is equal for settings that give the same estimate."""
        region = fingerprint(self.estimate_from or self.only)
        return self.origin, self.kind, region, self.axes, self.fills_blanks

    def side_files(self, document: Document, output: Path) -> dict[str, tuple[Path, NDArray]]:
        """By option, the masks and the PSF that only a file beside the output can give it.

        Each is named after its content, so that none ever needs replacing.
        """
        files, chosen = {}, self.candidate
        for name, region in self._regions().items():
            if region.mask is not None:
                path = _beside(document, f"-region-{fingerprint(region)}", ".png")
                files[name] = output.with_name(path.name), region.as_mask()
        if chosen is not None and chosen.shape is None and not chosen.is_sharp:
            path = _beside(document, f"-psf-{_digest(chosen.psf.tobytes())}", ".tif")
            files["psf"] = output.with_name(path.name), chosen.psf
        return files

    def _regions(self) -> dict[str, Selection]:
        regions = {"estimate-from": self.estimates and self.estimate_from, "only": self.only}
        return {name: region for name, region in regions.items() if region}

    def options(self, document: Document, output: Path) -> dict[str, object]:
        """Those of `pnpd deblur` that are not at their defaults."""
        psfs: dict[Origin, object] = {
            Origin.ESTIMATE: self.candidate and self.candidate.shape,
            Origin.POINTS: _beside(document, "-psf", ".tif"),
            Origin.LAYER: self.layer and (self.layer.path or self.layer.name),
        }
        psf = psfs.get(self.origin, Path(self.psf) if self.origin is Origin.FILE else self.psf)
        options: dict[str, object] = {
            "psf": psf,
            "kind": self.estimates and self.kind,
            **{name: spelled(region.box) for name, region in self._regions().items()},
            "guard": not self.guard and "off",
            "image": document.image,
            "prior": self.prior != "auto" and self.prior,
            "strength": self.strength != 1 and self.strength,
            "float": self.floats,
            "missing": self.fills_blanks and "nan",
            "axes": self.axes or document.axes,
        }
        options |= {name: path for name, (path, _) in self.side_files(document, output).items()}
        return {name: value for name, value in options.items() if value}


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:10]


def fingerprint(region: Selection | None) -> str | None:
    """It is equal for regions with the same pixels."""
    if region is None:
        return None
    bits = b"" if region.mask is None else np.packbits(region.mask).tobytes()
    return _digest(f"{region.plane} {region}".encode() + bits)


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
    """The line that writes the same result. None if the picture or its PSF is in no file.

    While it needs files that only saving writes, a comment above it says so.
    """
    is_in_file = settings.origin is not Origin.LAYER or (settings.layer and settings.layer.path)
    if document.path is None or not is_in_file:
        return None
    if settings.candidate is not None and settings.candidate.is_sharp:
        return "# With no blur, the picture stays as it is."
    output = output or usual_output(document, settings)
    options = settings.options(document, output)
    line = _spelled(["deblur", document.path, "-o", output], options)
    if settings.origin is Origin.POINTS:
        reading = {name: value for name, value in options.items() if name in ("image", "axes")}
        first = _spelled(["psf", document.path, "--points", "-o", options["psf"]], reading)
        line = f"{first} && {line}"
    is_ready = all(path.exists() for path, _ in settings.side_files(document, output).values())
    return "# Save first, which writes the mask or the PSF named below.\n" * (not is_ready) + line
