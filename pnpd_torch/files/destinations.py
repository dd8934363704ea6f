"""Which input goes to which output, settled before any work so that nothing can be lost."""

import os
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from pnpd_torch.files import formats

_SIDECARS = (".msk", ".ovr", ".thm")  # masks and previews of the file beside them


def _identity(path: Path) -> object:
    """The same for all spellings of an existing file, and for links to it."""
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(path)


def is_folder(path: Path) -> bool:
    return (
        path.is_dir() and not formats.is_store(path) and formats.by_name(path) is not formats.ZARR
    )


def _format(path: Path) -> formats.Format | None:
    """By its name or, where that tells nothing, by its content."""
    if (kind := formats.by_name(path)) or path.suffix.lower() in _SIDECARS:
        return kind
    with suppress(OSError, ValueError):
        return formats.by_content(path) if path.is_file() or formats.is_store(path) else None
    return None


def _names_in_folder(paths: Sequence[Path]) -> list[str]:
    """Each keeps its name, but for a suffix that names no format to write."""

    def renamed(path: Path, stem: str) -> str:
        kind = _format(path)
        if kind is None or (kind is formats.by_name(path) and not kind.written_as):
            return path.name
        return stem + (kind.written_as or kind.suffixes[0])

    names = [renamed(path, path.stem) for path in paths]
    uses = Counter(name.casefold() for name in names)
    # A camera may keep one shot under one name in two formats.
    pairs = zip(paths, names, strict=True)
    return [renamed(path, path.name) if uses[name.casefold()] > 1 else name for path, name in pairs]


def _pictures_in(folder: Path, psf: Path | None) -> list[Path]:
    entries = [path for path in sorted(folder.iterdir()) if not path.name.startswith(".")]
    entries = [path for path in entries if psf is None or _identity(path) != _identity(psf)]
    readable = (path for path in entries if not (is_folder(path) or formats.is_special(path)))
    pictures = list(filter(_format, readable))
    if not pictures:
        raise ValueError(f"the folder {folder} holds no picture ({formats.NAMES})")
    if others := sorted({path.name for path in entries} - {path.name for path in pictures}):
        names = ", ".join(others[:3]) + f" and {len(others) - 3} more" * (len(others) > 3)
        warnings.warn(f"left out of {folder}, as no format that pnpd reads: {names}", stacklevel=2)
    return pictures


def pair_up(
    inputs: Sequence[Path], output: str, psf: Path | None, stack: bool
) -> tuple[dict[Path, Path], bool]:
    """The output of each picture, and whether `output` is a folder for them.

    With `stack`, each input is a folder that counts as one picture.
    """
    for path in (path for path in inputs if stack and not is_folder(path)):
        raise ValueError(f"{path} is no folder; give --stack the folder that holds the slices")
    if not output:
        raise ValueError("the output's name is empty; give -o a file or a folder")
    target = Path(output)
    in_folder = is_folder(target) or (output[-1] in ("/", os.sep) and not formats.by_name(target))
    if len(inputs) == 1 and (stack or not is_folder(inputs[0])) and not in_folder:
        return {inputs[0]: target}, False
    if not in_folder and (target.exists() or formats.by_name(target)):
        raise ValueError(f"several pictures need a folder to go in, and {target} is a file's name")
    if stack:
        return {path: target / f"{path.resolve().name}.tif" for path in inputs}, True
    pictures = [_pictures_in(path, psf) if is_folder(path) else [path] for path in inputs]
    paths = list(dict.fromkeys(path for found in pictures for path in found))
    return dict(zip(paths, map(target.joinpath, _names_in_folder(paths)), strict=True)), True


def is_done(output: Path) -> bool:
    """An output appears whole or not at all, so one that is there and not empty is finished."""
    return formats.is_store(output) or (output.is_file() and output.stat().st_size > 0)


def check_apart(outputs: Sequence[tuple[object, Path]], kept: Iterable[Path]) -> None:
    """Refuse outputs, each with what it is made of, that meet each other or a file in `kept`."""
    originals = {_identity(path): path for path in kept if path.exists()}
    holders = {_identity(up): path for path in originals.values() for up in path.resolve().parents}
    taken: dict[str, object] = {}
    for source, output in outputs:
        place = Path(os.path.realpath(output))
        # A Zarr store is a folder, so an output may also lie within an input, or around one.
        harmed = [originals.get(_identity(part)) for part in (place, *place.parents)]
        if victim := next(filter(None, [*harmed, holders.get(_identity(place))]), None):
            raise ValueError(
                f"writing {output} would overwrite the input {victim}, which not even --force "
                "does; choose another output"
            )
        # Many file systems tell neither cases nor forms of accents apart.
        key = unicodedata.normalize("NFC", str(place)).casefold()
        if key in taken:
            raise ValueError(
                f"{taken[key]} and {source} would both be written to {output}; rename one of them"
            )
        taken[key] = source
