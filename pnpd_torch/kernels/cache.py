"""Numba's cache on disk, keyed on all that a kernel is made from.

Numba itself watches only a kernel's own file, by its date and size. It would go on running the old
code of a routine that lives in another file.
"""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba


def _fingerprint(folder: Path) -> str:
    """Of the compiler and of every source in a kernel's folder, which holds all that it calls."""
    digest = hashlib.sha256(f"{numba.__version__} {llvmlite.__version__}".encode())
    for source in sorted(folder.glob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


def keyed(function: Callable[..., Any]) -> Callable[..., Any]:
    """Numba names its files after the function. Call this on import, while the sources match."""
    function.__qualname__ += "_" + _fingerprint(Path(function.__code__.co_filename).parent)
    return function


def cached(decorator: Any, function: Callable[..., Any], *signature: Any, **options: Any) -> Any:
    """Apply one of Numba's decorators to a `keyed` function, with the cache if there can be one."""
    try:
        return decorator(*signature, cache=True, **options)(function)
    except RuntimeError:  # neither the install nor the user's cache folder can be written
        return decorator(*signature, **options)(function)
