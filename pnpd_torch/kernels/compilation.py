"""Compiling the kernels once, and running them on as many threads as torch uses."""

import os
import threading
from collections.abc import Callable
from typing import Any

import numba
import torch
from numpy.typing import NDArray

# Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy"}

# Below this many elements, waking a thread costs more than it saves.
_ELEMENTS_PER_THREAD = 8192

# One of Numba's threading layers aborts the process when two threads enter it, and another when
# it is entered after a fork. Whoever cannot have this lock runs the kernel on their own thread.
_pool = threading.Lock()
_pool_started = False


def _close_pool() -> None:
    _pool.acquire(blocking=False)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_pool)


def routine(function: Callable[..., Any]) -> Any:
    """Compile a part of a kernel."""
    return numba.njit(**_OPTIONS)(function)


def row_routine(function: Callable[..., Any]) -> Any:
    """Compile a short loop into its callers."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point, whose first argument is the number of workers."""
    try:
        return numba.njit(parallel=True, cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the install nor the user's cache folder can be written
        return numba.njit(parallel=True, **_OPTIONS)(function)


def _start_pool() -> None:
    """Start Numba's threads, which overwrites the OpenMP thread count that torch reads."""
    global _pool_started
    threads = torch.get_num_threads()
    numba.get_num_threads()
    if torch.get_num_threads() != threads:
        torch.set_num_threads(threads)
    _pool_started = True


def launch(compiled: Any, elements: int, *arguments: object) -> None:
    """Run a kernel over `elements` numbers."""
    if not _pool_started:
        _start_pool()
    threads = min(torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    workers = min(threads, elements // _ELEMENTS_PER_THREAD)
    if workers < 2 or not _pool.acquire(blocking=False):
        compiled(1, *arguments)
        return
    before = numba.get_num_threads()
    try:
        if before != threads:
            numba.set_num_threads(threads)
        compiled(workers, *arguments)
    finally:
        if before != threads:
            numba.set_num_threads(before)
        _pool.release()


def array(tensor: torch.Tensor) -> NDArray:
    """The tensor's memory, or a copy of it where it is not contiguous."""
    return tensor.contiguous().numpy(force=True)
