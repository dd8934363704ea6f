"""What a store holds: its images, and the files besides them."""

import os
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import zarr

from pnpd_torch.files.damage import naming_damage
from pnpd_torch.files.formats import is_store
from pnpd_torch.files.formats.stores import ngff
from pnpd_torch.files.picture import PROGRAM

_COLLECTIONS = ("bioformats2raw.layout", "plate", "well")
_METADATA = {"zarr.json", ".zarray", ".zattrs", ".zgroup", ".zmetadata"}
_CHUNK = re.compile(r"c|(c[./])?\d+([./]\d+)*")


@dataclass(frozen=True)
class Image:
    """A bare array, or the pyramids of a group that share their finest level."""

    node: Any
    multiscales: tuple[Any, ...] = ()

    @property
    def levels(self) -> list[Any]:
        """The arrays, the finest first."""
        paths = [level["path"] for each in self.multiscales for level in each["datasets"]]
        return [self.node[path] for path in dict.fromkeys(paths)] or [self.node]

    @property
    def name(self) -> str | None:
        own = self.multiscales[0].get("name") if self.multiscales else None
        return str(own) if own and own != "image" else self.node.path or None

    @property
    def is_labels(self) -> bool:
        return "image-label" in ngff.entries(self.node.attrs)


def open_store(path: Path) -> Any:
    """An array or a group. A consolidated copy of the metadata may be out of date."""
    node = zarr.open(path, mode="r")
    is_group = isinstance(node, zarr.Group)
    return zarr.open_group(path, mode="r", use_consolidated=False) if is_group else node


def find_images(node: Any, in_collection: bool = False) -> Iterator[Image]:
    """Of a plate or of a converted file, all fields of view."""
    if isinstance(node, zarr.Array):
        yield Image(node)
        return
    found = ngff.entries(node.attrs)
    ngff.check_version(found)
    by_finest: dict[str, list[Any]] = {}
    for multiscale in found.get("multiscales") or ():
        by_finest.setdefault(multiscale["datasets"][0]["path"], []).append(multiscale)
    yield from (Image(node, tuple(each)) for each in by_finest.values())
    if not by_finest and (in_collection or any(key in found for key in _COLLECTIONS)):
        for _, group in sorted(node.groups(), key=lambda pair: (len(pair[0]), pair[0])):
            yield from find_images(group, in_collection=True)


def other_files(path: Path, arrays: Collection[str]) -> Iterator[PurePosixPath]:
    """All files of a store but the chunks and the metadata of these arrays."""
    places = set(map(PurePosixPath, arrays))
    for folder, _, names in os.walk(path, followlinks=True):
        here = PurePosixPath(Path(folder).relative_to(path).as_posix())
        array = next((each for each in (here, *here.parents) if each in places), None)
        inside = "" if array in (None, here) else f"{here.relative_to(array or '')}/"
        for name in sorted(names):
            if array is None or not (inside + name in _METADATA or _CHUNK.fullmatch(inside + name)):
                yield here / name


def besides(path: Path, images: Sequence[Image]) -> list[str]:
    """The names of what a store holds besides these images and the groups around them."""
    arrays = [level.path for image in images for level in image.levels]
    around = {up for each in map(PurePosixPath, arrays) for up in (each, *each.parents)}
    around.add(PurePosixPath())
    found = set()
    for file in other_files(path, arrays):
        if file.parent not in around or file.name not in (*_METADATA, ".DS_Store"):
            found.add(str(next(up for up in reversed([file, *file.parents]) if up not in around)))
    return sorted(found)


def check_replaceable(path: Path) -> None:
    """Refuse a folder that holds more than an output would, since all of it would go."""
    if not is_store(path):
        if any(path.iterdir()):
            raise FileExistsError(
                f"{path} is a folder of other things than Zarr; choose another name"
            )
        return
    with naming_damage(path, "Zarr"):
        images = list(find_images(open_store(path)))
        are_ours = all(PROGRAM in image.node.attrs for image in images)
        others = besides(path, images if are_ours else images[:1])
    if others:
        raise FileExistsError(
            f"{path} is a Zarr store that holds {', '.join(others[:5])}, "
            "which not even --force deletes; choose another name, or delete it yourself"
        )
