"""Which pages of a TIFF are pictures, and which are masks, thumbnails or smaller copies."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from pnpd_torch.files.picture import PROGRAM

_PREVIEWS = {"thumbnail", "label", "macro", "overview", "label image", "macro image"}
_THUMBNAIL_SIDES = range(8, 257)


@dataclass
class Image:
    parts: list[Any]  # one of tifffile's series, or one for each page of a stack
    masks: list[Any] = field(default_factory=list)  # pages

    @property
    def page(self) -> Any:
        return self.parts[0].keyframe

    @property
    def name(self) -> str | None:
        return str(self.parts[0].name or "") or None

    @property
    def sides(self) -> tuple[int, int]:
        return self.page.imagelength, self.page.imagewidth

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.parts),) * (len(self.parts) > 1) + self.parts[0].shape

    @property
    def axes(self) -> str:
        """In tifffile's letters."""
        return "Q" * (len(self.parts) > 1) + self.parts[0].axes

    @property
    def pages(self) -> list[Any]:
        return [page for part in self.parts for page in part.pages if page is not None]

    def pixels(self) -> NDArray:
        for page in self.pages:
            ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
            if max(ends, default=0) > page.parent.filehandle.size:
                raise EOFError("it ends early")
        if len(self.parts) > 1:
            return np.stack([part.asarray() for part in self.parts])
        return self.parts[0].asarray()

    def mask(self) -> NDArray | None:
        """True where nothing was observed, with a length of 1 along the samples."""
        if not self.masks:
            return None
        planes = np.stack([page.asarray() == 0 for page in self.masks])
        for axis, side in enumerate(self.sides, 1):  # a mask may have its own resolution
            planes = planes.take(np.arange(side) * planes.shape[axis] // side, axis)
        kept = "YX" if len(planes) == 1 else self.axes.replace("S", "")
        shape = [n if a in kept else 1 for a, n in zip(self.axes, self.shape, strict=True)]
        if planes.size != np.prod(shape):
            raise ValueError("only some of its pages have a mask; give each one, or none")
        return planes.reshape(shape)


def _is_mask(page: Any) -> bool:
    return page.is_mask or page.photometric == tifffile.PHOTOMETRIC.MASK


def _all_series(tiff: tifffile.TiffFile) -> Iterator[Any]:
    """tifffile takes any image of half the size for a level of a pyramid, even an unmarked one."""
    for series in tiff.series:
        yield series
        if series.kind == "generic":
            pages = ((level, level.keyframe) for level in series.levels[1:])
            yield from (level for level, page in pages if not (page.is_reduced or page.is_subifd))


def _is_stack(found: Sequence[Any]) -> bool:
    """A stack that was written page by page looks like many images that say the same."""
    looks = {(s.kind, s.shape, s.dtype, s.keyframe.description) for s in found}
    is_plane = set(found[0].axes) <= set("YXS")
    return len(looks) == 1 and found[0].kind == "shaped" and is_plane


def _attach_masks(tiff: tifffile.TiffFile, images: Sequence[Image]) -> None:
    if len(tiff.pages) == sum(len(image.pages) for image in images) and not images[0].page.subifds:
        return
    owners = {page.offset: image for image in images for page in image.pages}
    owner = images[0]
    for index in range(len(tiff.pages)):
        page: Any = tiff.pages.get(index)
        owner = owners.get(page.offset, owner)
        owner.masks += [p for p in (page, *(page.pages or ())) if _is_mask(p) and not p.is_reduced]


def find_images(tiff: tifffile.TiffFile) -> list[Image]:
    """Of an OME set of files, only those that have a page in this one."""
    found = [series for series in _all_series(tiff) if not _is_mask(series.keyframe)]
    if not found:
        raise EOFError("it holds no image")
    images = [Image(found)] if _is_stack(found) else [Image([series]) for series in found]
    images = [each for each in images if any(p.parent is tiff for p in each.pages)] or images
    _attach_masks(tiff, images)
    return images


def is_preview(image: Image, largest: Image) -> bool:
    if image.page.is_reduced or (image is not largest and (image.name or "").lower() in _PREVIEWS):
        return True
    (rows, columns), (height, width) = image.sides, largest.sides
    is_small = max(rows, columns) in _THUMBNAIL_SIDES and 4 * rows <= height
    is_alike = abs(columns * height - rows * width) <= max(height, width)
    is_meant = image.parts[0].kind == "ome" or str(image.page.software).startswith(PROGRAM)
    return image.page.dtype == "uint8" and is_small and is_alike and not is_meant
