"""PSFs from a few numbers. Each is centred, sums to 1, and is differentiable in its numbers.

A PSF takes its dtype and device from a tensor argument, and otherwise torch's defaults.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from pnpd_torch.batches import Scalar
from pnpd_torch.operators.convolution import pad_psf
from pnpd_torch.tracking import is_readable
from pnpd_torch.validation import check_count, check_number, check_tensor

_LARGEST = 16385  # far above any real PSF; a mistyped number must not exhaust the memory
_MOST_VALUES = _LARGEST**2
_AIRY_WIDTH = 3.232680  # of (2·J₁(x)/x)² at half its height
_MOFFAT_TAIL = 0.005  # of the light, outside the default size


def for_each_axis(name: str, value: Any, dimensions: int) -> list[Any]:
    """An argument that is one value for all axes of a PSF, or one for each."""
    is_many = isinstance(value, Iterable) and getattr(value, "ndim", 1) > 0
    values = list(value) if is_many else [value] * dimensions
    if len(values) != dimensions:
        raise ValueError(
            f"{name} has {len(values)} values for a PSF with {dimensions} axes; "
            "give one, or one for each"
        )
    return values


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


def gaussian_psf(
    sigma: Scalar | Sequence[Scalar], size: int | Sequence[int] | None = None
) -> Tensor:
    """A Gaussian with a standard deviation of `sigma` pixels; by default out to 4 of them.

    With a `sigma` for each axis, (y, x) or (z, y, x), it is elliptic or a volume.
    """
    given: Any = sigma
    is_many = isinstance(given, list | tuple) or math.prod(getattr(given, "shape", ())) > 1
    sigmas = list(given) if is_many else [given] * 2
    if len(sigmas) not in (2, 3):
        raise ValueError(f"sigma has {len(sigmas)} values; give one, or (y, x), or (z, y, x)")
    like = next((s for s in sigmas if isinstance(s, Tensor) and s.is_floating_point()), None)
    profiles = []
    for width, extent in zip(sigmas, for_each_axis("size", size, len(sigmas)), strict=True):
        width, offsets = _offsets("sigma", width, extent, reach=4)
        profile = torch.softmax(-((offsets / width) ** 2) / 2, dim=0)
        profiles.append(profile if like is None else profile.to(like))
    if math.prod(shape := tuple(map(len, profiles))) > _MOST_VALUES:
        raise ValueError(f"the PSF would be {shape} pixels wide; give sigma and size in pixels")
    plane = torch.outer(*profiles[-2:])
    return plane if len(profiles) == 2 else profiles[0][:, None, None] * plane


def airy_psf(fwhm: Scalar, size: int | None = None) -> Tensor:
    """The Airy pattern of a round aperture, `fwhm` pixels wide at half its height.

    That width is 1.03·λ/D. The default size reaches out to the eighth dark ring.
    """
    fwhm, offsets = _offsets("fwhm", fwhm, size, reach=8)
    # torch's J₁ has no gradient, so the aperture is summed in strips, by Gauss-Chebyshev's rule.
    # They resolve any pattern down to a quarter of a pixel, below which it is a point anyway.
    strips = 6 * len(offsets) + 16
    angles = torch.arange(1, strips, dtype=fwhm.dtype, device=fwhm.device) * (math.pi / strips)
    phases = offsets[:, None] * (_AIRY_WIDTH / fwhm.clamp(min=0.25))
    along = torch.sinc(phases * angles.sin() / math.pi) * angles.sin() ** 2
    intensity = (torch.cos(phases * angles.cos()) @ along.T) ** 2
    return intensity / intensity.sum()


def moffat_psf(fwhm: Scalar, beta: Scalar = 2.5, size: int | None = None) -> Tensor:
    """A star seen through the air: (1 + r²/α²)^−β, `fwhm` pixels wide at half its height.

    A smaller `beta` gives wider wings. The default size holds 99.5% of the light, but reaches no
    further than 8 widths.
    """
    if isinstance(beta, Tensor) and beta.is_floating_point() and not isinstance(fwhm, Tensor):
        fwhm = beta.new_tensor(check_number("fwhm", fwhm))
    reach = 8.0
    if size is None or not isinstance(beta, Tensor) or is_readable(beta):
        power = check_number("beta", beta.detach() if isinstance(beta, Tensor) else beta)
        if power <= 1:
            raise ValueError(f"beta must be above 1, or the light is infinite, not {power:g}")
        tail = math.expm1(min(-math.log(_MOFFAT_TAIL) / (power - 1), 100))
        reach = min(math.sqrt(tail / math.expm1(math.log(2) / power)) / 2, reach)
    fwhm, offsets = _offsets("fwhm", fwhm, size, reach)
    beta = torch.as_tensor(beta, dtype=fwhm.dtype, device=fwhm.device)
    squared = (offsets[:, None] ** 2 + offsets**2) * (2 / fwhm) ** 2
    light = torch.exp(-beta * torch.log1p(squared * torch.expm1(math.log(2) / beta)))
    return light / light.sum()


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
