"""One clear error for a file that cannot be read, however its library complains."""

import logging
import re
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_LIBRARY_LOGS = ("tifffile", "imagecodecs", "liffile")
# After logging one of these, tifffile goes on with fewer planes or with zeros.
_LOST_DATA = re.compile(r"invalid (page )?offset|corrupted|is missing|failed to (read|reshape)")
_UNSUPPORTED = re.compile(r"not (yet )?(supported|implemented)|unsupported", re.IGNORECASE)


class _Complaints(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.lost_data = False

    def emit(self, record: logging.LogRecord) -> None:
        self.lost_data |= bool(_LOST_DATA.search(record.getMessage()))


def _is_our_refusal(error: Exception) -> bool:
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    raised_in = frame.f_globals.get("__name__", "")
    return type(error) is ValueError and raised_in.startswith(f"{__package__}.")


@contextmanager
def naming_damage(path: Path, kind: str) -> Iterator[None]:
    """Turn any failure to read into a ValueError that starts with the file's name."""
    complaints = _Complaints()
    for name in _LIBRARY_LOGS:
        logging.getLogger(name).addHandler(complaints)
    try:
        yield
        if complaints.lost_data:
            raise EOFError("some of its planes are missing")
    except (ImportError, MemoryError, PermissionError):
        raise
    except Exception as error:
        if _is_our_refusal(error):
            raise ValueError(f"{path}: {error}") from None
        cause = str(error).strip().partition("\n")[0][:120] or type(error).__name__
        if isinstance(error, NotImplementedError) or _UNSUPPORTED.search(cause):
            raise ValueError(
                f"{path} is a kind of {kind} that pnpd cannot read ({cause}); save it as plain TIFF"
            ) from error
        raise ValueError(
            f"{path} is truncated, damaged or not {kind} ({cause}); copy or save it again"
        ) from error
    finally:
        for name in _LIBRARY_LOGS:
            logging.getLogger(name).removeHandler(complaints)
