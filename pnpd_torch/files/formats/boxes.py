"""The boxes of ISO/IEC 23008-12, in which HEIC and AVIF say how an image is to be shown."""

import io
import struct
from collections.abc import Iterator
from fractions import Fraction

_Box = tuple[bytes, slice]  # a type, and the place of the content


def _boxes(data: bytes, start: int, stop: int) -> Iterator[_Box]:
    while start + 8 <= stop:
        size, header = int.from_bytes(data[start : start + 4]), 8
        if size == 1:
            size, header = int.from_bytes(data[start + 8 : start + 16]), 16
        end = min(start + max(size, header), stop) if size else stop
        yield data[start + 4 : start + 8], slice(start + header, end)
        start = end


class Items:
    """The images and the blocks of metadata in a file."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        meta = dict(_boxes(data, 0, len(data))).get(b"meta", slice(0, 0))
        self._meta = dict(_boxes(data, meta.start + 4, meta.stop))  # past a version and flags
        self.primary = int.from_bytes(data[self._meta.get(b"pitm", slice(0))][4:])

    def _inside(self, place: slice | None, skipped: int = 0) -> list[_Box]:
        return list(_boxes(self._data, place.start + skipped, place.stop)) if place else []

    def _associations(self) -> dict[int, list[_Box]]:
        parts, found = self._inside(self._meta.get(b"iprp")), dict[int, list[_Box]]()
        known = self._inside(dict(parts).get(b"ipco"))
        for table in (io.BytesIO(self._data[place]) for kind, place in parts if kind == b"ipma"):
            version, flags, count = struct.unpack(">B2xBI", table.read(8))
            width = 1 + flags % 2
            for _ in range(count):
                item, (length,) = int.from_bytes(table.read(4 if version else 2)), table.read(1)
                marked = [int.from_bytes(table.read(width)) for _ in range(length)]
                indices = [each % 2 ** (8 * width - 1) for each in marked]
                found[item] = [known[index - 1] for index in indices if 0 < index <= len(known)]
        return found

    def place(self, kind: bytes, start: bytes = b"") -> slice | None:
        """Of the content of the primary image's property."""
        own = self._associations().get(self.primary, [])
        return next((at for k, at in own if k == kind and self._data[at].startswith(start)), None)

    def content(self, kind: bytes, start: bytes = b"") -> bytes:
        return self._data[self.place(kind, start) or slice(0)]

    def is_turned(self) -> bool:
        """Whether the container gives any image an orientation."""
        kinds = {kind for own in self._associations().values() for kind, _ in own}
        return not kinds.isdisjoint((b"irot", b"imir"))

    def aperture(self, height: int, width: int) -> tuple[slice, slice] | None:
        """The rows and columns that are shown of the primary image, before it is turned."""
        if not (clap := self.content(b"clap")):
            return None
        numbers = struct.unpack(">4IiIiI", clap)
        columns, rows, right, down = map(Fraction, numbers[::2], numbers[1::2])

        def window(whole: int, size: Fraction, offset: Fraction) -> slice:
            start = int((whole - size) / 2 + offset)  # the offset is that of the centre
            if not 0 <= start < start + round(size) <= whole:
                raise OSError("its crop lies outside it")
            return slice(start, start + round(size))

        if (rows, columns) == (height, width):  # as it is once a decoder has cropped it
            return None
        return window(height, rows, down), window(width, columns, right)

    def _extents(self) -> Iterator[tuple[int, list[slice]]]:
        table = io.BytesIO(self._data[self._meta[b"iloc"]])

        def number(size: int) -> int:
            if len(field := table.read(size)) < size:
                raise EOFError("its table of places ends early")
            return int.from_bytes(field)

        version, sizes = number(4) >> 24, number(2)
        offset, length, base, index = (sizes >> shift & 15 for shift in (12, 8, 4, 0))
        for _ in range(number(4 if version == 2 else 2)):
            item, method = number(4 if version == 2 else 2), number(2 * bool(version)) & 15
            number(2)  # another file's, which none uses
            origin = number(base) + (self._meta[b"idat"].start if method == 1 else 0)
            widths = (index * bool(version), offset, length)
            extents = [list(map(number, widths)) for _ in range(number(2))]
            yield item, [slice(origin + at, origin + at + size) for _, at, size in extents]

    def exif(self) -> bytes | None:
        """As it is stored, from its TIFF header on."""
        listing = self._meta[b"iinf"]
        for _, place in self._inside(listing, 8 if self._data[listing.start] else 6):
            entry = self._data[place]
            width = 4 if entry[0] == 3 else 2
            if entry[6 + width : 10 + width] == b"Exif":
                extents = dict(self._extents())[int.from_bytes(entry[4 : 4 + width])]
                block = b"".join(self._data[each] for each in extents)
                return block[4 + int.from_bytes(block[:4]) :]
        return None
