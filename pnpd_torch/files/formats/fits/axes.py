"""The cards that name the axes of a FITS image, its voxel size and its channels."""

from typing import Any

from pnpd_torch.files import units
from pnpd_torch.files.picture import Picture

_TYPES = {"X": "X", "Y": "Y", "Z": "Z", "T": "TIME", "C": "CHANNEL"}
_LETTERS = {"Z": "Z", "TIME": "T", "UTC": "T"} | dict.fromkeys(("CHANNEL", "RGB", "BAND"), "C")
_PLAIN_TYPES = ("", "X", "Y", "Z", "LINEAR", "PIXEL")
_MOST_NAMES = 999


def card(header: Any, key: str) -> str:
    try:
        return str(header.get(key, "")).strip()
    except Exception:  # astropy has errors of its own for a card that it cannot parse
        return ""


def describe(header: Any, shape: tuple[int, ...]) -> dict[str, Any]:
    """The axes and other fields of a `Picture`."""
    numbers = range(len(shape), 0, -1)
    types = [card(header, f"CTYPE{number}").upper() for number in numbers]
    axes = ""
    for letter in (_LETTERS.get(name, "Q") for name in types[:-2]):
        axes += "Q" if letter in axes else letter
    axes += "YX"
    steps = {
        axis: (card(header, f"CDELT{n}").lstrip("-"), card(header, f"CUNIT{n}"))
        for axis, n, name in zip(axes, numbers, types, strict=True)
        if axis in "ZYX"
        and name in _PLAIN_TYPES
        and units.micrometres(1, card(header, f"CUNIT{n}"))
    }
    count = shape[axes.index("C")] if "C" in axes else 1
    names = [card(header, f"CHAN{n + 1}") or None for n in range(min(count, _MOST_NAMES))]
    return units.in_one_unit(steps) | {
        "axes": axes,
        "colour": "rgb" if "RGB" in types[:-2] and count == 3 else None,
        # The sky has no depth, and neither has a spectrum.
        "flat_stack": any(name not in _PLAIN_TYPES and name not in _LETTERS for name in types),
        "channel_names": tuple(names) if any(names) else (),
    }


def is_printable(text: str) -> bool:
    return text.isascii() and text.isprintable()


def holds_names(picture: Picture) -> bool:
    names = picture.channel_names
    return len(names) <= _MOST_NAMES and all(is_printable(name or "") for name in names)


def add_cards(header: Any, picture: Picture, axes: str) -> None:
    """To a new header, for data with these axes."""
    spacing = picture.spacing if picture.unit == "µm" else {}
    if not spacing and not set(axes) & set("TZCS"):
        axes = ""
    for number, axis in enumerate(reversed(axes), 1):
        is_rgb = picture.colour == "rgb" and axis == ("S" if "S" in axes else "C")
        if is_rgb or axis in _TYPES:
            header[f"CTYPE{number}"] = "RGB" if is_rgb else _TYPES[axis]
            header[f"CRPIX{number}"], header[f"CRVAL{number}"] = 1.0, 0.0
        if axis in spacing:
            header[f"CDELT{number}"], header[f"CUNIT{number}"] = spacing[axis], "um"
    names = picture.by_channel(picture.channel_names) if holds_names(picture) else ()
    header.update({f"CHAN{number}": name for number, name in enumerate(names, 1) if name})
