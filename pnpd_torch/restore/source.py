"""The user's pixels, those of them that were not observed, and values that cannot be restored."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from types import EllipsisType

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pnpd_torch.masks import either
from pnpd_torch.restore.arrays import Array, is_float, is_lazy, to_numpy, to_tensor
from pnpd_torch.restore.errors import NothingObservedError
from pnpd_torch.restore.layout import Layout
from pnpd_torch.validation import is_finite

_FORMS = "missing must be 'nan' or a boolean array that is True where a pixel was not observed"


def check_mask(missing: object, image: Array, layout: Layout) -> Array | None:
    """A view of the image's shape, if `missing` is an array. It may lack the channel axis."""
    if missing is None or (isinstance(missing, str) and missing == "nan"):
        return None
    if isinstance(missing, str):
        raise ValueError(f"{_FORMS}, not {missing!r}")
    mask: Array = missing if is_lazy(missing) and is_lazy(image) else to_numpy(missing)
    if mask.dtype != bool or mask.ndim == 0:
        found = f"an array of {mask.dtype}" if mask.ndim else repr(missing)
        raise TypeError(f"{_FORMS}, not {found}")
    if is_lazy(image):
        import dask.array

        # Dask would copy a broadcast NumPy array at its full size.
        mask = dask.array.asarray(mask)
    shape, grey = tuple(image.shape), (*layout.stack, *layout.spatial)
    if layout.channel_axis is not None and _broadcasts(mask.shape, grey):
        mask = np.broadcast_to(mask, grey)[(*[slice(None)] * layout.channel_axis, None)]
    if not _broadcasts(mask.shape, shape):
        raise ValueError(
            f"missing has shape {mask.shape}; give it the image's, {shape}, "
            f"or that of one plane, {layout.spatial}"
        )
    return np.broadcast_to(mask, shape)


def _broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size in (1, whole) for size, whole in pairs)


@dataclass(frozen=True)
class Source:
    """An image as (*stack, C, *spatial), or a part of one. Nothing is copied until it is read."""

    pixels: Array
    mask: Array | None = None
    nan_is_missing: bool = False

    def __getitem__(self, index: tuple[int | slice | EllipsisType, ...]) -> "Source":
        mask = None if self.mask is None else self.mask[index]
        return Source(self.pixels[index], mask, self.nan_is_missing)

    def without(self, pixels: NDArray) -> "Source":
        """With those rows and columns missing as well at which this mask is True."""
        if not pixels.any():
            return self
        mask: Array = pixels
        if is_lazy(self.pixels):
            import dask.array

            mask = dask.array.asarray(mask)  # or Dask would copy it at its broadcast size
        mask = either(self.mask, np.broadcast_to(mask, tuple(self.pixels.shape)))
        return Source(self.pixels, mask, self.nan_is_missing)

    def parts(self, grid: Sequence[Sequence[slice]], dimensions: int) -> list["Source"]:
        """The (C, *spatial) parts under a grid of windows along all axes but the channels'."""
        stack = [
            [n for part in axis for n in range(part.start, part.stop)]
            for axis in grid[:-dimensions]
        ]
        places = itertools.product(
            itertools.product(*stack), itertools.product(*grid[-dimensions:])
        )
        return [self[*index, :, *window] for index, window in places]

    def read_unchecked(self) -> tuple[Tensor, Tensor | None]:
        """A copy as floats with 0 for the missing pixels, and their mask if there are any."""
        values = to_tensor(self.pixels)
        missing = values.isnan() if self.nan_is_missing and is_float(self.pixels) else None
        if self.mask is not None:
            marked = torch.from_numpy(np.array(self.mask, order="C")).to(values.device)
            missing = marked if missing is None else missing | marked
        if missing is None or not missing.any():
            return values, None
        return values.masked_fill_(missing, 0), missing

    def read(self) -> tuple[Tensor, Tensor | None]:
        """The same without NaN or infinities. A lazy image cannot be checked sooner than this."""
        values, missing = self.read_unchecked()
        refuse_unusable(*count_unusable(values), where="a part of image")
        return values, missing


def stacked(samples: Sequence[Source]) -> tuple[Tensor, Tensor | None]:
    """Those of these (C, *spatial) samples that show anything, as a batch on the CPU."""
    parts = [sample.read() for sample in samples]
    seen = [(values, gaps) for values, gaps in parts if gaps is None or not gaps.all()]
    if not seen:
        raise NothingObservedError(
            "missing covers all of a picture, or all the parts that its noise is estimated "
            "from; leave out empty planes, and crop the picture to its data"
        )
    batch = torch.stack([values for values, _ in seen]).cpu()
    if all(gaps is None for _, gaps in seen):
        return batch, None
    none = torch.zeros_like(seen[0][0], dtype=torch.bool)
    return batch, torch.stack([none if gaps is None else gaps for _, gaps in seen]).cpu()


def observed_part(batch: Tensor, missing: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Without the samples and the rims that are mostly missing, which would pass for smooth."""
    if missing is None:
        return batch, None
    if (full := missing.flatten(1).float().mean(dim=1) < 0.5).any():
        batch, missing = batch[full], missing[full]
    seen = (~missing).flatten(0, -3).any(dim=0)
    rows, columns = (seen.any(dim=axis).nonzero()[:, 0] for axis in (1, 0))
    batch, missing = (
        each[..., rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1].contiguous()
        for each in (batch, missing)
    )
    return batch, missing if missing.any() else None


def count_unusable(values: Tensor) -> tuple[int, int]:
    """How many values are NaN, and how many infinite."""
    if is_finite(values):
        return 0, 0
    return int(values.isnan().count_nonzero()), int(values.isinf().count_nonzero())


def refuse_unusable(nans: int, infinities: int, where: str = "image") -> None:
    if infinities:
        raise ValueError(
            f"{where} holds {infinities} infinite{f' and {nans} NaN' * bool(nans)} values; "
            "replace them, or pass missing=~numpy.isfinite(image) to have them filled in"
        )
    if nans:
        raise ValueError(
            f"{where} holds {nans} NaN values; replace them, or pass missing='nan' to have them "
            "filled in"
        )
