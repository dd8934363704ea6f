"""PSFs from a few numbers. Each is centred, sums to 1, and is differentiable in its numbers.

A PSF takes its dtype and device from a tensor argument, and otherwise torch's defaults.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from pnpd_torch.batches import Scalar
from pnpd_torch.operators.convolution import pad_psf
from pnpd_torch.validation import check_count, check_number, check_tensor, is_readable

_LARGEST = 16385  # far above any real PSF; a mistyped number must not exhaust the memory


def _offsets(name: str, value: Scalar, size: int | None, reach: float) -> tuple[Tensor, Tensor]:
    """The checked number, and the pixels' offsets from the centre out to `reach` times it."""
    if isinstance(value, Tensor) and value.is_floating_point() and value.numel() == 1:
        number = value.reshape(())
        if size is None or is_readable(number):
            value = check_number(name, number.detach())
    else:
        value = check_number(name, value)
        number = torch.tensor(value)
    size = 2 * math.ceil(reach * value) + 1 if size is None else check_count("size", size)
    if size > _LARGEST:
        raise ValueError(f"the PSF would be {size} pixels wide; give {name} and size in pixels")
    return number, torch.arange(size, dtype=number.dtype, device=number.device) - size // 2


def gaussian_psf(sigma: Scalar, size: int | None = None) -> Tensor:
    """A Gaussian with a standard deviation of `sigma` pixels; by default out to 4 of them."""
    sigma, offsets = _offsets("sigma", sigma, size, reach=4)
    profile = torch.softmax(-((offsets / sigma) ** 2) / 2, dim=0)
    return torch.outer(profile, profile)


def disk_psf(radius: Scalar, size: int | None = None) -> Tensor:
    """The disk of a defocused lens, whose edge fades over one pixel."""
    radius, offsets = _offsets("radius", radius, size, reach=1)
    cover = (radius + 0.5 - torch.hypot(offsets[:, None], offsets)).clamp(0, 1)
    return cover / cover.sum()


def motion_psf(length: Scalar, angle: Scalar = 0.0, size: int | None = None) -> Tensor:
    """Straight motion over `length` pixels, `angle` degrees anticlockwise from the horizontal."""
    if isinstance(angle, Tensor) and angle.is_floating_point() and not isinstance(length, Tensor):
        length = angle.new_tensor(check_number("length", length))
    length, offsets = _offsets("length", length, size, reach=0.5)
    radians = torch.deg2rad(torch.as_tensor(angle, dtype=offsets.dtype, device=offsets.device))
    if radians.numel() != 1 or (is_readable(radians) and not radians.isfinite()):
        raise ValueError(f"angle must be one finite number of degrees, not {angle}")
    right, up = offsets, -offsets[:, None]
    along = right * radians.cos() + up * radians.sin()
    across = up * radians.cos() - right * radians.sin()
    cover = (length / 2 + 0.5 - along.abs()).clamp(0, 1) * (1 - across.abs()).clamp(min=0)
    return cover / cover.sum()


def stack_psfs(psfs: Sequence[Tensor]) -> Tensor:
    """Batch PSFs of different sizes, one for each image, as (B, 1|C, *spatial).

    Each is (h, w), or (1, 1|C, *spatial) for colour and for volumes, or (d, h, w). Zeros pad them
    to one size and leave their centres in place.
    """
    if len(psfs) == 0:
        raise ValueError("psfs is empty; pass one PSF for each image")
    batched = [psf[None, None] if check_tensor("psf", psf).ndim < 4 else psf for psf in psfs]
    first = batched[0]
    if first.ndim < 4 or any(p.ndim != first.ndim or p.shape[1] != first.shape[1] for p in batched):
        raise ValueError(
            f"PSFs of the shapes {[tuple(psf.shape) for psf in psfs]} cannot be batched; "
            "give each the same two or three spatial axes and the same channels"
        )
    shape = [max(psf.shape[axis] for psf in batched) for axis in range(2, first.ndim)]
    return torch.cat([pad_psf(psf, shape) for psf in batched])
