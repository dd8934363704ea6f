"""A folder of numbered files as one stack."""

import itertools
import math
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pnpd_torch.files import formats
from pnpd_torch.files.picture import Picture, check_size

_NUMBER = re.compile(r"([0-9]+)")
_LETTERS = {
    **dict.fromkeys(("z", "slice", "plane"), "Z"),
    **dict.fromkeys(("t", "time", "frame"), "T"),
    **dict.fromkeys(("c", "ch", "channel", "w"), "C"),
}


def _by_pattern(folder: Path) -> list[list[Path]]:
    """The pictures, in groups whose names differ only in their numbers."""
    files = [path for path in sorted(folder.iterdir()) if path.is_file() and path.name[0] != "."]
    alike: dict[tuple[str, ...], list[Path]] = {}
    for path in filter(formats.by_name, files):
        alike.setdefault(tuple(_NUMBER.split(path.name.lower())[::2]), []).append(path)
    return list(alike.values())


def slices_in(folder: Path) -> list[Path]:
    """The files that a stack may be read from."""
    return [path for paths in _by_pattern(folder) if len(paths) > 1 for path in paths]


def _series(folder: Path) -> list[Path]:
    groups = _by_pattern(folder)
    found = [paths for paths in groups if len(paths) > 1]
    if not found:
        raise ValueError(f"{folder} holds no numbered pictures, such as z01.tif and z02.tif")
    if len(found) > 1:
        raise ValueError(
            f"{folder} holds {len(found)} series, such as {found[0][0].name} and "
            f"{found[1][0].name}; give each a folder of its own"
        )
    if others := [paths[0].name for paths in groups if len(paths) == 1]:
        names = ", ".join(others[:3]) + ", ..." * (len(others) > 3)
        warnings.warn(f"left out of the stack {folder}, as named otherwise: {names}", stacklevel=2)
    return found[0]


def _letter(before: str) -> str:
    word = re.search(r"([a-z]*)[ _=-]*$", before.lower())
    return _LETTERS.get(word[1] if word else "", "Q")


def _grid(folder: Path) -> tuple[list[Path], str, list[int]]:
    """The files in the stack's order, with an axis and a length for each number that changes."""
    paths = _series(folder)
    parts, by_numbers = _NUMBER.split(paths[0].name), dict[tuple[int, ...], Path]()
    for path in paths:
        numbers = tuple(map(int, _NUMBER.findall(path.name)))
        if (first := by_numbers.setdefault(numbers, path)) is not path:
            raise ValueError(f"{first} and {path.name} have the same number; remove one")
    steps = [sorted(set(column)) for column in zip(*by_numbers, strict=True)]
    letters = [_letter(before) for before in parts[:-1:2]]
    # Channels may have any numbers, such as their wavelengths. Other axes have even steps.
    ranges = [
        each if letter == "C" else range(each[0], each[-1] + 1, math.gcd(*np.diff(each)) or 1)
        for letter, each in zip(letters, steps, strict=True)
    ]
    ordered = []
    for numbers in itertools.product(*(each[: len(paths) + 1] for each in ranges)):
        if numbers not in by_numbers:
            parts[1::2] = [f"{n:0{len(old)}}" for n, old in zip(numbers, parts[1::2], strict=True)]
            raise ValueError(
                f"{folder} lacks {''.join(parts)}; add it, or number the files without gaps"
            )
        ordered.append(by_numbers[numbers])
    changing = [(a, len(each)) for a, each in zip(letters, steps, strict=True) if len(each) > 1]
    return ordered, "".join(letter for letter, _ in changing), [size for _, size in changing]


def _form(picture: Picture) -> str:
    alpha = "" if picture.alpha is None else f" with {picture.alpha.shape[-1]} of alpha"
    return f"{picture.pixels.dtype} {picture.pixels.shape} (axes {picture.axes}){alpha}"


def _own_metadata(picture: Picture) -> object:
    return picture.exif, picture.xmp, picture.iptc, picture.notes, picture.origin, picture.optics


def _axes(letters: str, inner: Picture) -> str:
    """A letter that is taken becomes Q, but channels leave colours the name S."""
    own, axes = inner.axes.replace("C", "S") if inner.colour and "C" in letters else inner.axes, ""
    for letter in letters:
        axes += "Q" if letter in axes + own else letter
    return axes + own


def read_stack(folder: Path, read: Callable[[Path], Picture], max_bytes: int) -> Picture:
    """With the metadata of its first file, and that of each channel's first."""
    paths, letters, sizes = _grid(folder)
    first = read(paths[0])
    check_size((*sizes, *first.pixels.shape), first.pixels.dtype, max_bytes)
    pixels, slices = np.empty((len(paths), *first.pixels.shape), first.pixels.dtype), []
    for index, path in enumerate(paths):
        picture = read(path) if index else first
        if _form(picture) != _form(first) or picture.spacing != first.spacing:
            raise ValueError(
                f"{path} is {_form(picture)} and {paths[0].name} {_form(first)}, or their pixel "
                "sizes differ; the files of a stack must be alike"
            )
        pixels[index] = picture.pixels
        slices.append(replace(picture, pixels=pixels[index]))
        if index == 1 and set(first.axes) & set("TZ") and np.array_equal(*pixels[:2]):
            raise ValueError(f"each file in {folder} opens their whole set; give just {paths[0]}")

    def stacked(parts: Sequence[Any]) -> NDArray:
        return np.reshape(parts, (*sizes, *parts[0].shape))

    masks = [np.broadcast_to(s.mask is not None and s.mask, s.pixels.shape) for s in slices]
    differs = any(_own_metadata(each) != _own_metadata(first) for each in slices)
    stack = replace(
        first,
        pixels=pixels.reshape(*sizes, *first.pixels.shape),
        axes=(axes := _axes(letters, first)),
        name=None,
        alpha=None if first.alpha is None else stacked([each.alpha for each in slices]),
        mask=stacked(masks) if any(each.mask is not None for each in slices) else None,
        unread=(*first.unread, *["metadata of the later files"] * differs),
        metadata={},  # which describes one slice
    )
    if (axis := axes.find("C", 0, len(sizes))) < 0:
        return stack
    channels = slices[:: math.prod(sizes[axis + 1 :])][: sizes[axis]]
    return replace(
        stack,
        channel_names=tuple(each.by_channel(each.channel_names)[0] for each in channels),
        channel_tints=tuple(each.by_channel(each.channel_tints)[0] for each in channels),
        optics=tuple(each.by_channel(each.optics)[0] or {} for each in channels),
        modalities=tuple(each.by_channel(each.modalities)[0] for each in channels),
    )
