"""PSFs from a few numbers. Each is centred, sums to 1, and is differentiable in its numbers.

A PSF takes its dtype and device from a tensor argument, and otherwise torch's defaults. A tensor
with a number for each of B images gives their PSFs as (B, 1, *spatial), as a solver takes them.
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

# Far above any real PSF; a mistyped number must not exhaust the memory.
_LARGEST, _LARGEST_STAR, _MOST_VOXELS = 16385, 4097, 2**26
_PLANE = (-2, -1)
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


def _tensors(*given: tuple[str, Any]) -> list[Tensor]:
    """The named numbers in one dtype and on one device, each as () or as (B, 1, 1, 1)."""
    floats = (v for _, v in given if isinstance(v, Tensor) and v.is_floating_point())
    like, numbers = next(floats, torch.empty(())), []
    for name, value in given:
        if name != "angle" and not isinstance(value, Tensor):
            value = check_number(name, value)
        number = torch.as_tensor(value, dtype=like.dtype, device=like.device)
        if number.numel() != 1 and not 0 < number.numel() == len(number):
            raise ValueError(
                f"{name} has shape {tuple(number.shape)}; give one number, or (B,) with one for "
                "each image"
            )
        numbers.append(number.reshape(()) if number.numel() == 1 else number.reshape(-1, 1, 1, 1))
    if len(counts := sorted({len(each) for each in numbers if each.ndim})) > 1:
        names = " and ".join(dict(given))
        raise ValueError(
            f"there are batches of {counts} in {names}; give one number for each image"
        )
    return numbers


def _ends(name: str, value: Scalar) -> list[float]:
    """The least and the largest of the numbers, which must be positive."""
    if isinstance(value, Tensor) and value.is_meta:
        raise ValueError(f"{name} is on the meta device, so it cannot set the size; give a size")
    ends = value.detach().flatten().aminmax(dim=0) if isinstance(value, Tensor) else [value] * 2
    return [check_number(name, end) for end in ends]


def _offsets(name: str, value: Scalar, size: int | None, reach: float, like: Tensor) -> Tensor:
    """The pixels' offsets from the centre; by default out to `reach` times the largest `value`."""
    if size is None:
        size = 2 * math.ceil(reach * _ends(name, value)[1]) + 1
    elif isinstance(value, Tensor) and is_readable(value):
        _ends(name, value)
    if (size := check_count("size", size)) > (
        most := _LARGEST_STAR if name == "fwhm" else _LARGEST
    ):
        raise ValueError(f"the PSF would be {size} pixels wide, over {most}; give {name} in pixels")
    return torch.arange(size, dtype=like.dtype, device=like.device) - size // 2


def _side(values: Tensor, offsets: Tensor) -> Tensor:
    """The sign, which is zero within the rounding of a place among the `offsets`."""
    return values.sign() * (values.abs() > 2 * len(offsets) * torch.finfo(values.dtype).eps)


def _distance(values: Tensor, offsets: Tensor) -> Tensor:
    """|values|, with a slope of zero at its corner."""
    fixed = values.detach()
    return fixed.abs() + _side(fixed, offsets) * (values - fixed)


def _clamped(values: Tensor, least: float, most: float, offsets: Tensor) -> Tensor:
    """`clamp` with the mean of the two slopes at a corner, as central differences find it.

    Round numbers put all of an edge's pixels on corners, so that slope is the whole gradient.
    """
    fixed = values.detach()
    slope = (_side(fixed - least, offsets) - _side(fixed - most, offsets)) / 2
    return fixed.clamp(least, most) + slope * (values - fixed)


def _normalised(light: Tensor) -> Tensor:
    return light / light.sum(_PLANE, keepdim=True)


