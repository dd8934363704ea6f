"""The preconditioned gradient step on a spectrum, in one pass and in place.

Spectra are (B, C, frequencies), and the PSF's is (1|B, 1|C, frequencies). `scalars` holds each
image's α and the coefficients of P = c₀ + c₁|Ĥ|².
"""

import numpy as np
from numba import prange
from torch import Tensor

from pnpd_torch.kernels.compilation import array, kernel, launch, routine
from pnpd_torch.kernels.rows import Array


@routine
def _share(
    worker: int, workers: int, spectra: tuple[Array, ...], scalars: Array, scale: float, whole: bool
) -> None:
    spectrum, transfer, observed = spectra
    batch, channels, size = spectrum.shape
    begin, end = 2 * (size // 2 * worker // workers), 2 * (size // 2 * (worker + 1) // workers)
    factor = spectrum.dtype.type(scale)
    for image in range(batch):
        alpha, constant, linear = scalars[0, image], scalars[1, image], scalars[2, image]
        for channel in range(channels):
            s, b = spectrum[image, channel, begin:end], observed[image, channel, begin:end]
            h = transfer[image % transfer.shape[0], channel % transfer.shape[1], begin:end]
            for i in range(s.size // 2):
                re, im = 2 * i, 2 * i + 1
                weight = alpha / (constant + linear * (h[re] * h[re] + h[im] * h[im]))
                if whole:
                    residual_re = h[re] * s[re] - h[im] * s[im] - b[re]
                    residual_im = h[re] * s[im] + h[im] * s[re] - b[im]
                    new_re = s[re] - weight * (h[re] * residual_re + h[im] * residual_im)
                    new_im = s[im] - weight * (h[re] * residual_im - h[im] * residual_re)
                else:
                    new_re = weight * (h[re] * s[re] + h[im] * s[im])
                    new_im = weight * (h[re] * s[im] - h[im] * s[re])
                s[re], s[im] = factor * new_re, factor * new_im


@kernel
def _spectral_step(
    workers: int,
    spectrum: Array,
    transfer: Array,
    observed: Array,
    scalars: Array,
    scale: float,
    whole: bool,
) -> None:
    """Real and imaginary parts alternate along the last axis."""
    if workers == 1:
        _share(0, 1, (spectrum, transfer, observed), scalars, scale, whole)
    else:
        for worker in prange(workers):
            _share(np.int64(worker), workers, (spectrum, transfer, observed), scalars, scale, whole)


def spectral_step(
    spectrum: Tensor, transfer: Tensor, observed: Tensor | None, scalars: Tensor, scale: float
) -> None:
    """Replace ŝ by scale · (ŝ − αP⁻¹conj(Ĥ)(Ĥŝ − b̂)), or without b̂ by scale · αP⁻¹conj(Ĥ)ŝ."""
    values = array(scalars)
    spectra = [
        array(tensor).reshape(*tensor.shape[:2], -1).view(values.dtype)
        for tensor in (spectrum, transfer, spectrum if observed is None else observed)
    ]
    launch(_spectral_step, spectrum.numel(), *spectra, values, scale, observed is not None)
