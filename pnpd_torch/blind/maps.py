"""Small operations on (B, C, H, W) maps."""

import torch
from torch import Tensor
from torch.nn import functional


def slopes(image: Tensor) -> Tensor:
    """Periodic forward differences of one channel, down and across."""
    return torch.cat([image.roll(-1, 2) - image, image.roll(-1, 3) - image], dim=1)


def shrunk(maps: Tensor, factor: int) -> Tensor:
    """The means of blocks. Sums of slices take a fraction of `avg_pool2d`'s time."""
    for _ in range(factor.bit_length() - 1):
        maps = maps[:, :, ::2] + maps[:, :, 1::2]
        maps = maps[..., ::2] + maps[..., 1::2]
    return maps / factor**2


def repeated(maps: Tensor, factor: int) -> Tensor:
    return functional.interpolate(maps, scale_factor=float(factor))


def smoothed(plane: Tensor, reach: int) -> Tensor:
    """One channel, averaged under a tent that goes `reach` pixels each way and ends at the rim."""

    def tent(size: int) -> Tensor:
        places = torch.arange(size, dtype=plane.dtype, device=plane.device)
        weights = (reach + 1 - (places[:, None] - places).abs()).clamp(min=0)
        return weights / weights.sum(dim=1, keepdim=True)

    return tent(plane.shape[2]) @ plane @ tent(plane.shape[3]).T


def mean(maps: Tensor) -> Tensor:
    """Of each picture, as (B, 1, 1, 1)."""
    return maps.mean(dim=(1, 2, 3), keepdim=True)


def softened(plane: Tensor, share: float) -> Tensor:
    """Each pixel of one channel gives this share to each neighbour, down and then across."""
    taps = plane.new_tensor([share, 1 - 2 * share, share])
    padded = functional.pad(plane, [1] * 4, "replicate")
    return functional.conv2d(padded, taps.outer(taps)[None, None])


def spill(scale: float) -> float:
    """What a pixel of a smaller picture gives to each neighbour.

    Without it a thin path would be finer than the pixels, and its PSF would need negative values.
    """
    return 0.14 * (1 - scale**2)


def resized(maps: Tensor, scale: float) -> Tensor:
    """One channel, smaller by exactly `scale`."""
    if scale == 1:
        return maps
    small = functional.interpolate(maps, scale_factor=scale, mode="bicubic", antialias=True)
    return softened(small, spill(scale))
