"""Units of length and of time, as OME, NGFF, ImageJ and FITS spell them."""

import math
from collections.abc import Mapping
from typing import Any

_PREFIXES = {
    "yocto": ("y", -24),
    "zepto": ("z", -21),
    "atto": ("a", -18),
    "femto": ("f", -15),
    "pico": ("p", -12),
    "nano": ("n", -9),
    "micro": ("µ", -6),
    "milli": ("m", -3),
    "centi": ("c", -2),
    "deci": ("d", -1),
    "": ("", 0),
    "hecto": ("h", 2),
    "kilo": ("k", 3),
    "mega": ("M", 6),
    "giga": ("G", 9),
    "tera": ("T", 12),
    "peta": ("P", 15),
    "exa": ("E", 18),
    "zetta": ("Z", 21),
    "yotta": ("Y", 24),
}


def _with_prefixes(symbol: str, names: tuple[str, ...], power: int) -> dict[str, float]:
    return {
        spelling: 10.0 ** (exponent + power)
        for prefix, (letter, exponent) in _PREFIXES.items()
        for spelling in (letter + symbol, *(prefix + name for name in names))
    }


_MICROMETRES = _with_prefixes("m", ("meter", "metre"), 6) | {
    spelling: size
    for spellings, size in (
        (("um", "μm", "micron"), 1.0),  # the second with the Greek letter
        (("Å", "\N{ANGSTROM SIGN}", "angstrom"), 1e-4),
        (("in", "inch", "inches"), 25400.0),
        (("ft", "foot"), 304800.0),
        (("yd", "yard"), 914400.0),
        (("mi", "mile"), 1609344e3),
        (("pc", "parsec"), 3.0856775814913673e22),
    )
    for spelling in spellings
}
_SECONDS = _with_prefixes("s", ("second",), 0) | {"us": 1e-6, "sec": 1.0, "msec": 1e-3}
_SECONDS |= {"min": 60.0, "minute": 60.0, "h": 3600.0, "hour": 3600.0, "d": 86400.0, "day": 86400.0}


def _converted(value: Any, unit: Any, sizes: Mapping[str, float]) -> float | None:
    size = sizes.get(str(unit).strip()) or sizes.get(str(unit).strip().lower().removesuffix("s"))
    try:
        # Twelve digits drop the error of the product, so that 100 nm are 0.1 µm.
        result = float(value) if size == 1 else float(f"{float(value) * (size or math.nan):.12g}")
    except (TypeError, ValueError):
        return None
    return result if math.isfinite(result) else None


def micrometres(value: Any, unit: Any) -> float | None:
    """None unless this is a number and a unit of length."""
    return _converted(value, unit, _MICROMETRES)


def seconds(value: Any, unit: Any) -> float | None:
    return _converted(value, unit, _SECONDS)


def positive(value: Any) -> float | None:
    """Writers put 0, or nothing at all, for what they do not know."""
    try:
        return float(value) if 0 < float(value) < math.inf else None
    except (TypeError, ValueError):
        return None


def known(**values: Any) -> dict[str, float]:
    """Those that are positive numbers."""
    return {name: number for name, value in values.items() if (number := positive(value))}


def in_one_unit(steps: Mapping[str, tuple[Any, Any]]) -> dict[str, Any]:
    """The `spacing` and `unit` of a picture, from a number and its own unit for each axis.

    Lengths become µm. A step that cannot be compared with that of the columns is left out.
    """
    steps = {axis: (positive(step), unit) for axis, (step, unit) in steps.items() if positive(step)}
    if not steps:
        return {}
    unit = steps.get("X", next(iter(steps.values())))[1]
    if micrometres(1, unit) is None:
        return {
            "spacing": {a: step for a, (step, own) in steps.items() if own == unit},
            "unit": unit,
        }
    lengths = {axis: micrometres(*each) for axis, each in steps.items()}
    return {"spacing": {axis: step for axis, step in lengths.items() if step}, "unit": "µm"}
