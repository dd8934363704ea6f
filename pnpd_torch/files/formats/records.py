"""Records of processing as plain text: in a comment, in wrapped lines, or after a file's data."""

import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from pnpd_torch.files.picture import PROGRAM

_LONGEST_TRAILER = 2**20
_ALIGNMENT = 16  # so that a trailer is a whole number of values of any type


def is_record(line: str) -> bool:
    return line.startswith(f"{PROGRAM} ") and line.isascii() and line.isprintable()


def as_text(records: Sequence[str]) -> bytes:
    return "\n".join(records).encode("ascii")


def in_text(text: bytes) -> tuple[str, ...]:
    """Nothing if any line is not ours, since the text is then the user's."""
    lines = tuple(text.decode("latin-1").splitlines())
    return lines if all(map(is_record, lines)) else ()


def unwrapped(lines: Iterable[str], width: int) -> tuple[str, ...]:
    """The records among other lines. One goes on if the next word had no room in its line."""
    records, before = list[str](), ""
    for line in lines:
        if is_record(line):
            records.append(line)
        elif before and len(f"{before} {line.partition(' ')[0]}") > width:
            records[-1] += f" {line}"
        else:
            line = ""
        before = line
    return tuple(filter(is_record, records))


def trailer(records: Sequence[str]) -> bytes:
    """For the end of a file whose format has no place for text, and whose header gives its size."""
    text = b"\n" + as_text(records) + b"\n"
    return text.rjust(len(text) + -len(text) % _ALIGNMENT, b"\n") if records else b""


def in_trailer(path: Path) -> tuple[str, ...]:
    with path.open("rb") as file:
        file.seek(max(file.seek(0, io.SEEK_END) - _LONGEST_TRAILER, 0))
        end = file.read()
    backwards = re.match(rb"\n((?:[ -~]+ %b\n)+)" % re.escape(PROGRAM[::-1]).encode(), end[::-1])
    return in_text(backwards[1][::-1].lstrip()) if backwards else ()
