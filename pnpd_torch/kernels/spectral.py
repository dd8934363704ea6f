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

_DESCEND, _DESCEND_BACK, _CORRECTION, _PRECONDITION, _BLUR = range(5)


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
        # A correction is the share of b in a step, and the way back that of u.
        real_type = type(scale)
        of_u, of_b = real_type(mode != _CORRECTION), real_type(mode != _DESCEND_BACK)
        for i in range(s.size // 2):
            re, im = 2 * i, 2 * i + 1
            power = h[re] * h[re] + h[im] * h[im]
            weight = scale * alpha / (constant + linear * power)
            kept, weight = of_u * (scale - weight * power), of_b * weight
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


@routine
def _add_gradients(sums: Array, rows: tuple[Array, ...], c0: Real, c1: Real, weight: int) -> None:
    """With q = Re⟨g, Aᵀ(Au − b)⟩ at each frequency: the sums of q/P, q/P² and q|Ĥ|²/P²."""
    g, s, h, b = rows
    first = second = third = type(c0)(0)
    for i in range(s.size // 2):
        re, im = 2 * i, 2 * i + 1
        power = h[re] * h[re] + h[im] * h[im]
        inverse = type(c0)(1) / (c0 + c1 * power)
        share = inverse * (
            g[re] * (power * s[re] - h[re] * b[re] - h[im] * b[im])
            + g[im] * (power * s[im] - h[re] * b[im] + h[im] * b[re])
        )
        first += share
        second += share * inverse
        third += share * inverse * power
    sums[0] += weight * first
    sums[1] += weight * second
    sums[2] += weight * third


@Kernel
def _gradients(worker: int, workers: int, arguments: Any) -> None:
    incoming, spectrum, transfer, observed, scalars, sums = arguments[0]
    batch, channels, height, width = spectrum.shape
    for plane in range(worker, batch * channels, workers):
        image, channel = divmod(plane, channels)
        c0, c1, out = scalars[1, image], scalars[2, image], sums[image, channel]
        h = transfer[min(image, len(transfer) - 1), min(channel, transfer.shape[1] - 1)]
        for row in range(height):
            g, s = incoming[image, channel, row], spectrum[image, channel, row]
            b = observed[image, channel, row]
            # A half spectrum stands for each column twice, but for its first and its last.
            for begin, end, weight in ((0, width, 2), (0, 2, -1), (width - 2, width, -1)):
                rows = (g[begin:end], s[begin:end], h[row, begin:end], b[begin:end])
                _add_gradients(out, rows, c0, c1, weight)


@lru_cache(maxsize=16)
def _tables(shape: tuple[int, ...], dtype: np.dtype) -> tuple[NDArray, NDArray]:
    """Each row with the one opposite to it, and the cosines and sines of πl/M."""
    rows = np.arange(math.prod(shape[:-1])).reshape(shape[:-1])
    opposite = np.roll(np.flip(rows), 1, axis=tuple(range(rows.ndim)))
    angles = 2 * np.pi * np.arange(shape[-1] // 2) / shape[-1]
    pairs = np.stack([rows, opposite], axis=-1)[rows <= opposite]
    return pairs, np.array([np.cos(angles), np.sin(angles)], dtype)


class Spectral:
    """The filters of one transfer function Ĥ, for images of a `shape` whose width is even.

    Each takes a (B, C, *frequencies) spectrum and returns an image. P is c₀ + c₁|Ĥ|².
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

    def __setstate__(self, state: dict[str, Any]) -> None:
        """In a copy or a pickle of a `State`, the tensor and its view have come apart."""
        vars(self).update(state)
        self._packed_rows = self._rows(self._packed)

    def _rows(self, spectrum: Tensor) -> NDArray:
        values = array(spectrum)
        return values.reshape(*values.shape[:2], -1, values.shape[-1]).view(self._dtype)

    def _run(self, mode: int, spectrum: Tensor, observed: Tensor) -> Tensor:
        rows = self._rows(spectrum)
        spectra = rows, self._transfer, rows if observed is spectrum else self._rows(observed)
        _filter_and_pack(self._workers, self._packed_rows, *spectra, *self._constants, mode)
        return torch.fft.ifftn(self._packed, dim=self._axes, norm="forward").view(self._real)

    def descend(self, spectrum: Tensor, observed: Tensor, *alpha_c0_c1: Scalar) -> Tensor:
        """u − αP⁻¹Aᵀ(Au − b)."""
        table(alpha_c0_c1, self._scalars)
        return self._run(_DESCEND, spectrum, observed)

    def descend_back(
        self, incoming: Tensor, spectrum: Tensor, observed: Tensor, *alpha_c0_c1: Scalar
    ) -> tuple[Tensor, Tensor]:
        """From the spectrum of the step's gradient, that of u, and (3, B) of α, c₀ and c₁."""
        scalars, sums = table(alpha_c0_c1, self._scalars), np.zeros((*spectrum.shape[:2], 3))
        first, second, third = map(self._rows, (incoming, spectrum, observed))
        _gradients(self._workers, first, second, self._transfer, third, scalars, sums)
        totals = sums.sum(axis=1).T / (2 * math.prod(self._packed.shape[2:]))
        totals[0] *= -1
        totals[1:] *= scalars[0]
        grad_image = self._run(_DESCEND_BACK, incoming, incoming)
        return grad_image, torch.from_numpy(totals.astype(self._dtype))

    def correction(self, residual: Tensor, alpha: Scalar, c0: Scalar, c1: Scalar) -> Tensor:
        """−αP⁻¹Aᵀr."""
        table((-alpha, c0, c1), self._scalars)
        return self._run(_CORRECTION, residual, residual)

    def precondition(self, spectrum: Tensor, c0: Scalar, c1: Scalar) -> Tensor:
        """P⁻¹u."""
        table((1.0, c0, c1), self._scalars)
        return self._run(_PRECONDITION, spectrum, spectrum)

    def blur(self, spectrum: Tensor) -> Tensor:
        """Au."""
        return self._run(_BLUR, spectrum, spectrum)
