"""The values of options. Each function is a `type` for argparse."""

import math
from argparse import ArgumentTypeError
from dataclasses import dataclass
from pathlib import Path

_SHAPES = {"gaussian": "gaussian:SIGMA", "disk": "disk:RADIUS", "motion": "motion:LENGTH,ANGLE"}
PSF_SHAPES = ", ".join(_SHAPES.values())


@dataclass(frozen=True)
class PsfShape:
    """A PSF to generate."""

    name: str
    numbers: tuple[float, ...]


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def positive(text: str) -> float:
    if not 0 < _number(text) < math.inf:
        raise ArgumentTypeError(f"give a number above 0, not {text!r}")
    return float(text)


def not_negative(text: str) -> float:
    if not 0 <= _number(text) < math.inf:
        raise ArgumentTypeError(f"give a number of at least 0, not {text!r}")
    return float(text)


def count(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise ArgumentTypeError(f"give a whole number of at least 1, not {text!r}")
    return int(text)


def distances(text: str) -> tuple[float, ...]:
    return tuple(map(positive, text.split(",")))


def size(text: str) -> int:
    from pnpd_torch.restore.memory import parse_memory

    try:
        return parse_memory(text)
    except ValueError:
        raise ArgumentTypeError(f"give a size such as 2GiB or 500MB, not {text!r}") from None


def psf(text: str) -> Path | PsfShape:
    if text and Path(text).exists():
        return Path(text)
    name, _, rest = text.lower().partition(":")
    if name not in _SHAPES:
        raise ArgumentTypeError(f"there is no file {text!r}; give a file or one of {PSF_SHAPES}")
    numbers = tuple(map(_number, rest.split(",")))
    if len(numbers) > 1 + (name == "motion") or not (
        numbers[0] > 0 and math.isfinite(sum(numbers))
    ):
        raise ArgumentTypeError(f"write {_SHAPES[name]} with a size above 0, not {text!r}")
    return PsfShape(name, numbers)
