"""The arrays that kernels work on."""

import ctypes
import math
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pnpd_torch.batches import Scalar
from pnpd_torch.kernels.lanes import LINE_BYTES

_LINE = LINE_BYTES // 4  # float32 values

# Just below the size up to which glibc adapts; see `keep_freed_memory`.
_KEPT_BYTES = 30 << 20


def keep_freed_memory() -> None:
    """Let the next call reuse the pages of this one. Fresh ones would double a short call's time.

    glibc hands freed memory back to the system once there is twice as much as the largest block
    that it has freed so far; see M_MMAP_THRESHOLD in mallopt(3). This block is never touched.
    """
    np.empty(_KEPT_BYTES, np.uint8)


def array(tensor: Tensor) -> NDArray:
    """The tensor's memory, or a copy of it where it is not contiguous."""
    if tensor.requires_grad or tensor.is_neg() or tensor.is_conj() or not tensor.is_contiguous():
        return tensor.contiguous().numpy(force=True)
    return tensor.numpy()


def array_dtype(dtype: torch.dtype) -> np.dtype:
    return np.dtype(np.float64 if dtype == torch.float64 else np.float32)


def whole_lines(length: int) -> int:
    return -(-length // _LINE) * _LINE


def lines(shape: Sequence[int], dtype: np.dtype) -> NDArray:
    """An empty array that starts on a cache line, which NumPy's own need not.

    A vector that straddles two lines takes twice as long to load.
    """
    memory = np.empty(math.prod(shape) * dtype.itemsize + LINE_BYTES, np.uint8)
    address = ctypes.addressof(ctypes.c_char.from_buffer(memory.data))  # `.ctypes` is slow
    return np.ndarray(shape, dtype, memory, -address % LINE_BYTES)


def scratch(shape: Sequence[int], dtype: np.dtype) -> NDArray:
    """Zeros, with rows lengthened so that each starts on a cache line."""
    memory = lines((*shape[:-1], whole_lines(shape[-1])), dtype)
    memory.fill(0)
    return memory


def table(values: Iterable[Scalar], out: NDArray) -> NDArray:
    """Fill `out` with a row for each value and a column for each image of the batch."""
    for row, value in enumerate(values):
        out[row] = array(value) if isinstance(value, Tensor) else value
    return out
