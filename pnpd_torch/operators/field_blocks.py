"""Convolution with a field of PSFs, block by block.

A block lies in one cell of the grid, so only the nodes at that cell's corners act on it. Its light
is convolved with their PSFs in a window that is larger by a PSF, and the windows are added up. The
cost therefore grows with the picture, and not with the picture times the nodes.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pnpd_torch.batches import Scalar, spread
from pnpd_torch.operators.convolution import transfer_function
from pnpd_torch.operators.field import PlacedField
from pnpd_torch.operators.filters import squared_modulus
from pnpd_torch.operators.frame import centred_window, fast_size, open_frame
from pnpd_torch.operators.nodes import tents
from pnpd_torch.operators.preconditioner import Preconditioner

# Unless the PSF asks for more, a window is so short that its transforms stay in the cache.
_LONGEST = 256
_SHORTEST = 32  # for the kernel

IDENTITY = Preconditioner()


class Cut(NamedTuple):
    """One axis of a periodic frame, cut into blocks. A window begins with its block."""

    pixels: NDArray
    """(blocks, window): where each place of a window lies in the frame."""
    nodes: NDArray
    """(blocks, corners)"""
    weights: NDArray
    """(blocks, corners, longest block): each corner's tent, and zero past the block's end."""


def _in_cells(
    places: Sequence[float], frame: int, spare: int, shortest: int
) -> tuple[int, list[tuple[int, ...]]]:
    """The cheapest length of a window, and each block as (start, length, its lower node)."""
    inner = np.ceil(places[1:-1]).clip(0, frame).astype(int).tolist()
    cells = [(a, b - a, node) for node, (a, b) in enumerate(pairwise([0, *inner, frame])) if b > a]
    lengths = [fast_size(max(spare + 1, shortest))]
    while lengths[-1] < min(max(_LONGEST, 3 * spare), max(cell[1] for cell in cells) + spare):
        lengths.append(fast_size(lengths[-1] + 1))
    length = min(lengths, key=lambda n: n * sum(-(-cell[1] // (n - spare)) for cell in cells))
    blocks: list[tuple[int, ...]] = []
    for start, size, node in cells:
        count = -(-size // (length - spare))
        edges = [start + size * n // count for n in range(count + 1)]
        blocks += [(a, b - a, node) for a, b in pairwise(edges)]
    return length, blocks


@lru_cache(maxsize=32)
def cut_axis(places: tuple[float, ...], frame: int, extent: int, whole: bool) -> Cut:
    """Each window holds all the light of its block, under a PSF of this `extent`.

    With `whole`, the frame itself may be the one window, on which all nodes act. That is cheaper
    where there is one node, or where the PSF is longer than the cells.
    """
    weights = tents(places, np.arange(frame))
    length, blocks = _in_cells(places, frame, extent - 1, 1 if whole else _SHORTEST)
    corners = min(len(places), 2)
    # Each corner costs a transform, and their sum one more.
    if (
        whole
        and extent <= frame
        and (len(places) + 1) * frame <= (corners + 1) * length * len(blocks)
    ):
        return Cut(np.arange(frame)[None], np.arange(len(places))[None], weights[None])
    pixels = np.empty((len(blocks), length), np.intp)
    parts = np.zeros((len(blocks), corners, max(block[1] for block in blocks)))
    for n, (start, size, node) in enumerate(blocks):
        before = extent // 2 + (length - size - extent + 1) // 2
        pixels[n] = (start + (np.arange(length) + before) % length - before) % frame
        parts[n, :, :size] = weights[node : node + corners, start : start + size]
    return Cut(
        pixels, np.array([block[2] for block in blocks])[:, None] + np.arange(corners), parts
    )


def cut_frame(field: PlacedField, frame: Sequence[int], whole: bool) -> list[Cut]:
    """For a picture in the middle of the frame."""
    axes = zip(
        field.positions, centred_window(field.size, frame), frame, field.shape[2:], strict=True
    )
    return [
        cut_axis(
            tuple(place + part.start for place in places),
            int(size),
            int(extent),
            whole,
        )
        for places, part, size, extent in axes
    ]


def stored_values(field: PlacedField, channels: int) -> int:
    """About how many numbers its spectra and its work take for each pixel of an open frame."""
    frame = open_frame(field.size, field.shape[2:])
    windows = [cut.pixels.shape[1] for cut in cut_frame(field, frame, whole=True)]
    spectra = math.prod(field.psfs.shape[: field.ndim]) * math.prod(windows) / math.prod(frame)
    return math.ceil(spectra) + channels * (2 if len(frame) == 2 else 8)


class Blocks:
    """A field's A and Aᵀ on a periodic frame of `shape`, (B, C, *spatial).

    In between, the parts are (B, C, *blocks, *window), one block of the first axis at a time.
    """

    def __init__(self, field: PlacedField, shape: Sequence[int], whole: bool = True) -> None:
        self.frame = tuple(shape[2:])
        cuts, psfs = cut_frame(field, self.frame, whole), field.psfs
        self._window = [cut.pixels.shape[1] for cut in cuts]
        self._pixels = [torch.tensor(cut.pixels, device=psfs.device) for cut in cuts]
        self._nodes = [cut.nodes for cut in cuts]
        self._weights = [psfs.new_tensor(cut.weights) for cut in cuts]
        transfers = transfer_function(psfs.flatten(0, field.ndim - 1)[:, None], self._window)
        self._transfers = transfers.reshape(*psfs.shape[: field.ndim], *transfers.shape[2:])

    def _blocks(self, tables: list[Tensor], axis: int, row: int) -> Tensor:
        return tables[axis] if axis else tables[0][row : row + 1]

    def _tent(self, axis: int, row: int, corner: int) -> Tensor:
        weights, count = self._blocks(self._weights, axis, row)[:, corner], len(self.frame)
        shape = [1] * 2 * count
        shape[axis], shape[count + axis] = weights.shape
        return weights.reshape(shape)

    def _transfer(self, row: int, corners: Sequence[int]) -> Tensor:
        transfers = self._transfers
        for axis, corner in enumerate(corners):
            nodes = self._nodes[axis][slice(None) if axis else slice(row, row + 1), corner].tolist()
            if nodes == list(range(nodes[0], nodes[0] + len(nodes))):  # then nothing is copied
                transfers = transfers.narrow(2 + axis, nodes[0], len(nodes))
            else:
                transfers = transfers[(slice(None),) * (2 + axis) + (nodes,)]
        return transfers

    def _parts(self, image: Tensor, row: int, lengths: Sequence[int]) -> Tensor:
        """The first `lengths` pixels of each window."""
        count = len(self.frame)
        for axis in range(count):
            pixels = self._blocks(self._pixels, axis, row)[:, : lengths[axis]]
            if not self._is_whole(axis):
                image = image.index_select(2 + 2 * axis, pixels.flatten())
            image = image.unflatten(2 + 2 * axis, pixels.shape)
        return image.permute(0, 1, *range(2, 2 + 2 * count, 2), *range(3, 3 + 2 * count, 2))

    def _is_whole(self, axis: int) -> bool:
        """Whether the one window is the frame itself."""
        return self._pixels[axis].shape == (1, self.frame[axis])

    def _added(self, row_of_parts: Callable[[int], Tensor]) -> Tensor:
        """The transpose of `_parts`, summed over the rows."""
        count, total = len(self.frame), None
        for row in range(len(self._pixels[0])):
            parts = row_of_parts(row)
            image = parts.permute(0, 1, *(2 + a + n * count for a in range(count) for n in (0, 1)))
            for axis in reversed(range(count)):
                dim, length = 2 + 2 * axis, parts.shape[2 + count + axis]
                image = image.flatten(dim, dim + 1)
                if self._is_whole(axis) and length == self.frame[axis]:
                    continue
                sizes = *image.shape[:dim], self.frame[axis], *image.shape[dim + 1 :]
                target = image.new_zeros(sizes) if axis or total is None else total
                pixels = self._blocks(self._pixels, axis, row)[:, :length]
                image = target.index_add_(dim, pixels.flatten(), image)
            total = image
        assert total is not None
        return total

    def _spread(self, parts: Tensor, row: int, corners: tuple[int, ...]) -> Tensor:
        """Σ Ĥ·FFT(w·parts) over the corners. They share the transforms along the later axes."""
        axis = len(self.frame) - 1 - len(corners)
        if axis < 0:
            return parts * self._transfer(row, corners)
        transform, count = torch.fft.fft if corners else torch.fft.rfft, self._nodes[axis].shape[1]
        total = None
        for corner in range(count):
            is_one = count == 1 and self._is_whole(axis)
            weighted = parts if is_one else parts * self._tent(axis, row, corner)
            spectrum = transform(weighted, self._window[axis], axis - len(self.frame))
            term = self._spread(spectrum, row, (corner, *corners))
            total = term if total is None else total + term
        assert total is not None
        return total

    def _gathered(
        self, spectra: Tensor, preconditioner: Preconditioner, row: int, corners: tuple[int, ...]
    ) -> Tensor:
        """The transpose of `_spread`."""
        axis = len(self.frame) - 1 - len(corners)
        if axis < 0:
            transfer = self._transfer(row, corners)
            if not preconditioner.is_identity():
                transfer = transfer / preconditioner.eigenvalues(squared_modulus(transfer))
            return spectra * transfer.conj()
        transform, dim = torch.fft.ifft if corners else torch.fft.irfft, axis - len(self.frame)
        _, count, longest = self._weights[axis].shape
        total = None
        for corner in range(count):
            spectrum = self._gathered(spectra, preconditioner, row, (corner, *corners))
            term = transform(spectrum, self._window[axis], dim).narrow(dim, 0, longest)
            if count > 1 or not self._is_whole(axis):
                term = term * self._tent(axis, row, corner)
            total = term if total is None else total + term
        assert total is not None
        return total

    def forward(self, image: Tensor) -> Tensor:
        """Σ Hₖ(wₖu)."""
        lengths, axes = [each.shape[2] for each in self._weights], range(-len(self.frame), 0)

        def windows(row: int) -> Tensor:
            spectra = self._spread(self._parts(image, row, lengths), row, ())
            return torch.fft.irfftn(spectra, self._window, tuple(axes))

        return self._added(windows)

    def backward(
        self, data: Tensor, factor: Scalar = 1.0, preconditioner: Preconditioner = IDENTITY
    ) -> Tensor:
        """The factor times Σ wₖ·Pₖ⁻¹Hₖᵀr, with each node's own P. For the identity that is Aᵀr."""

        def blocks(row: int) -> Tensor:
            parts = self._parts(data, row, self._window)
            spectra = torch.fft.rfftn(parts, dim=tuple(range(-len(self.frame), 0)))
            return self._gathered(spectra, preconditioner, row, ())

        return spread(factor, data) * self._added(blocks)
