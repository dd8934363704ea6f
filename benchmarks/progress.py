"""Showing on stderr how far a benchmark is, while its figures go to stdout.

They are plain lines, which read as well in a log, and nothing runs beside the code that is timed.
"""

import sys
import time
from collections.abc import Iterable, Iterator, Sized
from typing import TypeVar

Item = TypeVar("Item")

_SECONDS_BETWEEN_LINES = 3.0

_began = _last_line = time.monotonic()


def say(text: str) -> None:
    global _last_line
    _last_line = time.monotonic()
    print(f"[{_last_line - _began:4.0f} s] {text}", file=sys.stderr, flush=True)


def shown(items: Iterable[Item], what: str) -> Iterator[Item]:
    """The items. Says which one is next, unless a line was written a moment ago."""
    total = f" of {len(items)}" if isinstance(items, Sized) else ""
    for number, item in enumerate(items, 1):
        if time.monotonic() - _last_line >= _SECONDS_BETWEEN_LINES:
            say(f"{what} {number}{total}")
        yield item
