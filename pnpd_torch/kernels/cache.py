"""Compiled kernels on disk, keyed on all that they are made from, and checked before they run.

Numba's own cache watches only a kernel's own file, so it would go on running the old code of a
routine that lives in another. It also runs damaged machine code, and reads no folder that it cannot
write. This one takes its place, and has one file for each kernel, signature and processor.
"""

import hashlib
import logging
import os
import pickle
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, ccallback, registry, serialize
from numba.misc.appdirs import AppDirs

_DIGEST_BYTES = 32

_said = threading.Lock()


def _fingerprint(folder: Path) -> str:
    """Of the compiler and of every source in a kernel's folder, which holds all that it calls."""
    digest = hashlib.sha256(f"{numba.__version__} {llvmlite.__version__}".encode())
    for source in sorted(folder.glob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


def keyed(function: Callable[..., Any]) -> Callable[..., Any]:
    """Files and symbols are named after it. Call this on import, while the sources match."""
    function.__qualname__ += "_" + _fingerprint(Path(function.__code__.co_filename).parent)
    return function


def _folders(function: Callable[..., Any]) -> Iterator[Path]:
    """Where Numba would look, in its order."""
    if chosen := numba.config.CACHE_DIR:  # type: ignore[attr-defined]
        yield Path(chosen, __package__)
    yield Path(function.__code__.co_filename).with_name("__pycache__")
    if (own := Path(AppDirs("numba", False).user_cache_dir)).is_absolute():  # or there is no home
        yield own / __package__


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _announce(can_keep: bool) -> None:
    """Say why the first call is slow."""
    if not _said.acquire(blocking=False):
        return
    if can_keep:
        logging.getLogger("pnpd_torch").info("compiling the CPU kernels; this happens once")
    else:
        logging.getLogger("pnpd_torch").warning(
            "compiling the CPU kernels in each run, as no folder for them can be written; set "
            "NUMBA_CACHE_DIR to one that can"
        )


class _Cache(caching.NullCache, caching.CompileResultCacheImpl):
    """The interface of a cache, with Numba's way to store a compiled function."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def _name(self, signature: object, codegen: Any) -> str:
        key = f"{signature} {codegen.magic_tuple()} {sys.implementation.cache_tag}"
        digest = hashlib.sha256(key.encode()).hexdigest()[:16]
        return f"{self._function.__module__}.{self._function.__qualname__}-{digest}.nbc"

    def load_overload(self, sig: object, target_context: Any) -> Any:
        target_context.refresh()
        name = self._name(sig, target_context.codegen())
        for folder in _folders(self._function):
            with suppress(OSError):
                data = (folder / name).read_bytes()
                digest, content = data[:_DIGEST_BYTES], data[_DIGEST_BYTES:]
                if hashlib.sha256(content).digest() == digest:
                    return self.rebuild(target_context, pickle.loads(content))
            if can_keep := _is_writable(folder):  # this is where it would have gone
                break
        _announce(can_keep)
        return None

    def save_overload(self, sig: object, cres: Any) -> None:
        """A kernel that cannot be saved, as on a full disk, runs all the same."""
        folder = next(filter(_is_writable, _folders(self._function)), None)
        if folder is None or cres.library.has_dynamic_globals:  # addresses hold for one process
            return
        content = serialize.dumps(self.reduce(cres))
        temporary = folder / f"{os.urandom(8).hex()}.tmp"
        with suppress(OSError):
            try:
                temporary.write_bytes(hashlib.sha256(content).digest() + content)
                temporary.replace(folder / self._name(sig, cres.codegen))
            finally:
                temporary.unlink(missing_ok=True)


class CachedFunction(registry.CPUDispatcher):
    """`numba.njit` for a `keyed` function."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        super().__init__(function, locals={}, targetoptions={"nopython": True, **options})
        self._cache = _Cache(function)


class CachedCallback(ccallback.CFunc):
    """`numba.cfunc` for a `keyed` function."""

    def __init__(self, function: Callable[..., Any], signature: Any, **options: Any) -> None:
        super().__init__(function, (signature.args, signature.return_type), {}, options)
        self._cache = _Cache(function)
        self.compile()
