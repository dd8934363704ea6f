"""The record of a command that an output file keeps."""

import argparse
from collections.abc import Iterable
from pathlib import Path

from pnpd_torch.files.picture import PROGRAM

_NO_SETTINGS = {
    "skip_existing",
    "output",
    "force",
    "quiet",
    "compare",
    "figure",
    "candidates",
    "max_size",
    "scheduler",
    "report",
    "misfit",
}
_POSITIONAL = {"inputs", "source"}


def spelled(value: object) -> str:
    """As the command line has it."""
    if isinstance(value, slice):
        return ":".join("" if end is None else str(end) for end in (value.start, value.stop))
    if isinstance(value, tuple):
        return ",".join(map(spelled, value))
    if isinstance(value, list):
        return " ".join(map(spelled, value))
    # A file's folder would tell whoever gets the picture about its maker's computer.
    return value.name if isinstance(value, Path) else str(value)


def spelled_options(arguments: argparse.Namespace) -> list[str]:
    """Those that shape the result."""
    return [
        f"--{name.replace('_', '-')}" + f" {spelled(value)}" * (value is not True)
        for name, value in vars(arguments).items()
        if name not in _NO_SETTINGS | _POSITIONAL and value is not None and value is not False
    ]


def record_of(
    command: str, source: object, arguments: argparse.Namespace, notes: Iterable[str]
) -> str:
    """The version, the options, and what the command reported."""
    from importlib.metadata import version

    words = [
        f"{PROGRAM} {version(PROGRAM)}:",
        command,
        spelled(source),
        *spelled_options(arguments),
    ]
    text = "; ".join([" ".join(words), *notes]).replace("µ", "u")
    return text.encode("unicode_escape").decode()  # FITS and TIFF hold only printable ASCII
