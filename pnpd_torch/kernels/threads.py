"""Running a compiled kernel on as many threads as torch uses."""

import os
import sys
import threading
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numba
import torch
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from pnpd_torch.kernels.cache import CachedFunction, keyed

_intrinsic: Any = intrinsic  # its stubs do not drop the first argument

# Below this many elements, waking a thread costs more than it saves.
_ELEMENTS_PER_THREAD = 8192

# One of Numba's threading layers aborts the process when two threads enter it, and another when
# it is entered after a fork. Whoever cannot have this lock runs the kernel on their own thread.
_pool = threading.Lock()
_pool_started = False

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _pool.acquire(blocking=False))


@_intrinsic
def _address_of(_: Any, value: Any) -> Any:
    """&value, which holds until the calling function returns."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        slot = cgutils.alloca_once_value(builder, values[0])
        return builder.ptrtoint(slot, cgutils.intp_t)

    return numba.intp(value), build


@_intrinsic
def _call(_: Any, address: Any, worker: Any, workers: Any, pointer: Any) -> Any:
    """(*address)(worker, workers, pointer), as C would write it."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.intp_t] * 3)
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), values[1:])
        return context.get_dummy_value()

    return numba.void(*[numba.intp] * 4), build


def _in_turn(address: int, workers: int, arguments: tuple, first: int, stop: int) -> None:
    pointer = _address_of(arguments)
    for turn in range(first, stop):
        _call(address, turn, workers, pointer)


def _at_once(address: int, workers: int, arguments: tuple, phases: int) -> None:
    pointer = _address_of(arguments)
    for phase in range(phases):
        for worker in numba.prange(workers):
            _call(address, phase * workers + numba.intp(worker), workers, pointer)


_serial = CachedFunction(keyed(_in_turn), nogil=True)
_parallel = CachedFunction(keyed(_at_once), nogil=True, parallel=True)


def count_workers(elements: int) -> int:
    """How many threads should share this many numbers."""
    threads = min(torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    return max(min(threads, elements // _ELEMENTS_PER_THREAD), 1)


def _start_pool() -> None:
    """Start Numba's threads, which overwrites the OpenMP thread count that torch reads."""
    global _pool_started
    threads = torch.get_num_threads()
    numba.get_num_threads()
    if torch.get_num_threads() != threads:
        torch.set_num_threads(threads)
    _pool_started = True


def _on_fewer_threads(address: int, workers: int, arguments: tuple, phases: int) -> None:
    before = numba.get_num_threads()
    numba.set_num_threads(workers)
    try:
        _parallel(address, workers, arguments, phases)
    finally:
        numba.set_num_threads(before)


@cache
def _python_pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]


def _on_pythons_threads(address: int, workers: int, arguments: tuple, phases: int) -> None:
    """For macOS, where Numba's OpenMP layer beside torch's aborts the process.

    Its other layer there aborts when two threads enter it, and a choice of it would hold for all
    users of Numba in the process. So no layer is started. The kernels run without the GIL.
    """
    run, submit = partial(_serial, address, workers, arguments), _python_pool().submit
    for first in range(0, phases * workers, workers):
        stop, shares = first + workers, list[Future]()
        try:
            with suppress(RuntimeError):  # Python is ending, and leaves the rest to this thread
                for turn in range(stop - 1, first, -1):
                    shares.append(submit(run, turn, turn + 1))
            run(first, stop - len(shares))
        finally:
            wait(shares)
        for share in shares:
            share.result()


def launch(address: int, workers: int, arguments: tuple, phases: int) -> None:
    if workers == 1 or not _pool.acquire(blocking=False):
        _serial(address, workers, arguments, 0, phases * workers)
        return
    try:
        if sys.platform == "darwin":
            _on_pythons_threads(address, workers, arguments, phases)
            return
        if not _pool_started:
            _start_pool()
        if workers == numba.config.NUMBA_NUM_THREADS:  # type: ignore[attr-defined]
            _parallel(address, workers, arguments, phases)
        else:
            _on_fewer_threads(address, workers, arguments, phases)
    finally:
        _pool.release()
