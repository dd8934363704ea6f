"""Whole filters of real pictures and volumes in one kernel: the FFT, the gain and the way back.

The rows are transformed first, then the columns, and in a volume then the depth. The last of these
passes also applies the gain and goes back. A spectrum is in the order that `layout` gives.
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
from pnpd_torch.kernels.lanes import LINE_BYTES
from pnpd_torch.kernels.layout import Sizes, Strip, lay_out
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

# From this size on NumPy asks for huge pages, which cost a fraction of the faults of torch's.
_HUGE_BYTES = 1 << 22

Phases = tuple[tuple[int, ...], ...]


class Codes(NamedTuple):
    """What a sensor has recorded, as the kernel reads it."""

    pixels: NDArray
    first_seen: int = 0
    seen: int = 0
    """The planes of a volume, from the first with any known pixel to the last."""


_NO_CODES = Codes(np.empty((1, 1, 0), np.int8))


@lru_cache(maxsize=64)
def _program(phases: Phases, is_whole: bool) -> NDArray:
    """A worker with whole planes waits for the others only before and after the depth."""
    if is_whole:
        runs = groupby(sum(phases, ()), lambda flags: flags & DEPTH)
        phases = tuple(tuple(run) for _, run in runs)
    longest = max(map(len, phases))
    return np.array([each + (0,) * (longest - len(each)) for each in phases], np.intp)


@lru_cache(maxsize=4)
def _transforming(parts: int, is_volume: bool) -> Phases:
    """The spectra of the frame and of its strips."""
    rows = tuple(TAKE | PART | (part or passes.SPARSE) for part in range(parts))
    phases = rows, tuple(FORWARD | part for part in range(parts)), (DEPTH | FORWARD | KEEP,)
    return phases[: 2 + is_volume]


@lru_cache(maxsize=32)
def _filtering(gains: tuple[int, ...], end: int, is_volume: bool) -> Phases:
    """One filter, or two with the sensor between them."""
    steps, seen = [TAKE | PART], ON_SEEN * (len(gains) > 1)
    for number, gain in enumerate(gains, 1):
        inner, is_last = FORWARD | gain | INVERSE, number == len(gains)
        back = INVERSE if is_last else INVERSE | seen
        steps += [FORWARD, DEPTH | inner | seen, back] if is_volume else [inner]
        steps += [JOIN | (end if is_last else SENSE | PART)]
    return tuple((each,) for each in steps)


@lru_cache(maxsize=32)
def _corners(extents: tuple[int, ...], shape: tuple[int, ...]) -> list[tuple[tuple, ...]]:
    halves = [
        [(slice(k - k // 2), slice(k // 2, None)), (slice(size - k // 2, None), slice(k // 2))]
        for k, size in zip(extents, shape, strict=True)
    ]
    return [tuple((..., *each) for each in zip(*pairs, strict=True)) for pairs in product(*halves)]


def cornered(psf: NDArray, shape: Sequence[int]) -> NDArray:
    """The PSF on a periodic frame, with its centre in the corner."""
    padded = np.zeros((*psf.shape[:2], *shape), psf.dtype)
    for target, source in _corners(psf.shape[2:], tuple(shape)):
        padded[target] = psf[source]
    return padded


def grouped(codes: NDArray, size: Sizes, item: int) -> NDArray:
    """(1|B, 1|C, *spatial) codes in the order of the lanes."""
    planes = codes.reshape(*codes.shape[:2], -1, size.height, size.width)
    rows = np.full((*planes.shape[:3], size.groups * item, size.width), passes.UNKNOWN, np.int8)
    rows[..., : size.height, :] = planes
    turned = rows.reshape(*codes.shape[:2], -1, item, size.width).swapaxes(-1, -2)
    return np.ascontiguousarray(turned).reshape(*codes.shape[:2], -1)


class Passes:
    """The arrays on which `passes` runs for one PSF, and for images of one `shape`."""

    def __init__(
        self, psf: Tensor, shape: Sequence[int], strips: tuple[Strip, Strip] | None = None
    ) -> None:
        dtype, workers = array_dtype(psf.dtype), count_workers(math.prod(shape))
        self._shape, self._given = tuple(shape), (dtype, workers, strips)
        self._is_volume = len(shape) == 5
        self._layout = layout = lay_out(self._shape, *self._given)
        spectra = workers if layout.shared.is_private else math.prod(shape[:-2])
        memory = lines([workers * layout.buffer + spectra * layout.shared.plane], dtype)
        self._buffers, self._work = (
            memory[: workers * layout.buffer],
            memory[workers * layout.buffer :],
        )
        self._buffers.fill(0)
        self._numbers = np.empty((shape[0], 3 * passes.NUMBERS), dtype)
        self._numbers.fill(1 / math.prod(shape[2:]))
        self._steps = self._numbers.T[1:]
        extent, item = psf.shape[-2], layout.item
        first, stop = -(-(extent - extent // 2) // item), (shape[-2] - extent // 2) // item
        self._transfer = self._spectrum(
            cornered(array(psf), shape[2:]), (first, max(stop - first, 0))
        )

    def _blank(self, shape: Sequence[int]) -> NDArray:
        shared = self._layout.shared
        return lines((*shape[:2], shared.depth * shared.plane), self._given[0])

    def _spectrum(self, image: NDArray, black: tuple[int, int] | None = None) -> NDArray:
        """(B, C, …), of any number of images of this size. A PSF comes with its `black` groups."""
        layout = lay_out(image.shape, *self._given, True, black is not None)
        out, numbers = self._blank(image.shape), self._numbers
        work = flat = out.ravel()
        if self._is_volume:
            work = self._work if flat.size <= self._work.size else lines(flat.shape, flat.dtype)
        if len(image) != len(numbers):  # they have no effect, but are read
            numbers = np.ones((len(image), numbers.shape[1]), flat.dtype)
        phases = _transforming(len(layout.parts), self._is_volume)
        program, pixels = _program(phases, layout.shared.is_whole), image.ravel()
        arrays = pixels, pixels, work, out, flat, numbers, _NO_CODES.pixels, self._buffers
        tables = layout.table, layout.roots, program, *(black or (0, 0))
        passes.run_passes(self._given[1], *arrays, *tables, phases=len(program))
        return out

    def _run(
        self,
        phases: Phases,
        image: Tensor,
        observed: NDArray,
        numbers: Sequence[Scalar],
        codes: Codes = _NO_CODES,
        out: Tensor | None = None,
    ) -> Tensor:
        table(numbers, self._steps)
        layout, pixels = self._layout, array(image)
        program = _program(phases, layout.shared.is_whole)
        if out is None and pixels.nbytes < _HUGE_BYTES:
            out = torch.empty_like(image, memory_format=torch.contiguous_format)
        elif out is None:
            out = torch.from_numpy(lines(pixels.shape, pixels.dtype))
        images = out.numpy().ravel(), pixels.ravel()
        spectra = self._work, self._transfer, observed.ravel()
        rest = (
            self._numbers,
            codes[0],
            self._buffers,
            layout.table,
            layout.roots,
            program,
            *codes[1:],
        )
        passes.run_passes(self._given[1], *images, *spectra, *rest, phases=len(program))
        return out

    def spectrum(self, image: Tensor) -> NDArray:
        return self._spectrum(array(image))


class Planar(Passes):
    """The filters of one PSF, for images of a `shape` that it `serves`. P is c₀ + c₁|Ĥ|²."""

    @staticmethod
    def serves(shape: Sequence[int]) -> bool:
        wide = shape[-1] >= LINE_BYTES // 2
        return wide and all(map(fourier.radices, shape[2:]))

    def _filter(
        self,
        gain: int,
        image: Tensor,
        observed: NDArray,
        *numbers: Scalar,
        out: Tensor | None = None,
    ) -> Tensor:
        phases = _filtering((gain,), PUT, self._is_volume)
        return self._run(phases, image, observed, numbers, out=out)

    def descend(self, image: Tensor, observed: NDArray, *alpha_c0_c1: Scalar) -> Tensor:
        """u − αP⁻¹Aᵀ(Au − b), given the `spectrum` of b."""
        return self._filter(passes.DESCEND, image, observed, *alpha_c0_c1)

    def zero_spectrum(self) -> NDArray:
        spectrum = self._blank(self._shape)
        spectrum.fill(0)
        return spectrum

    def descend_from(self, observed: Tensor, *alpha_c0_c1: Scalar) -> tuple[Tensor, NDArray]:
        """`descend` from u = b, and the `spectrum` of b, which it finds on its way."""
        spectrum = self._blank(self._shape)
        return self._filter(KEEP | passes.DESCEND, observed, spectrum, *alpha_c0_c1), spectrum

    def codes(self, known: Tensor, signs: Tensor | None) -> Codes:
        """For the pixels that count, and for the `signs` of the misfits that do not."""
        layout, counted = self._layout, array(known)
        codes = ~counted * np.int8(passes.UNKNOWN)
        codes = codes if signs is None else codes + array(signs)
        planes = counted.reshape(*counted.shape[:2], layout.shared.depth, -1)
        seen = np.flatnonzero(planes.any(axis=(0, 1, 3))).tolist() or [0]
        pixels = grouped(codes, layout.parts[0], layout.item)
        return Codes(pixels, seen[0], seen[-1] + 1 - seen[0])

    def descend_sensed(
        self, image: Tensor, observed: NDArray, codes: Codes, *alpha_c0_c1: Scalar
    ) -> Tensor:
        """`descend`, with only that of Au − b which counts by the `codes`."""
        phases = _filtering((passes.MISFIT, passes.CORRECTION), ADD, self._is_volume)
        return self._run(phases, image, observed, alpha_c0_c1, codes)

    def correction(
        self, residual: Tensor, *alpha_c0_c1: Scalar, out: Tensor | None = None
    ) -> Tensor:
        """−αP⁻¹Aᵀr."""
        return self._filter(passes.CORRECTION, residual, self._work, *alpha_c0_c1, out=out)

    def precondition(self, image: Tensor, c0: Scalar, c1: Scalar) -> Tensor:
        """P⁻¹u."""
        return self._filter(passes.PRECONDITION, image, self._work, 1.0, c0, c1)

    def blur(self, image: Tensor, out: Tensor | None = None) -> Tensor:
        """Au."""
        return self._filter(passes.BLUR, image, self._work, out=out)
