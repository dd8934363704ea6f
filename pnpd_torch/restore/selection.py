"""A box or a mask in a picture's plane: where its blur is estimated, or what alone is restored."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy  # loads a submodule at first use, which keeps the command's start short
from numpy.typing import NDArray

from pnpd_torch.restore import labels
from pnpd_torch.restore.arrays import to_numpy
from pnpd_torch.restore.tiles import Grid, Window, sizes, widened, within

_FORMS = (
    "slices of the rows and columns, such as numpy.s_[40:200, 100:300], or a boolean mask of one "
    "plane"
)
# A square fades in over a twelfth of its side, and a stroke over a sixth of its width.
_FADE_SHARE, _WIDEST_FADE = 1 / 3, 24


@dataclass(frozen=True, eq=False)
class Selection:
    """The same pixels in each plane. Windows that its methods take count from the box's corner."""

    plane: tuple[int, ...]
    """The picture's rows and columns."""
    box: Window
    mask: NDArray[np.bool_] | None = None
    """Which of the box's pixels belong to it, unless all do."""

    @classmethod
    def of_mask(cls, mask: NDArray[np.bool_]) -> "Selection":
        """Of a plane's mask that is not empty."""
        places = (np.flatnonzero(mask.any(axis)).tolist() for axis in (1, 0))
        box = tuple(slice(each[0], each[-1] + 1) for each in places)
        return cls(mask.shape, box, None if mask[box].all() else mask[box].copy())

    def as_mask(self) -> NDArray[np.bool_]:
        """Of the whole plane."""
        mask = np.zeros(self.plane, bool)
        mask[self.box] = True if self.mask is None else self.mask
        return mask

    def __str__(self) -> str:
        rows, columns = (f"{each.start}:{each.stop}" for each in self.box)
        return "a mask within " * (self.mask is not None) + f"rows {rows} and columns {columns}"

    def inside(self, window: Window) -> NDArray[np.bool_]:
        """Which of a window's rows and columns belong to it."""
        return np.ones(sizes(window[-2:]), bool) if self.mask is None else self.mask[window[-2:]]

    def placed(self, window: Window) -> Window:
        """The window as the picture counts it."""
        pairs = zip(window[-2:], self.box, strict=True)
        return *window[:-2], *(slice(b.start + a.start, b.start + a.stop) for a, b in pairs)

    def part(self, mask: NDArray[np.bool_]) -> "Selection":
        """Those pixels of the box at which this mask is True."""
        inner = Selection.of_mask(mask)
        return Selection(self.plane, self.placed(inner.box), inner.mask)

    def largest_piece(self) -> "Selection":
        """Itself, if it is in one piece."""
        if self.mask is None:
            return self
        pieces, count = scipy.ndimage.label(self.mask, np.ones((3, 3)))
        if count == 1:
            return self
        return self.part(pieces == 1 + np.bincount(pieces[self.mask])[1:].argmax())

    def aimed(self, grid: Grid) -> Grid:
        """With its windows moved onto the mask, which may fill little of its box."""
        if self.mask is None:
            return grid
        moved = []
        for windows, counts in zip(grid[-2:], (self.mask.sum(1), self.mask.sum(0)), strict=True):
            side, shares = sizes(tuple(windows))[0], (np.arange(len(windows)) + 0.5) / len(windows)
            middles = np.searchsorted(counts.cumsum(), shares * counts.sum())
            starts = (middles - side // 2).clip(0, len(counts) - side).tolist()
            moved.append([slice(start, start + side) for start in starts])
        return [*grid[:-2], *moved]

    @cached_property
    def _fade(self) -> int:
        rows, columns = sizes(self.box)
        area, outline = rows * columns, 2 * (rows + columns)
        if self.mask is not None:
            padded, area = np.pad(self.mask, 1), int(self.mask.sum())
            outline = sum(int(np.diff(padded, axis=axis).sum()) for axis in (0, 1))
        return min(max(round(_FADE_SHARE * area / outline), 1), _WIDEST_FADE)

    def weights(self, window: Window) -> NDArray[np.float32]:
        """They rise from 0 outside it to 1 a little way in. The picture's rim is no edge of it."""
        window = self.placed(window[-2:])
        wide = widened(window, self.plane, [self._fade] * 2)
        shared, inside = overlap(wide, self.box), np.zeros(sizes(wide), bool)
        inside[within(shared, wide)] = self.inside(within(shared, self.box))
        if inside.all():
            return np.ones(sizes(window), np.float32)
        depth = scipy.ndimage.distance_transform_edt(inside)[within(window, wide)]
        ramp = (depth / self._fade).clip(max=1).astype(np.float32)
        return ramp * ramp * (3 - 2 * ramp)


def overlap(first: Window, second: Window) -> Window:
    """Its size is 0 or less along an axis on which they do not meet."""
    pairs = zip(first, second, strict=True)
    return tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs)


def _of_slices(name: str, parts: Sequence[Any], plane: tuple[int, ...]) -> Selection:
    parts = parts[1:] if parts[0] is ... else parts
    if len(parts) != 2 or not all(isinstance(part, slice) for part in parts):
        raise TypeError(f"{name} must be {_FORMS}, not {tuple(parts)!r}")
    box = []
    for part, size, axis in zip(parts, plane, ("rows", "columns"), strict=True):
        ends = ["" if end is None else str(end) for end in (part.start, part.stop)]
        try:
            span = range(size)[part]
        except TypeError:
            raise TypeError(f"{name} must count in whole pixels, not {':'.join(ends)}") from None
        if span.step != 1 or not span:
            raise ValueError(
                f"{name} has the {axis} {':'.join(ends)}, and the picture has {size}; give a part "
                "that holds at least one pixel" + ", without a step" * (span.step != 1)
            )
        box.append(slice(span.start, span.stop))
    return Selection(plane, tuple(box))


def check_selection(name: str, value: Any, spatial: Sequence[int]) -> Selection | None:
    """From the argument `name`, for a picture or a volume of this shape."""
    plane = tuple(spatial[-2:])
    if value is None or isinstance(value, Selection):
        return value
    parts = value if isinstance(value, tuple | list) else [value]
    if any(isinstance(part, slice) for part in parts):
        return _of_slices(name, parts, plane)
    mask = to_numpy(labels.plain(value))
    if mask.dtype.kind not in "biu" or mask.ndim < 2:
        found = f"an array of {mask.dtype}" if mask.ndim > 1 else repr(value)
        raise TypeError(f"{name} must be {_FORMS}, not {found}")
    if mask.shape != plane:
        raise ValueError(
            f"{name} has a mask of shape {mask.shape}; give it that of one plane, {plane}, since "
            "all channels, planes and frames share it"
        )
    if not mask.any():
        raise ValueError(f"{name} has an empty mask; mark the region in it")
    return Selection.of_mask(mask != 0)
