"""The larger frame of the open boundary, and first guesses for what was not observed."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from pnpd_torch.tracking import is_free

# The frame's two margins meet where it wraps round; this keeps that seam away from the picture.
_SLACK = 6
_LARGEST_FREE = 2**16


def fast_size(least: int) -> int:
    """The smallest multiple of 8 from `least` on that has no prime factor above 7."""
    size = -(-least // 8) * 8
    while True:
        rest = size
        for prime in (2, 3, 5, 7):
            while rest % prime == 0:
                rest //= prime
        if rest == 1:
            return size
        size += 8


def _free_frame(size: int, margin: int) -> int:
    """`fast_size(size + margin)` as an exported program finds it: in a table, as it runs."""
    sizes = [8]
    while sizes[-1] < _LARGEST_FREE:
        sizes.append(fast_size(sizes[-1] + 1))
    spare = torch.tensor(sizes, device="cpu") - (size + margin)
    extra: Any = spare.where(spare >= 0, _LARGEST_FREE).amin(dim=0)
    # In a trace every size is a tensor.
    return size + margin + (extra if torch.jit.is_tracing() else torch.sym_max(extra.item(), 0))


def _frame(size: int, margin: int) -> int:
    free = torch.jit.is_tracing() or is_free(size + margin)
    return _free_frame(size, margin) if free else fast_size(size + margin)


def open_frame(shape: Sequence[int], psf_shape: Sequence[int]) -> tuple[int, ...]:
    """A frame that holds all of the scene that the PSF brings into the picture."""
    return tuple(
        size if extent == 1 else _frame(size, extent - 1 + _SLACK)
        for size, extent in zip(shape, psf_shape, strict=True)
    )


def centred_window(shape: Sequence[int], frame: Sequence[int]) -> tuple[slice, ...]:
    return tuple(
        slice((whole - size) // 2, (whole - size) // 2 + size)
        for size, whole in zip(shape, frame, strict=True)
    )


def cropped(image: Tensor, window: Sequence[slice]) -> Tensor:
    """The `window` of each image of a batch."""
    if all(part.start is None for part in window):
        return image
    if not any(is_free(part.start) for part in window):
        return image[:, :, *window]
    for axis, part in enumerate(window, start=2):  # as in `extend`
        places = torch.arange(part.stop - part.start, device=image.device) + part.start
        image = image.index_select(axis, places)
    return image


def padded(image: Tensor, frame: Sequence[int]) -> Tensor:
    """Centre the image in the frame, with zeros around it."""
    if tuple(image.shape[2:]) == tuple(frame):
        return image
    sides = zip(reversed(centred_window(image.shape[2:], frame)), reversed(frame), strict=True)
    return functional.pad(
        image, [n for part, size in sides for n in (part.start, size - part.stop)]
    )


def extend(image: Tensor, frame: Sequence[int]) -> Tensor:
    """Centre the image in the frame; the margin fades from each edge round to the opposite one."""
    for axis, whole in enumerate(frame, start=2):
        size = image.shape[axis]
        margin = whole - size
        if margin == 0:
            continue
        ramp = torch.arange(1, margin + 1, dtype=image.dtype, device=image.device) / (margin + 1)
        fade = (ramp * ramp * (3 - 2 * ramp)).reshape(-1, *[1] * (image.ndim - axis - 1))
        bridge = torch.lerp(image.narrow(axis, size - 1, 1), image.narrow(axis, 0, 1), fade)
        if is_free(whole):  # an older torch cannot split at a place that it does not know
            places = torch.arange(whole, device=image.device) - margin // 2
            places = places.where(places >= 0, places + whole)
            image = torch.cat([image, bridge], dim=axis).index_select(axis, places)
            continue
        after, before = bridge.split([margin - margin // 2, margin // 2], dim=axis)
        image = torch.cat([before, image, after], dim=axis)
    return image


def fill(image: Tensor, missing: Tensor) -> Tensor:
    """Give each missing pixel the mean of the known ones in the smallest block that has any."""
    pool = functional.avg_pool2d if image.ndim == 4 else functional.avg_pool3d

    def coarse_mean(total: Tensor, weight: Tensor) -> Tensor:
        mean = total / weight.where(weight > 0, 1)
        shape = total.shape[2:]
        if max(shape) == 1:
            return mean
        block = [min(size, 2) for size in shape]
        coarser = coarse_mean(*(pool(t, block, ceil_mode=True) for t in (total, weight)))
        return mean.where(weight > 0, functional.interpolate(coarser, size=shape))

    return coarse_mean(image.masked_fill(missing, 0), (~missing).to(image.dtype))
