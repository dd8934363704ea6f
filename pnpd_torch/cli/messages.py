"""What the command says on standard error: one line for each error, warning or notice."""

import logging
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from pnpd_torch.pictures.explaining import in_flags

_CONTROLS = re.compile(r"[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """With escapes for what would steer a terminal, since a name may hold any character."""
    return _CONTROLS.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def say(text: str) -> None:
    line = "pnpd: " + printable(re.sub(r"\s*\n\s*", " ", text.strip()))
    if "tqdm" in sys.modules:  # a bar may be on the screen
        from tqdm import tqdm

        tqdm.write(line, file=sys.stderr)
    else:
        print(line, file=sys.stderr)


@contextmanager
def warnings_in_flags(said: list[str], about: str = "") -> Iterator[None]:
    """Show each warning after what it is `about`, and add it to those that were `said`."""

    def show(message: object, *_: object, **__: object) -> None:
        said.append(in_flags(str(message)))
        say(f"warning: {about}{said[-1]}")

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())


@contextmanager
def one_line_notices() -> Iterator[None]:
    """Show warnings and the package's log without file names and lines of source."""
    logger, handler = logging.getLogger("pnpd_torch"), _Notices()
    level, propagate = logger.level, logger.propagate
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate
