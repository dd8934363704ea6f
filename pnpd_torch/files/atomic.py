"""Writing a file so that it appears whole or not at all."""

import io
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def check_writable(path: str | os.PathLike[str], *, force: bool, store: bool = False) -> None:
    """Refuse a path that cannot or must not be written. A `store` is a folder that is one image."""
    path = Path(path)
    if path.is_dir() and not store:
        raise IsADirectoryError(f"{path} is a folder; give the name of a file")
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise OSError(f"{path} is a device or a pipe; give the name of an ordinary file")
    if os.path.lexists(path) and not force:
        raise _exists(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"there is no folder {path.parent} to write {path.name} in; make it"
        )
    probe = _beside(path.resolve())
    try:
        probe.touch(exist_ok=False)
    except OSError as error:
        raise _unwritten(path, error) from error
    probe.unlink()


@contextmanager
def atomic_write(
    path: str | os.PathLike[str], *, force: bool, store: bool = False
) -> Iterator[Path]:
    """Yield a free path with the same folder and suffix, and on success move it to `path`.

    An existing `path` is replaced only with `force`. With `store`, the caller makes a folder.
    """
    path = Path(path)
    check_writable(path, force=force, store=store)
    target = path.resolve()  # a symbolic link stays one
    temporary = _beside(target, "".join(part for part in path.suffixes[-2:] if len(part) < 16))
    try:
        yield temporary
        if store:
            check_writable(path, force=force, store=True)
            _move_folder(temporary, target)
        else:
            _move_file(temporary, target, force)
    except OSError as error:
        if error.errno is None and type(error) is not OSError:  # it has been put in words
            raise
        raise _unwritten(path, error) from error
    finally:
        _remove(temporary)


class StrictWriter(io.BufferedWriter):
    """A new file that reports every failed write.

    Given a descriptor, `ndarray.tofile` writes through a buffer of its own, and drops the error of
    emptying it. Without one, NumPy and tifffile call `write`.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(io.FileIO(path, "w"))

    def fileno(self) -> int:
        raise io.UnsupportedOperation("fileno")


def _beside(path: Path, suffix: str = "") -> Path:
    return path.parent / f".pnpd-partial-{os.urandom(6).hex()}{suffix}"


def _exists(path: Path) -> FileExistsError:
    return FileExistsError(f"{path} exists; choose another name, or replace it with --force")


def _unwritten(path: Path, error: OSError) -> OSError:
    return type(error)(f"cannot write {path}: {error.strerror or error}")


def _move_file(temporary: Path, target: Path, force: bool) -> None:
    with temporary.open("rb+") as file:
        os.fsync(file.fileno())
    if not force:
        try:
            # Unlike a rename, a link fails if the name was taken while we wrote.
            os.link(temporary, target)
            return
        except OSError:  # that, or a file system without links
            if target.exists():
                raise _exists(target) from None
    if target.exists():
        shutil.copymode(target, temporary)
    temporary.replace(target)


def _move_folder(temporary: Path, target: Path) -> None:
    """A folder cannot be replaced in one step, so the old one goes only once the new one stands."""
    old = _beside(target)
    try:
        if target.exists():
            target.rename(old)
        temporary.rename(target)
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        _remove(old)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
