"""Compiling a kernel once for each dtype, and keeping it on disk.

A kernel is a serial function of (worker, workers, arguments) that does one worker's share, and
allocates nothing. `threads` calls it through its address. Written as a parallel loop itself, it
would be compiled three times over. In a kernel of several phases, each of which waits for the one
before, the first argument is phase · workers + worker.
"""

from collections.abc import Callable
from typing import Any

import numba

from pnpd_torch.kernels.cache import CachedCallback, keyed
from pnpd_torch.kernels.threads import launch

_OPTIONS: dict[str, Any] = {
    # Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
    "fastmath": {"contract", "reassoc", "nsz"},
    "error_model": "numpy",
    # Without this, threads would contend for the reference count of each array they slice.
    "_nrt": False,
}


def routine(function: Callable[..., Any]) -> Any:
    """Compile a part of a kernel into its callers."""
    options: Any = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(**options, **_OPTIONS)(function)


class Kernel:
    """Decorates a kernel, which finds its arguments as `arguments[0]`. The first is an array."""

    def __init__(self, function: Callable[..., None]) -> None:
        self._function = keyed(function)
        self._compiled: dict[object, Any] = {}

    def __call__(self, workers: int, *arguments: Any, phases: int = 1) -> None:
        dtype = arguments[0].dtype
        if dtype not in self._compiled:
            pointer = numba.types.CPointer(numba.typeof(arguments))
            signature = numba.void(numba.intp, numba.intp, pointer)
            compiled = CachedCallback(self._function, signature, **_OPTIONS)
            self._compiled.setdefault(dtype, compiled)
        launch(self._compiled[dtype].address, workers, arguments, phases)
