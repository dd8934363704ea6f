"""Which of a picture's channels are restored, and which pass through."""

from collections.abc import Sequence
from dataclasses import replace

from pnpd_torch.files.picture import Picture

_COLOURS = {"rgb": ("red", "green", "blue"), "cmyk": ("cyan", "magenta", "yellow", "black")}


def _names(picture: Picture) -> Sequence[str | None]:
    if picture.colour and "S" not in picture.axes:
        return _COLOURS[picture.colour]
    return picture.by_channel(picture.channel_names)


def listed(picture: Picture, indices: Sequence[int]) -> str:
    """Such as "0 (DAPI), 2"."""
    names = _names(picture)
    return ", ".join(f"{n}" + f" ({names[n]})" * bool(names[n]) for n in indices)


def _index(picture: Picture, word: str) -> int:
    names = [(name or "").casefold() for name in _names(picture)]
    if word.isdecimal() and int(word) < len(names):
        return int(word)
    if (count := names.count(word.casefold())) == 1:
        return names.index(word.casefold())
    remedy = f"give --channels some of {listed(picture, range(len(names)))}"
    if "C" not in picture.axes:
        remedy = f"its axes are {picture.axes}, so leave --channels out, or name a C with --axes"
    raise ValueError(f"it has {count or 'no'} channel{'s' * bool(count)} called {word!r}; {remedy}")


def picked(picture: Picture, wanted: Sequence[str]) -> Picture:
    """With all channels passing but those `wanted`, each by its name or its number from 0."""
    taken = {_index(picture, word) for word in wanted}
    return replace(picture, passing=frozenset(range(picture.length("C"))) - taken)
