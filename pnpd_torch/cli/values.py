"""The values of options. Each function is a `type` for argparse."""

import math
import re
from argparse import ArgumentTypeError
from pathlib import Path

from pnpd_torch.pictures.forms import number


def positive(text: str) -> float:
    if not 0 < number(text) < math.inf:
        raise ArgumentTypeError(f"give a number above 0, not {text!r}")
    return float(text)


def not_negative(text: str) -> float:
    if not 0 <= number(text) < math.inf:
        raise ArgumentTypeError(f"give a number of at least 0, not {text!r}")
    return float(text)


def count(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise ArgumentTypeError(f"give a whole number of at least 1, not {text!r}")
    return int(text)


def counts(text: str) -> int | tuple[int, ...]:
    return tuple(map(count, text.split(","))) if "," in text else count(text)


def distances(text: str) -> tuple[float, ...]:
    return tuple(map(positive, text.split(",")))


def levels(text: str) -> str | tuple[float, float]:
    """ "auto", or black and white, which are infinite where the sensor does not clip."""
    if text == "auto":
        return text
    parts = [math.inf] if text == "off" else [number(part) for part in text.split(",")]
    black, white = [-math.inf, *parts][-2:]
    if len(parts) > 2 or not black < white:
        raise ArgumentTypeError(
            f"give auto, off, WHITE, or BLACK,WHITE in this order, not {text!r}"
        )
    return black, white


def names(text: str) -> tuple[str, ...]:
    if not all(words := tuple(word.strip() for word in text.split(","))):
        raise ArgumentTypeError(f"{text!r} has an empty name; give some such as 0,2 or DAPI,GFP")
    return words


def missing(text: str) -> str | float | Path:
    """ "nan", a value, or the file of a mask."""
    if text.lower() == "nan":
        return "nan"
    if math.isfinite(number(text)):
        return float(text)
    if not (text and Path(text).exists()):
        raise ArgumentTypeError(f"there is no file {text!r}; give nan, a value, or a mask's file")
    return Path(text)


def region(text: str) -> tuple[slice, slice] | Path:
    """Rows and columns, or the file of a mask."""
    if text and Path(text).exists():
        return Path(text)
    if not (found := re.fullmatch(r"([0-9]*):([0-9]*),([0-9]*):([0-9]*)", text.replace(" ", ""))):
        raise ArgumentTypeError(
            f"there is no file {text!r}; give a mask's file, or rows and columns as "
            "TOP:BOTTOM,LEFT:RIGHT, such as 40:200,100:300"
        )
    top, bottom, left, right = (int(end) if end else None for end in found.groups())
    return slice(top, bottom), slice(left, right)


def size(text: str) -> int:
    from pnpd_torch.restore.memory import parse_memory

    try:
        return parse_memory(text)
    except ValueError:
        raise ArgumentTypeError(f"give a size such as 2GiB or 500MB, not {text!r}") from None
