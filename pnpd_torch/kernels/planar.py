"""Whole filters of real pictures and volumes in one kernel: the FFT, the gain and the way back.

The rows are transformed first, then the columns, and in a volume then the depth. The last of these
passes also applies the gain and goes back. A spectrum is in an order that only `passes` knows.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import groupby, product
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pnpd_torch.batches import Scalar
from pnpd_torch.kernels import fourier, passes
from pnpd_torch.kernels.lanes import LINE_BYTES, VECTOR_BYTES
from pnpd_torch.kernels.memory import array, array_dtype, lines, table
from pnpd_torch.kernels.passes import (
    ADD,
    DEPTH,
    FORWARD,
    INVERSE,
    JOIN,
    KEEP,
    ON_SEEN,
    PART,
    PUT,
    SENSE,
    TAKE,
)
from pnpd_torch.kernels.threads import count_workers

# With so many planes each, workers take whole ones even if they cannot share them evenly.
_MANY_PLANES = 8
# From this size on NumPy asks for huge pages, which cost a fraction of the faults of torch's.
_HUGE_BYTES = 1 << 22


class Codes(NamedTuple):
    """What a sensor has recorded, as the kernel reads it."""

    pixels: NDArray
    planes: NDArray
    """The first plane of a volume with any known pixel, and how many follow up to the last."""


_NO_CODES = Codes(np.empty((1, 1, 0), np.int8), np.zeros(2, np.intp))


@lru_cache(maxsize=16)
def plans_for(first: int, second: int, dtype: np.dtype) -> tuple[NDArray, ...]:
    """Both plans, and for each band of the first axis the places of ± each frequency.

    The last band is filled up with a spare place.
    """
    lanes, places, half = VECTOR_BYTES // dtype.itemsize, fourier.places(first), first // 2 + 1
    pairs = np.full((-(-half // lanes) * lanes, 2), first, np.intp)
    pairs[:half] = places[np.outer(np.arange(half), [1, -1])]
    return *fourier.plan(first, dtype), *fourier.plan(second, dtype), pairs.reshape(-1, 2 * lanes)


@lru_cache(maxsize=64)
def _program(gains: tuple[int, ...], end: int, is_volume: bool, is_whole: bool) -> NDArray:
    """One filter, or two with the sensor between them. Without an `end`, only the spectrum."""
    steps, seen = [TAKE | PART], ON_SEEN * (len(gains) > 1)
    for number, gain in enumerate(gains):
        inner = FORWARD | gain | INVERSE * bool(end)
        is_last = number == len(gains) - 1
        if is_volume:
            steps += [FORWARD, DEPTH | inner | seen | KEEP * (not end)]
            steps += [INVERSE | (0 if is_last else seen)] * bool(end)
        else:
            steps += [inner]
        steps += [JOIN | (end if is_last else SENSE | PART)] * bool(end)
    phases = [[each] for each in steps]
    if is_whole:
        phases = [list(run) for _, run in groupby(steps, lambda each: each & DEPTH)]
    longest = max(map(len, phases))
    return np.array([each + [0] * (longest - len(each)) for each in phases], np.intp)


class _Layout(NamedTuple):
    sizes: passes.Sizes
    arrays: tuple[NDArray, NDArray]
    """The sizes for the kernel, without and with private spectra."""
    tables: tuple[NDArray, ...]
    buffer: int


@lru_cache(maxsize=32)
def _layout(shape: tuple[int, ...], dtype: np.dtype, workers: int) -> _Layout:
    _, channels, *deep, height, width = shape
    *plans, places = plans_for(width, height, dtype)
    (bands, item), depth, planes = places.shape, math.prod(deep), math.prod(shape[:-2])
    groups, run = -(-height // item), passes.RUN_BYTES // (2 * VECTOR_BYTES)
    # Planes that are an odd number of runs apart do not compete for the sets of the cache.
    items = bands * groups * item
    plane = item * ((-(-items // run) | 1) * run if deep else items)
    is_whole = planes % workers == 0 or planes >= _MANY_PLANES * workers
    sizes = passes.Sizes(
        channels, depth, height, width, item, groups, bands, run, plane, is_whole, 0
    )
    private = sizes._replace(is_private=is_whole and not deep)
    tables = places.ravel(), *plans, *fourier.plan(depth, dtype)
    buffer = max(width + 1, run * (depth + 1) * bool(deep)) * item
    return _Layout(sizes, (np.array(sizes, np.intp), np.array(private, np.intp)), tables, buffer)


def cornered(psf: NDArray, shape: Sequence[int]) -> NDArray:
    """The PSF on a periodic frame, with its centre in the corner."""
    padded = np.zeros((*psf.shape[:2], *shape), psf.dtype)
    halves = [
        [
            (slice(extent - extent // 2), slice(extent // 2, None)),
            (slice(size - extent // 2, None), slice(extent // 2)),
        ]
        for extent, size in zip(psf.shape[2:], shape, strict=True)
    ]
    for corner in product(*halves):
        target, source = zip(*corner, strict=True)
        padded[..., *target] = psf[..., *source]
    return padded


class Planar:
    """The filters of one PSF, for images of a `shape` that it `serves`. P is c₀ + c₁|Ĥ|²."""

    @staticmethod
    def serves(shape: Sequence[int]) -> bool:
        wide = shape[-1] >= LINE_BYTES // 2
        return wide and all(map(fourier.radices, shape[2:]))

    def __init__(self, psf: Tensor, shape: Sequence[int]) -> None:
        self._dtype, self._workers = array_dtype(psf.dtype), count_workers(math.prod(shape))
        self._is_volume = len(shape) == 5
        self._layout = layout = _layout(tuple(shape), self._dtype, self._workers)
        self._buffers = lines([self._workers * layout.buffer], self._dtype)
        self._buffers.fill(0)
        self._numbers = np.full((shape[0], 4), 1 / math.prod(shape[2:]), self._dtype)
        is_private = layout.sizes.is_whole and not self._is_volume
        spectra = self._workers if is_private else math.prod(shape[:-2])
        self._work = lines([spectra * layout.sizes.plane], self._dtype)
        self._transfer = self._spectrum(cornered(array(psf), shape[2:]))

    def _spectrum(self, image: NDArray) -> NDArray:
        """(B, C, …), of any number of images of this size."""
        sizes, arrays, tables, _ = _layout(image.shape, self._dtype, self._workers)
        out = lines((*image.shape[:2], sizes.depth * sizes.plane), self._dtype)
        flat, pixels = out.reshape(-1), image.reshape(-1)
        work = flat
        if self._is_volume:
            work = self._work if flat.size <= self._work.size else lines(flat.shape, self._dtype)
        program = _program((0,), 0, self._is_volume, sizes.is_whole)
        numbers = np.zeros(4 * len(image), self._dtype)
        given = pixels, pixels, work, out, flat, numbers, *_NO_CODES, program, arrays[0]
        passes.run_passes(self._workers, *given, self._buffers, *tables, phases=len(program))
        return out

    def _run(
        self,
        gains: tuple[int, ...],
        end: int,
        image: Tensor,
        observed: NDArray,
        numbers: Sequence[Scalar],
        codes: Codes = _NO_CODES,
    ) -> Tensor:
        sizes, arrays, tables, _ = self._layout
        table(numbers, self._numbers.T[1:])
        pixels, program = array(image), _program(gains, end, self._is_volume, sizes.is_whole)
        is_huge = pixels.nbytes >= _HUGE_BYTES
        out = (
            torch.from_numpy(lines(pixels.shape, self._dtype))
            if is_huge
            else image.new_empty(image.shape)
        )
        images = out.numpy().ravel(), pixels.ravel()
        spectra = self._work, self._transfer, observed.ravel(), self._numbers.ravel()
        rest = *codes, program, arrays[1], self._buffers, *tables
        passes.run_passes(self._workers, *images, *spectra, *rest, phases=len(program))
        return out

    def spectrum(self, image: Tensor) -> NDArray:
        return self._spectrum(array(image))

    def codes(self, unknown: Tensor, signs: Tensor | None) -> Codes:
        """For the pixels that do not count, and for the `signs` of the misfits that do not."""
        sizes = self._layout.sizes
        hidden = array(unknown)
        values = hidden * np.int8(passes.UNKNOWN)
        values = values if signs is None else values + array(signs)
        values = values.reshape(*values.shape[:2], sizes.depth, sizes.height, sizes.width)
        rows = np.full(
            (*values.shape[:3], sizes.groups * sizes.group, sizes.width), passes.UNKNOWN, np.int8
        )
        rows[..., : sizes.height, :] = values
        grouped = rows.reshape(*rows.shape[:2], -1, sizes.group, sizes.width).swapaxes(-1, -2)
        seen = np.flatnonzero(
            ~hidden.reshape(-1, sizes.depth, sizes.height * sizes.width).all(axis=(0, 2))
        )
        planes = (seen[0], seen[-1] + 1 - seen[0]) if len(seen) else (0, 0)
        return Codes(
            np.ascontiguousarray(grouped).reshape(*rows.shape[:2], -1), np.array(planes, np.intp)
        )

    def descend(self, image: Tensor, observed: NDArray, *alpha_c0_c1: Scalar) -> Tensor:
        """u − αP⁻¹Aᵀ(Au − b), given the `spectrum` of b."""
        return self._run((passes.DESCEND,), PUT, image, observed, alpha_c0_c1)

    def descend_sensed(
        self, image: Tensor, observed: NDArray, codes: Codes, *alpha_c0_c1: Scalar
    ) -> Tensor:
        """`descend`, with only that of Au − b which counts by the `codes`."""
        gains = passes.MISFIT, passes.CORRECTION
        return self._run(gains, ADD, image, observed, alpha_c0_c1, codes)

    def correction(self, residual: Tensor, *alpha_c0_c1: Scalar) -> Tensor:
        """−αP⁻¹Aᵀr."""
        return self._run((passes.CORRECTION,), PUT, residual, self._work, alpha_c0_c1)

    def precondition(self, image: Tensor, c0: Scalar, c1: Scalar) -> Tensor:
        """P⁻¹u."""
        return self._run((passes.PRECONDITION,), PUT, image, self._work, (1.0, c0, c1))

    def blur(self, image: Tensor) -> Tensor:
        """Au."""
        return self._run((passes.BLUR,), PUT, image, self._work, ())
