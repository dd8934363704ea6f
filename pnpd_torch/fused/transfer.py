"""The spectrum of a small PSF, from its few rows in place of a whole padded frame."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from pnpd_torch.operators.convolution import transfer_function

# The work grows with the PSF's height. Past this an FFT is faster.
_TALLEST = 64


@lru_cache(maxsize=16)
def _waves(size: int, extent: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The DFT of a centred PSF along its last axis and along the one before, as real matrices.

    The first gives a row T and −iT, with real and imaginary parts in turn. The second adds these
    up with their cosines and sines.
    """
    turns = np.outer(np.arange(extent) - extent // 2, np.arange(size)) % size / size
    waves = np.exp(-2j * np.pi * turns)
    half = waves[:, : size // 2 + 1]
    across = np.concatenate([half, -1j * half], axis=1).view(np.float64)
    down = np.ascontiguousarray(waves.conj().T).view(np.float64)
    with torch.inference_mode(False):
        return torch.from_numpy(across).to(dtype), torch.from_numpy(down).to(dtype)


def small_transfer_function(psf: Tensor, shape: Sequence[int]) -> Tensor:
    """`transfer_function`, as two products of matrices where that is faster."""
    if psf.ndim != 4 or psf.shape[2] > _TALLEST or torch.is_autocast_enabled("cpu"):
        return transfer_function(psf, shape)
    (batch, channels, rows, columns), (height, width) = psf.shape, shape
    across, down = _waves(width, columns, psf.dtype)[0], _waves(height, rows, psf.dtype)[1]
    product = down @ (psf @ across).view(batch, channels, 2 * rows, -1)
    return product.view(psf.dtype.to_complex())
