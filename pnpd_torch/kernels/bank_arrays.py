"""The arrays of a filter bank's kernel, kept for the length of a call."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from pnpd_torch.batches import Scalar
from pnpd_torch.kernels import bank
from pnpd_torch.kernels.bank import GROUP, LANES, SIZE
from pnpd_torch.kernels.memory import array, scratch, whole_lines
from pnpd_torch.kernels.threads import count_workers

_FLOAT, _RIM = np.dtype(np.float32), SIZE // 2


def _rims(padded: Tensor, axis: int) -> list[tuple[Tensor, Tensor]]:
    """Each end of an axis, and the pixels that it repeats on a periodic frame."""
    size = padded.shape[axis] - 2 * _RIM
    return [
        (padded.narrow(axis, rim, _RIM), padded.narrow(axis, inner, _RIM))
        for rim, inner in ((0, size), (size + _RIM, _RIM))
    ]


class Dual:
    """For (B, C, H, W) pictures. It starts at zero."""

    def __init__(self, shape: Sequence[int], filters: int) -> None:
        (batch, channels, height, width), self._spare = shape, -filters % GROUP
        # With an odd count of lines, the filters' rows fall in different sets of the cache.
        pitch = (whole_lines(width) // LANES + 2 | 1) * LANES
        self._dual = scratch((batch, channels, height, filters + self._spare, pitch), _FLOAT)
        self._planes, self._adjoint = scratch(
            (2, batch, channels, height + 2 * _RIM, pitch), _FLOAT
        )
        self._inside = (np.arange(whole_lines(width)) < width).astype(_FLOAT)
        own = torch.from_numpy(self._dual)[..., :filters, LANES : LANES + width]
        self.tensor = own.transpose(2, 3)
        """(B, C, filters, H, W)"""

    def step(self, planes: Tensor, factor: Scalar, kernels: Tensor, mixings: Tensor) -> Tensor:
        """Add `factor` times the planes' responses, and shrink them. It gives the adjoint.

        `kernels` is (filters, 5, 5), and `mixings` ([1|B,] filters, filters).
        """
        source, adjoint = (
            torch.from_numpy(each)[..., : planes.shape[3] + 2 * _RIM]
            for each in (self._planes, self._adjoint)
        )
        torch.mul(planes, factor, out=source[..., _RIM:-_RIM, _RIM:-_RIM])
        for rim, inner in _rims(source, 2) + _rims(source, 3):
            rim.copy_(inner)
        torch.from_numpy(self._adjoint).zero_()
        taps = array(functional.pad(kernels, [0, 0, 0, 0, 0, self._spare]))
        mixings = functional.pad(mixings, [0, self._spare] * 2).expand(len(planes), -1, -1)
        workers = count_workers(8 * planes[0].numel())
        work = scratch((workers, 2 * LANES * len(taps)), _FLOAT)
        for n, mixing in enumerate(array(mixings.unflatten(1, (-1, GROUP)).transpose(2, 3))):
            arrays = self._planes[n], taps, mixing, self._inside, self._dual[n], self._adjoint[n]
            bank.step(workers, *arrays, work, phases=bank.PHASES)
        for rim, inner in _rims(adjoint, 2) + _rims(adjoint, 3):
            inner.add_(rim)
        return adjoint[..., _RIM:-_RIM, _RIM:-_RIM].clone(memory_format=torch.contiguous_format)
