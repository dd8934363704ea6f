"""A PSF that varies over the picture: PSFs at the nodes of a grid, mixed linearly between them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, TypeGuard

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from pnpd_torch.operators.nodes import Positions, even_positions, on_larger_pixels, tents
from pnpd_torch.tracking import is_eager, is_readable, needs_gradient
from pnpd_torch.validation import check_finite, check_tensor

MOST_NODES = 4096

_FORMS = (
    "(rows, columns, h, w), or (planes, rows, columns, d, h, w) for volumes; "
    "one more axis in front gives each channel its own"
)


def _as_tensor(psfs: Any) -> Tensor:
    """Nested lists are stacked, so that tensors in them keep their gradients."""
    if isinstance(psfs, Tensor):
        return psfs if psfs.is_floating_point() or psfs.is_complex() else psfs.double()
    if isinstance(psfs, (list, tuple)) and psfs and np.ndim(_first(psfs)) > 0:
        parts = [_as_tensor(each) for each in psfs]
        if len(shapes := {tuple(each.shape) for each in parts}) > 1:
            raise ValueError(
                f"psfs has parts of the shapes {sorted(shapes)}; give all PSFs one size"
            )
        return torch.stack(parts)
    array = np.asarray(psfs)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"psfs must be an array or a tensor of real numbers, not of {array.dtype}")
    return torch.from_numpy(array.astype("f4" if array.dtype.name == "float32" else "f8", "C"))


def _first(nested: Any) -> Any:
    """The first item that is no list; a tensor stands in as an array of its rank."""
    while isinstance(nested, (list, tuple)) and nested:
        nested = nested[0]
    return np.empty((0,) * nested.ndim) if isinstance(nested, Tensor) and nested.ndim else nested


def _check_positions(positions: Sequence[Sequence[float]], nodes: Sequence[int]) -> Positions:
    try:
        found = tuple(tuple(map(float, axis)) for axis in positions)
    except (TypeError, ValueError):
        found = ()
    if tuple(map(len, found)) != tuple(nodes):
        raise ValueError(
            f"positions must hold a list for each of the {len(nodes)} axes, with "
            f"{' and '.join(map(str, nodes))} pixel coordinates; not {positions!r}"
        )
    for axis in found:
        if not math.isfinite(sum(axis)) or any(b <= a for a, b in pairwise(axis)):
            raise ValueError(f"positions must be finite and rise along each axis, not {axis}")
    return found


class PSFField:
    """PSFs at the nodes of a grid over the picture. It takes a PSF's place.

    Each PSF says where the light of the scene's point at its node goes. Between nodes they are
    mixed linearly, and beyond the outer nodes they stay as they are. So Au = Σ hₖ ∗ (wₖu), where
    wₖ is 1 at node k and falls to 0 at its neighbours.

    Args:
        psfs: (rows, columns, h, w), or (planes, rows, columns, d, h, w) for volumes. One more axis
            in front gives each channel its own. Each PSF is centred at size // 2. A tensor is
            kept as it is, and may ask for a gradient.
        positions: for each axis, the pixel coordinates of its nodes, which may lie outside the
            picture. By default they are spread evenly from the first pixel to the last.
    """

    def __init__(
        self, psfs: ArrayLike | Tensor, *, positions: Sequence[Sequence[float]] | None = None
    ) -> None:
        self.psfs = check_tensor("psfs", _as_tensor(psfs))
        if not 4 <= self.psfs.ndim <= 7:
            raise ValueError(f"psfs has shape {tuple(self.psfs.shape)}; give {_FORMS}")
        if math.prod(self.nodes) > MOST_NODES:
            raise ValueError(
                f"psfs of shape {tuple(self.psfs.shape)} has {math.prod(self.nodes)} nodes, over "
                f"the limit of {MOST_NODES}; use a coarser grid, and see that its axes come first"
            )
        self.positions = None if positions is None else _check_positions(positions, self.nodes)
        check_finite("psfs", self.psfs, "replace them with 0")
        if is_readable(self.psfs):
            empty = ~self.psfs.detach().flatten(-self.dimensions).any(dim=-1)
            if empty.any():
                where = ", ".join(map(str, empty.nonzero()[0].tolist()))
                raise ValueError(
                    f"psfs[{where}] is all zero; give each node a PSF that holds light"
                )

    @property
    def dimensions(self) -> int:
        """2 for pictures, and 3 for volumes."""
        return self.psfs.ndim // 2

    @property
    def nodes(self) -> tuple[int, ...]:
        """Their number along each axis."""
        return tuple(self.psfs.shape[-2 * self.dimensions : -self.dimensions])

    def to(self, *arguments: Any, **options: Any) -> "PSFField":
        """With the PSFs on another device or in another dtype, as by `Tensor.to`."""
        return PSFField(self.psfs.to(*arguments, **options), positions=self.positions)

    def __repr__(self) -> str:
        placed = "" if self.positions is None else f", positions={self.positions}"
        return f"PSFField(psfs of shape {tuple(self.psfs.shape)}{placed})"


@dataclass(frozen=True, eq=False)
class PlacedField:
    """A field on pictures of one `size`. It has the `shape` and the `ndim` of a checked PSF."""

    psfs: Tensor
    """(1|B, 1|C, *nodes, *extents)"""
    positions: Positions
    size: tuple[int, ...]

    @property
    def ndim(self) -> int:
        return 2 + len(self.size)

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.psfs.shape[:2], *self.psfs.shape[self.ndim :]

    @property
    def listed(self) -> Tensor:
        """(1|B, 1|C, nodes, *extents)"""
        return self.psfs.flatten(2, self.ndim - 1)

    def sample(self) -> Tensor:
        """Up to five nodes an axis as further channels, (1|B, C · nodes, *extents).

        It is for figures that average over channels. The mean PSF is more blurred than any node.
        """
        psfs = self.psfs
        for axis, places in enumerate(self.positions, start=2):
            count = min(len(places), 5)
            kept = [(2 * n + 1) * len(places) // (2 * count) for n in range(count)]
            psfs = psfs[(slice(None),) * axis + (kept,)]
        return psfs.flatten(1, self.ndim - 1)

    def is_uniform(self) -> bool:
        """Whether one PSF can stand in for it, as it cannot where each node needs a gradient."""
        if needs_gradient(self.psfs) or not (is_eager(self.psfs) and is_readable(self.psfs)):
            return False
        return bool((self.listed == self.listed[:, :, :1]).all())

    def mean(self) -> Tensor:
        """One PSF, as (1|B, 1|C, *extents)."""
        first = self.listed[:, :, :1]  # so that equal PSFs give themselves, without rounding
        return first[:, :, 0] + (self.listed - first).mean(dim=2)

    def map(self, change: Callable[[Tensor], Tensor]) -> "PlacedField":
        """With a change of the values, or of the first two axes."""
        return replace(self, psfs=change(self.psfs))

    def map_psfs(self, change: Callable[[Tensor], Tensor]) -> "PlacedField":
        """With a change of each PSF. It gets them all as a batch, (count, 1, *extents)."""
        changed = change(self.psfs.reshape(-1, 1, *self.shape[2:]))
        return self.map(lambda psfs: changed.reshape(*psfs.shape[: self.ndim], *changed.shape[2:]))

    def binned(self, factors: Sequence[int]) -> "PlacedField":
        """The same PSFs, with their nodes on a picture whose pixels are so many times as large."""
        size = tuple(-(-pixels // n) for pixels, n in zip(self.size, factors, strict=True))
        return PlacedField(self.psfs, on_larger_pixels(self.positions, factors), size)

    def of_channel(self, channel: int) -> "PlacedField":
        return self.map(lambda psfs: psfs[:, channel % psfs.shape[1], None])

    def sharpest(self) -> Tensor:
        """The PSFs of the node with the highest peak, as (1|B, 1|C, *extents)."""
        peaks = self.listed.flatten(3).amax(dim=(0, 1, 3))
        return self.listed[:, :, int(peaks.argmax())]

    def to(self, like: Tensor) -> "PlacedField":
        return self.map(lambda psfs: psfs.to(like))

    def normalised(self) -> "PlacedField":
        """With each PSF at sum 1."""
        totals = self.psfs.sum(tuple(range(self.ndim, self.psfs.ndim)), keepdim=True)
        if is_readable(totals) and not (totals > 0).all():
            raise ValueError(
                "a PSF of the field sums to zero or less; give the picture of a bright point on "
                "black for each node"
            )
        return self.map(lambda psfs: psfs / totals)

    def window(self, window: Sequence[slice]) -> "PlacedField":
        """The same blur on a part of the picture, with only the nodes whose light reaches it."""
        kept, positions, size = [], [], []
        for part, places, whole, extent in zip(
            window, self.positions, self.size, self.shape[2:], strict=True
        ):
            start, stop, _ = part.indices(whole)
            first = max(int(np.searchsorted(places, start - extent // 2, "right")) - 1, 0)
            last = int(np.searchsorted(places, stop - 1 + extent // 2))
            kept.append(slice(first, last + 1))
            positions.append(tuple(place - start for place in places[kept[-1]]))
            size.append(stop - start)
        return PlacedField(self.psfs[:, :, *kept], tuple(positions), tuple(size))

    def sums(self) -> Tensor:
        """That of each pixel's PSF, as (1|B, 1|C, *size)."""
        sums = self.psfs.flatten(self.ndim).sum(dim=-1)
        for places, size in zip(self.positions, self.size, strict=True):
            sums = sums.movedim(2, -1) @ sums.new_tensor(tents(places, np.arange(size)))
        return sums


