"""A filter applied to a spectrum, and the way back to the image, in one pass and one FFT.

torch's inverse real FFT takes twice as long as a complex one of half the width. So the kernel
writes the spectrum of z = x[…, 0::2] + i·x[…, 1::2], whose inverse has the memory of x itself. With
Y the spectrum of x, M half its width, and −k the row opposite to k, that is

    Z[k, l] = (A + B) + i·exp(iπl/M)·(A − B),    A = Y[k, l],    B = conj(Y[−k, M − l]).

Real and imaginary parts alternate along the last axis of every array here.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pnpd_torch.batches import Scalar
from pnpd_torch.kernels.compilation import Kernel, routine
from pnpd_torch.kernels.memory import array, array_dtype, scratch, table
from pnpd_torch.kernels.rows import Array, Real
from pnpd_torch.kernels.threads import count_workers

_DESCEND, _CORRECTION, _PRECONDITION, _BLUR = range(4)


@routine
def _filter_row(out: Array, rows: tuple[Array, ...], scalars: tuple[Real, ...], mode: int) -> None:
    """Y, with its real parts in out[0] and its imaginary parts in out[1]."""
    (s, h, b), (scale, alpha, constant, linear) = rows, scalars
    real, imaginary = out[0], out[1]
    if mode == _BLUR:
        for i in range(s.size // 2):
            re, im = 2 * i, 2 * i + 1
            real[i] = scale * (h[re] * s[re] - h[im] * s[im])
            imaginary[i] = scale * (h[re] * s[im] + h[im] * s[re])
    elif mode == _PRECONDITION:
        for i in range(s.size // 2):
            re, im = 2 * i, 2 * i + 1
            weight = scale / (constant + linear * (h[re] * h[re] + h[im] * h[im]))
            real[i], imaginary[i] = weight * s[re], weight * s[im]
    else:
        # A correction is the share of b in a step.
        of_u = type(scale)(mode == _DESCEND)
        for i in range(s.size // 2):
            re, im = 2 * i, 2 * i + 1
            power = h[re] * h[re] + h[im] * h[im]
            weight = scale * alpha / (constant + linear * power)
            kept = of_u * (scale - weight * power)
            real[i] = kept * s[re] + weight * (h[re] * b[re] + h[im] * b[im])
            imaginary[i] = kept * s[im] + weight * (h[re] * b[im] - h[im] * b[re])


@routine
def _pack_row(out: Array, own: Array, opposite: Array, twiddles: Array) -> None:
    """Z, from Y's row and the one opposite to it."""
    half = twiddles.shape[1]
    for i in range(half):
        mirrored = np.uintp(half - i)  # unsigned, so that Numba does not check for a wrap
        a_re, a_im, b_re, b_im = own[0, i], own[1, i], opposite[0, mirrored], -opposite[1, mirrored]
        cos, sin = twiddles[0, i], twiddles[1, i]
        out[2 * i] = a_re + b_re - sin * (a_re - b_re) - cos * (a_im - b_im)
        out[2 * i + 1] = a_im + b_im + cos * (a_re - b_re) - sin * (a_im - b_im)


@Kernel
def _filter_and_pack(worker: int, workers: int, arguments: Any) -> None:
    packed, spectrum, transfer, observed, scalars, pairs, twiddles, buffers, mode = arguments[0]
    batch, channels, height, width = packed.shape
    scale, filtered = packed.dtype.type(1 / (height * width)), buffers[worker]
    tasks = batch * channels * len(pairs)
    for task in range(tasks * worker // workers, tasks * (worker + 1) // workers):
        plane, pair = divmod(task, len(pairs))
        image, channel = divmod(plane, channels)
        numbers = (scale, scalars[0, image], scalars[1, image], scalars[2, image])
        h = transfer[min(image, len(transfer) - 1), min(channel, transfer.shape[1] - 1)]
        for side in range(2):
            row = pairs[pair, side]
            rows = (spectrum[image, channel, row], h[row], observed[image, channel, row])
            _filter_row(filtered[side], rows, numbers, mode)
        for side in range(2):
            out = packed[image, channel, pairs[pair, side]]
            _pack_row(out, filtered[side], filtered[1 - side], twiddles)


@lru_cache(maxsize=16)
def _tables(shape: tuple[int, ...], dtype: np.dtype) -> tuple[NDArray, NDArray]:
    """Each row with the one opposite to it, and the cosines and sines of πl/M."""
    rows = np.arange(math.prod(shape[:-1])).reshape(shape[:-1])
    opposite = np.roll(np.flip(rows), 1, axis=tuple(range(rows.ndim)))
    angles = 2 * np.pi * np.arange(shape[-1] // 2) / shape[-1]
    pairs = np.stack([rows, opposite], axis=-1)[rows <= opposite]
    return pairs, np.array([np.cos(angles), np.sin(angles)], dtype)


class Packed:
    """The filters of one transfer function Ĥ, for images of a `shape` whose width is even.

    It serves the sizes that `Planar` does not, and has the same methods.
    """

    def __init__(self, transfer: Tensor, shape: Sequence[int]) -> None:
        self._real, self._workers = transfer.dtype.to_real(), count_workers(math.prod(shape))
        batch, channels, *shape = shape
        self._dtype = array_dtype(self._real)
        self._transfer = self._rows(transfer)
        self._packed = transfer.new_empty(batch, channels, *shape[:-1], shape[-1] // 2)
        self._packed_rows = self._rows(self._packed)
        self._axes = tuple(range(2, transfer.ndim))
        self._scalars = np.zeros((3, batch), self._dtype)
        buffers = scratch((self._workers, 2, 2, shape[-1] // 2 + 1), self._dtype)
        self._constants = (self._scalars, *_tables(tuple(shape), self._dtype), buffers)

    def _rows(self, spectrum: Tensor) -> NDArray:
        values = array(spectrum)
        return values.reshape(*values.shape[:2], -1, values.shape[-1]).view(self._dtype)

    def _run(self, mode: int, image: Tensor, observed: NDArray | None, *numbers: Scalar) -> Tensor:
        table(numbers, self._scalars)
        rows = self.spectrum(image)
        spectra = rows, self._transfer, rows if observed is None else observed
        _filter_and_pack(self._workers, self._packed_rows, *spectra, *self._constants, mode)
        return torch.fft.ifftn(self._packed, dim=self._axes, norm="forward").view(self._real)

    def spectrum(self, image: Tensor) -> NDArray:
        return self._rows(torch.fft.rfftn(image, dim=self._axes))

    def zero_spectrum(self) -> NDArray:
        return np.zeros((*self._packed_rows.shape[:3], self._transfer.shape[3]), self._dtype)

    def descend(self, image: Tensor, observed: NDArray, *alpha_c0_c1: Scalar) -> Tensor:
        return self._run(_DESCEND, image, observed, *alpha_c0_c1)

    def correction(self, residual: Tensor, alpha: Scalar, c0: Scalar, c1: Scalar) -> Tensor:
        return self._run(_CORRECTION, residual, None, -alpha, c0, c1)

    def precondition(self, image: Tensor, c0: Scalar, c1: Scalar) -> Tensor:
        return self._run(_PRECONDITION, image, None, 1.0, c0, c1)

    def blur(self, image: Tensor) -> Tensor:
        return self._run(_BLUR, image, None)
