"""A whole filter of real 2D pictures in one kernel: the FFT, the gain and the way back.

Each of three phases works on pieces that stay in the cache, with L lanes to a vector:

0. 2L columns are taken as L complex ones and transformed downwards. Their half spectra are told
   apart by symmetry, and stored transposed, in bands of L frequencies.
1. A band is transformed across, filtered, and transformed back.
2. Phase 0 is undone.

A spectrum is (B, C, bands, W · 2L), in an order that only this kernel knows.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from pnpd_torch.batches import Scalar
from pnpd_torch.kernels import fourier
from pnpd_torch.kernels.compilation import Kernel, routine
from pnpd_torch.kernels.lanes import LINE_BYTES, Complex, Index, Memory, traced, transposed
from pnpd_torch.kernels.memory import array, array_dtype, lines, scratch, table
from pnpd_torch.kernels.threads import count_workers

# The first two are only the way there, and only the way back.
SPECTRUM, IMAGE, _DESCEND, _CORRECTION, _PRECONDITION, _BLUR = range(6)


@traced
def take_row(columns: Memory, row: Index, image: Memory, offset: Index) -> None:
    columns[row] = Complex(image.load(offset), image.load(offset + image.lanes))


@traced
def put_row(columns: Memory, row: Index, image: Memory, offset: Index) -> None:
    value = columns[row]
    image.store(offset, value.re)
    image.store(offset + image.lanes, value.im)


def _transposed(square: Sequence[Complex]) -> list[Complex]:
    parts = transposed([each.re for each in square]), transposed([each.im for each in square])
    return list(map(Complex, *parts))


def _pairs(places: Memory, lanes: int) -> list[tuple[Index, Index]]:
    return [(places.whole(2 * k), places.whole(2 * k + 1)) for k in range(lanes)]


@traced
def part_spectra(columns: Memory, places: Memory, band: Memory, left: Index) -> None:
    """The spectra of x and y from that of x + iy."""
    pairs = [(columns[k], columns[opposite].conj()) for k, opposite in _pairs(places, band.lanes)]
    spectra = [(a + b) * 0.5 for a, b in pairs], [(a - b).turned() * 0.5 for a, b in pairs]
    for side, square in enumerate(spectra):
        for n, value in enumerate(_transposed(square), start=side * band.lanes):
            band[left + n] = value


@traced
def join_spectra(columns: Memory, places: Memory, band: Memory, left: Index) -> None:
    lanes = band.lanes
    first, second = (_transposed([band[left + n + s] for n in range(lanes)]) for s in (0, lanes))
    for (k, opposite), x, y in zip(_pairs(places, lanes), first, second, strict=True):
        columns[opposite], columns[k] = (x + y.turned()).conj(), x - y.turned()


@traced
def gain(
    band: Memory, transfer: Memory, observed: Memory, numbers: Memory, x: Index, mode: Index
) -> None:
    s, h = band[x], transfer[x]
    scale, alpha, constant, linear = map(numbers.repeated, range(4))
    with mode.being(_BLUR):
        band[x] = h * s * scale
    inverse = scale / (constant + linear * (h.re * h.re + h.im * h.im))
    with mode.being(_PRECONDITION):
        band[x] = s * inverse
    with mode.being(_CORRECTION):
        band[x] = h.conj() * s * -(alpha * inverse)
    with mode.being(_DESCEND):
        band[x] = s * scale - h.conj() * (h * s - observed[x]) * (alpha * inverse)


@routine
def _phase(phase: int, worker: int, share: int, shares: int, arguments: Any) -> None:
    out, image, work, transfer, observed, numbers, mode = arguments[0][:7]
    down, down_roots, across, across_roots, places, all_columns = arguments[0][7:]
    batch, channels, height, width = image.shape
    columns, (bands, wide) = all_columns[worker], places.shape
    pieces = bands if phase == 1 else (width + wide - 1) // wide
    tasks = batch * channels * pieces
    for task in range(tasks * share // shares, tasks * (share + 1) // shares):
        plane, piece = divmod(task, pieces)
        n, channel = divmod(plane, channels)
        spectrum = work[n, channel]
        if phase == 1:
            band = spectrum[piece]
            if mode != IMAGE:
                fourier.forward(band, across, across_roots)
            if mode > IMAGE:
                h = transfer[min(n, len(transfer) - 1), min(channel, transfer.shape[1] - 1), piece]
                b, own = observed[n, channel, piece], numbers[n]
                for x in range(width):
                    gain((band, h, b, own, x, mode))
            if mode != SPECTRUM:
                fourier.inverse(band, across, across_roots)
            continue

        # A last piece that is not whole overlaps the one before, so the same worker takes both.
        overlapping = width % wide != 0
        if overlapping and piece == pieces - 1:
            continue
        for each in range(piece, piece + 1 + (overlapping and piece == pieces - 2)):
            left = min(each * wide, width - wide)
            if phase == 0:
                source = image[n, channel]
                for row in range(height):
                    take_row((columns, row, source, row * width + left))
                fourier.forward(columns, down, down_roots)
                for k in range(bands):
                    part_spectra((columns, places[k], spectrum[k], left))
            else:
                for k in range(bands):
                    join_spectra((columns, places[k], spectrum[k], left))
                fourier.inverse(columns, down, down_roots)
                target = out[n, channel]
                for row in range(height):
                    put_row((columns, row, target, row * width + left))


@Kernel
def _filter(turn: int, workers: int, arguments: Any) -> None:
    image, mode = arguments[0][1], arguments[0][6]
    (phase, worker), planes = divmod(turn, workers), image.shape[0] * image.shape[1]
    first, last, shares, phases, skipped = worker, worker + 1, workers, 1, int(mode == IMAGE)
    if planes % workers == 0:
        # Each worker takes whole planes through all phases at once, while they are in its cache.
        first, last = planes * worker // workers, planes * (worker + 1) // workers
        shares, phases = planes, 0 if phase else 3 if mode > IMAGE else 2
    for share in range(first, last):
        for ahead in range(phases):
            _phase(skipped + phase + ahead, worker, share, shares, arguments)


@lru_cache(maxsize=16)
def plans_for(height: int, width: int, dtype: np.dtype) -> tuple[NDArray, ...]:
    """The two plans, and for each band the places of its frequencies and their opposites.

    The last band is filled up with a spare row.
    """
    lanes, places, half = LINE_BYTES // dtype.itemsize, fourier.places(height), height // 2 + 1
    pairs = np.full((-(-half // lanes) * lanes, 2), height, np.intp)
    pairs[:half] = places[np.outer(np.arange(half), [1, -1])]
    return *fourier.plan(height, dtype), *fourier.plan(width, dtype), pairs.reshape(-1, 2 * lanes)


def cornered(psf: NDArray, shape: Sequence[int]) -> NDArray:
    """The PSF on a periodic frame, with its centre in the corner."""
    padded = np.zeros((*psf.shape[:2], *shape), psf.dtype)
    sides = zip(psf.shape[2:], shape, strict=True)
    padded[..., *np.ix_(*[(np.arange(extent) - extent // 2) % size for extent, size in sides])] = (
        psf
    )
    return padded


class Planar:
    """The filters of one PSF, for images of a `shape` that it `serves`. P is c₀ + c₁|Ĥ|²."""

    @staticmethod
    def serves(shape: Sequence[int]) -> bool:
        wide = shape[-1] >= LINE_BYTES // 2
        return wide and all(map(fourier.radices, shape[2:]))

    def __init__(self, psf: Tensor, shape: Sequence[int]) -> None:
        *planes, height, width = shape
        self._dtype, self._workers = array_dtype(psf.dtype), count_workers(math.prod(shape))
        tables = plans_for(height, width, self._dtype)
        bands, wide = tables[-1].shape
        self._bands = bands, width * wide
        self._constants = *tables, scratch((self._workers, (height + 1) * wide), self._dtype)
        self._numbers = np.full((shape[0], 4), 1 / math.prod(shape[2:]), self._dtype)
        self._work = lines((*planes, *self._bands), self._dtype)
        self._transfer = self._spectrum(cornered(array(psf), shape[2:]))

    def _transform(self, mode: int, image: NDArray, spectrum: NDArray) -> None:
        """Each plane's one way. It overwrites the spectrum either way."""
        image, work = (each.reshape(1, -1, *each.shape[-2:]) for each in (image, spectrum))
        arguments = image, image, work, work, work, self._numbers, mode, *self._constants
        _filter(self._workers, *arguments, phases=2)

    def _spectrum(self, image: NDArray) -> NDArray:
        out = lines((*image.shape[:-2], *self._bands), self._dtype)
        self._transform(SPECTRUM, image, out)
        return out

    def _run(self, mode: int, image: Tensor, observed: NDArray, *numbers: Scalar) -> Tensor:
        table(numbers, self._numbers.T[1:])
        out = image.new_empty(image.shape)
        arrays = out.numpy(), array(image), self._work, self._transfer, observed, self._numbers
        _filter(self._workers, *arrays, mode, *self._constants, phases=3)
        return out

    def spectrum(self, image: Tensor) -> NDArray:
        return self._spectrum(array(image))

    def descend(self, image: Tensor, observed: NDArray, *alpha_c0_c1: Scalar) -> Tensor:
        """u − αP⁻¹Aᵀ(Au − b), given the `spectrum` of b."""
        return self._run(_DESCEND, image, observed, *alpha_c0_c1)

    def correction(self, residual: Tensor, *alpha_c0_c1: Scalar) -> Tensor:
        """−αP⁻¹Aᵀr."""
        return self._run(_CORRECTION, residual, self._work, *alpha_c0_c1)

    def precondition(self, image: Tensor, c0: Scalar, c1: Scalar) -> Tensor:
        """P⁻¹u."""
        return self._run(_PRECONDITION, image, self._work, 1.0, c0, c1)

    def blur(self, image: Tensor) -> Tensor:
        """Au."""
        return self._run(_BLUR, image, self._work)
