"""The tag directories of classic TIFF, of which EXIF blocks and most raw files are made."""

import io
import struct
from collections.abc import Collection, Iterable
from typing import IO, NamedTuple

ASCII, SHORT, LONG, UNDEFINED = 2, 3, 4, 7
_SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4, 129: 1}
_PHOTOMETRIC, _SUBDIRECTORIES, _CFA_PATTERN, _DNG_VERSION = 262, 330, 33422, 50706
_RAW_PHOTOMETRICS = (32803, 34892)  # a colour mosaic, and linear raw


class Entry(NamedTuple):
    code: int
    kind: int
    length: int  # in values
    value: bytes
    place: int = 0  # of the value
    slot: int = 0  # the place of the entry itself


class Directories:
    """Raises a struct.error or a KeyError where the structure is broken."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file, self.size = file, file.seek(0, io.SEEK_END)
        file.seek(0)
        start = file.read(8)
        self.order = {b"II": "<", b"MM": ">"}[start[:2]]
        version, self.first = struct.unpack(f"{self.order}HI", start[2:])
        if version == 43:
            raise KeyError("BigTIFF has other entries")

    def read(self, offset: int, codes: Collection[int] | None = None) -> dict[int, Entry]:
        self.file.seek(offset)
        (count,) = struct.unpack(f"{self.order}H", self.file.read(2))
        table, entries, room = self.file.read(12 * count), {}, 2 * self.size
        for index, row in enumerate(struct.iter_unpack(f"{self.order}HHII", table)):
            (code, kind, length, pointer), slot = row, offset + 2 + 12 * index
            size = _SIZES.get(kind, 0) * length
            place = pointer if size > 4 else slot + 8
            is_wanted = code not in entries and (codes is None or code in codes)
            if is_wanted and 0 < size <= min(self.size - place, room):
                self.file.seek(place)
                entries[code] = Entry(code, kind, length, self.file.read(size), place, slot)
                room -= size  # entries that all claim the whole file must not fill the memory
        return entries

    def numbers(self, entry: Entry | None) -> tuple[int, ...]:
        letter = entry and {SHORT: "H", LONG: "I", 13: "I"}.get(entry.kind)
        if entry is None or not letter:
            return ()
        return struct.unpack(f"{self.order}{entry.length}{letter}", entry.value)

    def below(self, entry: Entry | None) -> dict[int, Entry]:
        """The directory that an entry points to. Editors leave pointers that lead nowhere."""
        try:
            return self.read(self.numbers(entry)[0])
        except (IndexError, struct.error):
            return {}


def pack(entries: Iterable[Entry], offset: int, order: str) -> bytes:
    """A directory and its values, for the place `offset`."""
    rows = sorted(entries)
    table, values = struct.pack(f"{order}H", len(rows)), b""
    for entry in rows:
        table += struct.pack(f"{order}HHI", entry.code, entry.kind, entry.length)
        if len(entry.value) <= 4:
            table += entry.value.ljust(4, b"\0")
        else:
            table += struct.pack(f"{order}I", offset + 6 + 12 * len(rows) + len(values))
            values += entry.value + bytes(len(entry.value) % 2)
    return table + bytes(4) + values


def holds_raw_data(file: IO[bytes]) -> bool:
    """Whether a TIFF is a DNG, or has a sensor's own values in or below its first directory."""
    try:
        tiff = Directories(file)
        first = tiff.read(tiff.first, (_PHOTOMETRIC, _SUBDIRECTORIES, _CFA_PATTERN, _DNG_VERSION))
        places = tiff.numbers(first.get(_SUBDIRECTORIES))[:16]
        pages = [first, *(tiff.read(place, [_PHOTOMETRIC]) for place in places)]
    except (KeyError, struct.error):
        return False
    kinds = {kind for page in pages for kind in tiff.numbers(page.get(_PHOTOMETRIC))}
    return _DNG_VERSION in first or not kinds.isdisjoint(_RAW_PHOTOMETRICS)
