"""EXIF blocks. They are changed in place, since a maker's notes point to bytes all over them."""

import io
import struct
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any

from pnpd_torch.files.formats.directories import ASCII, LONG, SHORT, Directories, Entry, pack

PREFIX = b"Exif\0\0"
ORIENTATION = 274
MAKER_NOTES = "camera maker's notes"
POINTERS = (34665, 34853)  # to the camera's settings, and to its position
_RESOLUTIONS = (282, 283)
_WIDTHS, _HEIGHTS = (256, 40962), (257, 40963)
_MAKER_NOTE, _INTEROPERABILITY = 37500, 40965
# Description, make, model, date, artist and copyright; and the rating and captions of Windows.
DESCRIPTIVE = (270, 271, 272, 306, 315, 33432, 18246, 18249, *range(40091, 40096))


def _opened(block: bytes) -> tuple[Directories, dict[int, Entry]]:
    tiff = Directories(io.BytesIO(block))
    return tiff, tiff.read(tiff.first)


def orientation(block: bytes) -> int | None:
    """None if the block is damaged."""
    try:
        tiff, first = _opened(block)
    except (KeyError, struct.error):
        return None
    return (*tiff.numbers(first.get(ORIENTATION)), 1)[0]


def sides(block: bytes) -> tuple[int, ...]:
    """The width and the height that the camera stored, or nothing."""
    tiff, first = _opened(block)
    settings = tiff.below(first.get(POINTERS[0]))
    return tiff.numbers(settings.get(_WIDTHS[1])) + tiff.numbers(settings.get(_HEIGHTS[1]))


def upright(block: bytes, width: int, height: int, swapped: bool) -> bytes:
    """The block for the picture once it has been turned."""
    (tiff, first), result = _opened(block), bytearray(block)
    wanted = {ORIENTATION: 1} | dict.fromkeys(_WIDTHS, width) | dict.fromkeys(_HEIGHTS, height)
    for entry in (tiff.below(first.get(POINTERS[0])) | first).values():
        if entry.code in wanted and entry.length == 1 and entry.kind in (SHORT, LONG):
            number = min(wanted[entry.code], 256 ** len(entry.value) - 1)
            letter = "H" if entry.kind == SHORT else "I"
            struct.pack_into(tiff.order + letter, result, entry.place, number)
    across, down = map(first.get, _RESOLUTIONS)
    if swapped and across and down and len(across.value) == len(down.value):
        for entry, other in ((across, down), (down, across)):
            result[entry.place : entry.place + len(other.value)] = other.value
    return bytes(result)


def _movable(directory: dict[int, Entry]) -> list[Entry]:
    return [e for e in directory.values() if e.code not in (_MAKER_NOTE, _INTEROPERABILITY)]


def has_maker_notes(block: bytes) -> bool:
    tiff, first = _opened(block)
    return _MAKER_NOTE in tiff.below(first.get(POINTERS[0]))


def block_of(first: Iterable[Entry], order: str, tail: bytes = b"") -> bytes:
    """With this first directory, after the `tail` of other ones to which it points."""
    header = {"<": b"II*\0", ">": b"MM\0*"}[order] + struct.pack(f"{order}I", 8 + len(tail))
    return header + tail + pack(first, 8 + len(tail), order)


def caption(block: bytes | None) -> bytes:
    entry = _opened(block)[1].get(DESCRIPTIVE[0]) if block else None
    return entry.value.rstrip(b"\0 ") if entry else b""


def from_tiff(
    file: IO[bytes], offset: int | None = None, *, described: bool = True
) -> tuple[bytes | None, tuple[str, ...]]:
    """A block with what a TIFF's page says of the photograph, and the names of what it lacks.

    Unless it is `described` in plain words, the page's description is left out.
    """
    try:
        tiff = Directories(file)
        page = tiff.read(offset or tiff.first, DESCRIPTIVE[0 if described else 1 :] + POINTERS)
    except (KeyError, struct.error):
        return None, ()
    below = {code: tiff.below(page.pop(code, None)) for code in POINTERS}
    tail = b""
    for code, directory in below.items():
        if directory:
            page[code] = Entry(code, LONG, 1, struct.pack(f"{tiff.order}I", 8 + len(tail)))
            tail += pack(_movable(directory), 8 + len(tail), tiff.order)
    if not page:
        return None, ()
    block = block_of(page.values(), tiff.order, tail)
    return block, (MAKER_NOTES,) * (_MAKER_NOTE in below[POINTERS[0]])


def byte_order(block: bytes) -> str:
    return _opened(block)[0].order


def has_directories(block: bytes) -> bool:
    tiff, first = _opened(block)
    return any(tiff.below(first.get(code)) for code in POINTERS)


def tiff_tags(block: bytes, with_pointers: bool) -> list[tuple[Any, ...]]:
    """For tifffile, which refuses pointers: each gets a stand-in one code lower."""
    tiff, first = _opened(block)
    texts = [first[code] for code in DESCRIPTIVE if code in first]
    tags = [(e.code, e.kind if e.kind < 13 else ASCII, e.length, e.value, True) for e in texts]
    pointers = [code for code in POINTERS if with_pointers and tiff.below(first.get(code))]
    return tags + [(code - 1, LONG, 1, 0, True) for code in pointers]


def append_to_tiff(block: bytes, path: Path) -> None:
    """Add the block's directories to a file that has its `tiff_tags` and its byte order."""
    source, first = _opened(block)
    with path.open("rb+") as file:
        tiff = Directories(file)
        for entry in tiff.read(tiff.first, [code - 1 for code in POINTERS]).values():
            end = file.seek(0, io.SEEK_END)
            place, directory = end + end % 2, source.below(first.get(entry.code + 1))
            file.write(bytes(end % 2) + pack(_movable(directory), place, tiff.order))
            file.seek(entry.slot)
            file.write(struct.pack(f"{tiff.order}HHII", entry.code + 1, LONG, 1, place))
