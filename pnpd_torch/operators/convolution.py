"""Convolution with a PSF, in the Fourier domain."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from pnpd_torch.tracking import is_free


def to_spectrum(batch: Tensor) -> Tensor:
    """Half of the spectrum; but all of it for a free width, whose half ONNX gives a wrong size."""
    axes = tuple(range(2, batch.ndim))
    if is_free(batch.shape[-1]):
        pairs = torch.stack([batch, torch.zeros_like(batch)], dim=-1)
        return torch.fft.fftn(torch.view_as_complex(pairs), dim=axes)
    return torch.fft.rfftn(batch, dim=axes)


def to_image(spectrum: Tensor, shape: Sequence[int]) -> Tensor:
    axes = tuple(range(2, spectrum.ndim))
    if is_free(shape[-1]):
        return torch.fft.ifftn(spectrum, dim=axes).real
    return torch.fft.irfftn(spectrum, s=shape, dim=axes)


def transfer_function(psf: Tensor, shape: Sequence[int]) -> Tensor:
    """The spectrum Ĥ of a (B, C, *spatial) PSF, centred at size // 2, on a grid of `shape`."""
    for axis in range(psf.ndim - 1, 1, -1):
        size, whole = psf.shape[axis], shape[axis - 2]
        before, after = psf.split([size // 2, size - size // 2], dim=axis)
        gap = psf.new_zeros(*psf.shape[:axis], whole - size, *psf.shape[axis + 1 :])
        psf = torch.cat([after, gap, before], dim=axis)
    return to_spectrum(psf)


def wrapped(psf: Tensor, frame: Sequence[int]) -> Tensor:
    """A PSF no larger than a periodic frame, that blurs there as `psf` does."""
    for axis, size in enumerate(frame, start=2):
        if (extent := psf.shape[axis]) > size:
            places = (torch.arange(extent, device=psf.device) - extent // 2 + size // 2) % size
            psf = psf.new_zeros(*psf.shape[:axis], size, *psf.shape[axis + 1 :]).index_add(
                axis, places, psf
            )
    return psf


def convolve(batch: Tensor, psf: Tensor) -> Tensor:
    """Periodic convolution of (B, C, *spatial) images with a (1|B, 1|C, *spatial) PSF."""
    shape = batch.shape[2:]
    return to_image(to_spectrum(batch) * transfer_function(wrapped(psf, shape), shape), shape)


def pad_psf(psf: Tensor, shape: Sequence[int]) -> Tensor:
    """Pad the last axes with zeros to `shape`, keeping the centre at size // 2."""
    padding: list[int] = []
    for size, whole in zip(reversed(psf.shape), reversed(shape), strict=False):
        before = whole // 2 - size // 2
        padding += [before, whole - size - before]
    return functional.pad(psf, padding)
