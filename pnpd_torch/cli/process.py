"""Liberties that `pnpd deblur` takes when the process is its own.

On a small picture, starting and stopping Python costs far more than the deblurring.
"""

import gc
import os
import signal
import sys
import threading
from contextlib import suppress
from importlib import import_module
from typing import NoReturn

# Imports make many objects and no garbage, and are over well within this many seconds.
_SECONDS_WITHOUT_COLLECTION = 8

# Before it loads a kernel, Numba probes for these slow imports, which no kernel of ours needs.
_PROBES = {"numba.np.arraymath": "scipy.linalg.cython_blas", "numba.core.typing.cffi_utils": "cffi"}

_claimed = False


def _resume_collection() -> None:
    gc.freeze()
    gc.enable()


def claim() -> None:
    global _claimed
    _claimed = True
    # Being told to stop unwinds as Ctrl-C does, which removes a half-written file.
    for name in ("SIGTERM", "SIGHUP"):
        number = getattr(signal, name, None)
        if number is not None and signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, signal.default_int_handler)
    gc.disable()
    timer = threading.Timer(_SECONDS_WITHOUT_COLLECTION, _resume_collection)
    timer.daemon = True
    timer.start()


def import_numba_lightly() -> None:
    """Let Numba's probes fail at once. The hidden modules can be imported again afterwards."""
    if not _claimed:
        return
    hidden = [name for name in _PROBES.values() if name not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    try:
        for prober in _PROBES:
            with suppress(ImportError):  # another version of Numba only starts more slowly
                import_module(prober)
    finally:
        for name in hidden:
            del sys.modules[name]


def leave(status: int) -> NoReturn:
    """Exit without taking the interpreter apart. Every file must be closed by now."""
    try:
        sys.stdout.flush()
        sys.stderr.flush()
    finally:
        os._exit(status)
