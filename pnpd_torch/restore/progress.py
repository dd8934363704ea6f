"""Counting the steps of a call, whose total is only forecast until its last one."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

Show = Callable[[int, int], object]


class Progress:
    """Each step raises `done` by one, and `done` meets the total only at the end."""

    def __init__(self, show: Show | None = None) -> None:
        self._show, self._done, self._left, self._later = show, 0, 0, 0

    def expect(self, steps: int) -> None:
        """Forecast the steps of all the parts to come."""
        self._later = steps

    @contextmanager
    def part(self, steps: int) -> Iterator[Callable[[], None]]:
        """Yield the tick for a part of about this many steps."""
        self._later, self._left = self._later - steps, steps
        yield self._tick
        if steps:
            self._count(0)

    def _tick(self) -> None:
        self._left -= 1
        if self._left != 0:  # the last forecast step counts when the part is over
            self._count(max(self._left, 1))

    def _count(self, left: int) -> None:
        self._done += 1
        if self._show is not None:
            self._show(self._done, self._done + left + self._later)
