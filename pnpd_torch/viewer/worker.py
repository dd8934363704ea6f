"""Running one task at a time off the window's thread, with its progress, warnings and errors."""

import logging
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from pnpd_torch.pictures.explaining import explain, in_flags, is_expected

PREVIEWING = "Previewing"
"""The one stage that a newer task cuts short. What the others find is of use to that task too."""

Progress = Callable[[str, int, int], None]
"""Takes the stage, the steps done and their total, which is 0 if it is not known."""


class _CancelledError(Exception):
    pass


@contextmanager
def collected_warnings(said: list[str]) -> Iterator[None]:
    """Those of this thread. Python's handler serves all threads, so the others' are passed on."""
    thread, earlier = threading.get_ident(), warnings.showwarning

    def show(message: Any, category: type[Warning], *more: Any, **named: Any) -> None:
        if threading.get_ident() == thread and issubclass(category, UserWarning):
            said.append(in_flags(str(message)))
        else:
            earlier(message, category, *more, **named)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield


def sentence(error: Exception) -> str:
    """For the window. A fault of ours also goes to the log, with its traceback."""
    if is_expected(error):
        return in_flags(explain(error))
    logging.getLogger("pnpd_torch").error("a fault in the viewer", exc_info=error)
    return f"a fault in pnpd ({type(error).__name__}: {error}); the terminal has the traceback"


@dataclass
class Outcome:
    then: Callable[[Any], Any]
    """For the window to call with the `value`, if there is no `error`."""
    value: Any = None
    error: str = ""
    is_cancelled: bool = False
    warnings: list[str] = field(default_factory=list)


class Worker:
    """The window submits tasks and polls. A task that is not the newest has no outcome."""

    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(1, "pnpd")
        self._newest: Future[Outcome] | None = None
        self._count = self._cancelled = 0
        self.progress = "", 0, 0

    @property
    def is_busy(self) -> bool:
        return self._newest is not None

    def submit(self, task: Callable[[Progress], Any], then: Callable[[Any], Any]) -> None:
        if self._newest is not None:
            self._newest.cancel()  # if it has not begun
        self._count += 1
        self._newest = self._pool.submit(self._run, task, Outcome(then), self._count)

    def cancel(self) -> None:
        """All tasks so far stop at their next step."""
        self._cancelled = self._count

    def poll(self) -> Outcome | None:
        if self._newest is None or not self._newest.done():
            return None
        outcome, self._newest, self.progress = self._newest.result(), None, ("", 0, 0)
        return outcome

    def _run(self, task: Callable[[Progress], Any], outcome: Outcome, number: int) -> Outcome:
        def progress(stage: str, done: int, total: int) -> None:
            is_stale = stage == PREVIEWING and number < self._count
            # Python waits for this thread when it exits.
            if is_stale or number <= self._cancelled or not threading.main_thread().is_alive():
                raise _CancelledError
            self.progress = stage, done, total

        try:
            with collected_warnings(outcome.warnings):
                outcome.value = task(progress)
        except _CancelledError:
            outcome.is_cancelled = True
        except Exception as error:
            outcome.error = sentence(error)
        return outcome