def gaussian_psf(
    sigma: Scalar | Sequence[Scalar], size: int | Sequence[int] | None = None
) -> Tensor:
    """A Gaussian with a standard deviation of `sigma` pixels; by default out to 4 of them.

    With a tuple or a list, (y, x) or (z, y, x), it is elliptic or a volume. A tensor is a batch.
    """
    given: Any = sigma
    is_many = isinstance(given, (list, tuple)) or math.prod(getattr(given, "shape", ())) > 1
    sigmas = list(given) if is_many and not isinstance(given, Tensor) else [given] * 2
    if len(sigmas) not in (2, 3):
        raise ValueError(f"sigma has {len(sigmas)} values; give one, or (y, x), or (z, y, x)")
    widths = _tensors(*[("sigma", each) for each in sigmas])
    sizes = for_each_axis("size", size, len(sigmas))
    grid = [_offsets("sigma", s, n, 4, widths[0]) for s, n in zip(sigmas, sizes, strict=True)]
    if len(grid) == 3 and math.prod(shape := tuple(map(len, grid))) > _MOST_VOXELS:
        raise ValueError(
            f"the PSF would be {shape} pixels wide, over 2²⁶ values; give sigma and size in pixels"
        )
    *depth, down, across = (
        torch.softmax(-((offsets / width) ** 2) / 2, dim=-1)
        for offsets, width in zip(grid, widths, strict=True)
    )
    plane = torch.atleast_2d(down).mT * across
    return torch.atleast_2d(depth[0]).mT.unsqueeze(-1) * plane.unsqueeze(-3) if depth else plane


def airy_psf(fwhm: Scalar, size: int | None = None) -> Tensor:
    """The Airy pattern of a round aperture, `fwhm` pixels wide at half its height.

    That width is 1.03·λ/D. The default size reaches out to the eighth dark ring.
    """
    (width,) = _tensors(("fwhm", fwhm))
    offsets = _offsets("fwhm", fwhm, size, 8, width)
    # torch's J₁ has no gradient, so the aperture is summed in strips, by Gauss-Chebyshev's rule.
    # They resolve any pattern down to a quarter of a pixel, below which it is a point anyway.
    strips = 6 * len(offsets) + 16
    angles = torch.arange(1, strips, dtype=width.dtype, device=width.device) * (math.pi / strips)
    phases = offsets[:, None] * (_AIRY_WIDTH / _clamped(width, 0.25, math.inf, offsets))
    along = torch.sinc(phases * angles.sin() / math.pi) * angles.sin() ** 2
    return _normalised((torch.cos(phases * angles.cos()) @ along.mT) ** 2)


def moffat_psf(fwhm: Scalar, beta: Scalar = 2.5, size: int | None = None) -> Tensor:
    """A star seen through the air: (1 + r²/α²)^−β, `fwhm` pixels wide at half its height.

    A smaller `beta` gives wider wings. The default size holds 99.5% of the light, but reaches no
    further than 8 widths.
    """
    (width, power), reach = _tensors(("fwhm", fwhm), ("beta", beta)), 8.0
    if size is None or not isinstance(beta, Tensor) or is_readable(beta):
        if (least := _ends("beta", beta)[0]) <= 1:
            raise ValueError(f"beta must be above 1, or the light is infinite, not {least:g}")
        tail = math.expm1(min(-math.log(_MOFFAT_TAIL) / (least - 1), 100))
        reach = min(math.sqrt(tail / math.expm1(math.log(2) / least)) / 2, reach)
    offsets = _offsets("fwhm", fwhm, size, reach, width)
    squared = (offsets[:, None] ** 2 + offsets**2) * (2 / width) ** 2
    return _normalised(torch.exp(-power * torch.log1p(squared * torch.expm1(math.log(2) / power))))


def disk_psf(radius: Scalar, size: int | None = None) -> Tensor:
    """The disk of a defocused lens, whose edge fades over one pixel."""
    (edge,) = _tensors(("radius", radius))
    offsets = _offsets("radius", radius, size, 1, edge)
    distances = (offsets[:, None] ** 2 + offsets**2).sqrt()
    return _normalised(_clamped(edge + 0.5 - distances, 0, 1, offsets))


def motion_psf(length: Scalar, angle: Scalar = 0.0, size: int | None = None) -> Tensor:
    """Straight motion over `length` pixels, `angle` degrees anticlockwise from the horizontal."""
    span, degrees = _tensors(("length", length), ("angle", angle))
    offsets, radians = _offsets("length", length, size, 0.5, span), torch.deg2rad(degrees)
    if is_readable(radians) and not radians.isfinite().all():
        raise ValueError(f"angle must be a finite number of degrees, not {angle}")
    right, up = offsets, -offsets[:, None]
    along = _distance(right * radians.cos() + up * radians.sin(), offsets)
    across = _distance(up * radians.cos() - right * radians.sin(), offsets)
    ends = _clamped(span / 2 + 0.5 - along, 0, 1, offsets)
    return _normalised(ends * _clamped(1 - across, 0, math.inf, offsets))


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
