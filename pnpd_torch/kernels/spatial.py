"""A whole filter of real volumes, in three passes over their memory.

`planar` transforms each plane. Then each of its frequencies is transformed along the depth,
filtered and transformed back, and `planar` undoes its part.

A spectrum is (B, C, frequencies, D · 2L).
"""

from collections.abc import Sequence
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from pnpd_torch.batches import Scalar
from pnpd_torch.kernels import fourier
from pnpd_torch.kernels.compilation import Kernel
from pnpd_torch.kernels.lanes import LINE_BYTES, Index, Memory, traced
from pnpd_torch.kernels.memory import array, array_dtype, lines, scratch, table
from pnpd_torch.kernels.planar import IMAGE, SPECTRUM, Planar, gain

# So many neighbouring vectors of each plane are fetched together, which the prefetcher can follow.
_RUN = 16


@traced
def _copy(target: Memory, place: Index, source: Memory, origin: Index) -> None:
    target[place] = source[origin]


@Kernel
def _along_depth(worker: int, workers: int, arguments: Any) -> None:
    work, transfer, observed, numbers, mode, factors, roots, buffers = arguments[0]
    (batch, channels, depth), vectors = work.shape[:3], observed.shape[2]
    runs, columns = (vectors + _RUN - 1) // _RUN, buffers[worker]
    tasks = batch * channels * runs
    for task in range(tasks * worker // workers, tasks * (worker + 1) // workers):
        volume, run = divmod(task, runs)
        n, channel = divmod(volume, channels)
        planes, first, b = work[n, channel], run * _RUN, observed[n, channel]
        h = transfer[min(n, len(transfer) - 1), min(channel, transfer.shape[1] - 1)]
        count = min(_RUN, vectors - first)
        for z in range(depth):
            for k in range(count):
                _copy((columns[k], z, planes[z], first + k))
        for k in range(count):
            fourier.forward(columns[k], factors, roots)
            if mode == SPECTRUM:
                for z in range(depth):
                    _copy((b[first + k], z, columns[k], z))
                continue
            for z in range(depth):
                gain((columns[k], h[first + k], b[first + k], numbers[n], z, mode))
            fourier.inverse(columns[k], factors, roots)
        for z in range(depth * (mode != SPECTRUM)):
            for k in range(count):
                _copy((planes[z], first + k, columns[k], z))


class Spatial(Planar):
    """`Planar` for (B, C, D, H, W)."""

    def __init__(self, psf: Tensor, shape: Sequence[int]) -> None:
        dtype, depth = array_dtype(psf.dtype), shape[2]
        self._plan, self._column = (
            fourier.plan(depth, dtype),
            depth * 2 * LINE_BYTES // dtype.itemsize,
        )
        super().__init__(psf, shape)

    def _columns(self, work: NDArray) -> NDArray:
        return work.reshape(*work.shape[:2], -1, self._column)

    def _in_depth(self, mode: int, work: NDArray, transfer: NDArray, observed: NDArray) -> None:
        buffers = scratch((self._workers, _RUN, self._column), self._dtype)
        spectra = work.reshape(*work.shape[:3], -1), transfer, self._columns(observed)
        _along_depth(self._workers, *spectra, self._numbers, mode, *self._plan, buffers)

    def _spectrum(self, image: NDArray) -> NDArray:
        planes = super()._spectrum(image)
        out = self._columns(lines(planes.shape, self._dtype))
        self._in_depth(SPECTRUM, planes, out, out)
        return out

    def _run(self, mode: int, image: Tensor, observed: NDArray, *numbers: Scalar) -> Tensor:
        table(numbers, self._numbers.T[1:])
        # NumPy asks for huge pages, which cost a fraction of the faults of torch's.
        out = lines(image.shape, self._dtype)
        self._transform(SPECTRUM, array(image), self._work)
        self._in_depth(mode, self._work, self._transfer, observed)
        self._transform(IMAGE, out, self._work)
        return torch.from_numpy(out)