AnyField = PSFField | PlacedField | Sequence[PSFField]


def place_field(
    fields: AnyField,
    shape: Sequence[int],
    name: str = "observed",
) -> PlacedField:
    """On images of this shape, if it fits them. A list has a field for each image."""
    if isinstance(fields, PlacedField):
        return fields
    listed = [fields] if isinstance(fields, PSFField) else list(fields)
    first = listed[0]
    if not all(isinstance(each, PSFField) for each in listed) or any(
        each.psfs.shape != first.psfs.shape or each.positions != first.positions for each in listed
    ):
        raise ValueError("a list of fields must hold only PSFFields, of one shape and one grid")
    dimensions, given = first.dimensions, tuple(first.psfs.shape)
    if not dimensions <= len(shape) <= dimensions + 2:
        axes = "D, H, W"[9 - 3 * dimensions :]
        raise ValueError(
            f"{name} has shape {tuple(shape)}; with a field of shape {given} it must be ({axes}), "
            f"(C, {axes}) or (B, C, {axes})"
        )
    batch, channels, *size = (1,) * (dimensions + 2 - len(shape)) + tuple(shape)
    psfs = torch.stack([each.psfs if len(given) % 2 else each.psfs[None] for each in listed])
    if psfs.shape[1] not in (1, channels):
        raise ValueError(
            f"a field of shape {given} has PSFs for {given[0]} channels, but {name} of shape "
            f"{tuple(shape)} has {channels}; give {_FORMS}"
        )
    if len(listed) not in (1, batch):
        raise ValueError(
            f"there are {len(listed)} fields for {batch} images; give one, or one each"
        )
    return PlacedField(psfs, first.positions or even_positions(first.nodes, size), tuple(size))


def is_field(psf: object) -> TypeGuard[AnyField]:
    """Whether `place_field` is the check for this argument."""
    given = psf if isinstance(psf, (list, tuple)) else [psf]
    return any(isinstance(each, (PSFField, PlacedField)) for each in given)
