"""The network's step on the roots of the light: what it is shown, and how its answer is applied."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from pnpd_torch.priors.blocks import blocks, joined, padded, slopes
from pnpd_torch.priors.unet import UNet

WIDTH = 32
CUES = 4 * WIDTH

# A volume goes through the network in slabs of about this many voxels, which stay in the cache.
_SLAB = 2**19
# How closely the roots may approach the floor, in their units.
_SOFTNESS = 1 / 16


class Guidance(NamedTuple):
    """What tells one iteration and one picture from another. Each has the batch first."""

    floor: Tensor
    unit: Tensor
    """The size of the errors to expect."""
    plain_noise: Tensor
    """The noise in the plain move."""
    sharp_noise: Tensor
    """The noise in the preconditioned move."""
    blend: Tensor
    """The usual share of the preconditioned move."""
    cues: Tensor


class Views(NamedTuple):
    """What the network reads. Each is (B, planes, H, W)."""

    roots: Tensor
    plain: Tensor
    """The roots after Richardson and Lucy's step."""
    sharp: Tensor
    """The preconditioned move."""
    seen: Tensor


def _compressed(maps: Tensor) -> Tensor:
    """A star may stand a thousand times above the noise."""
    return maps.abs().log1p() * maps.sign()


def _neighbours(stack: Tensor, planes: slice) -> tuple[Tensor, Tensor]:
    """The planes above and below, with the batch and the planes on one axis."""
    places = torch.arange(planes.start, planes.stop, device=stack.device)
    above, below = (
        stack.index_select(1, (places + side).clamp(0, stack.shape[1] - 1)).flatten(0, 1)
        for side in (-1, 1)
    )
    return above, below


class Network(nn.Module):
    """One U-Net for all iterations. In a volume, each plane also sees the two next to it."""

    def __init__(self, dimensions: int) -> None:
        super().__init__()
        self.unet = UNet(18 if dimensions == 2 else 28, 12, WIDTH, depth=1)
        self.across = None if dimensions == 2 else nn.Linear(2 * WIDTH, WIDTH, bias=False)

    def forward(self, views: Views, earlier: Tensor, given: Guidance) -> tuple[Tensor, Tensor]:
        """The next roots, and the features for the next iteration: (B, planes, H/2, W/2, WIDTH).

        The network runs in the dtype of the `earlier` ones.
        """
        depth = views.roots.shape[1]
        thickness = max(_SLAB // views.roots[:, 0].numel(), 1)
        if thickness >= depth:
            return self._slab(views, slice(0, depth), earlier, given)
        roots, features = views.roots.new_empty(views.roots.shape), torch.empty_like(earlier)
        for first in range(0, depth, thickness):
            planes = slice(first, min(first + thickness, depth))
            roots[:, planes], features[:, planes] = self._slab(views, planes, earlier, given)
        return roots, features

    def _slab(
        self, views: Views, planes: slice, earlier: Tensor, given: Guidance
    ) -> tuple[Tensor, Tensor]:
        shape, dtype = views.roots[:, planes].shape, earlier.dtype
        *numbers, cues = (each.repeat_interleave(shape[1], dim=0) for each in given)
        floor, unit, plain_noise, sharp_noise, blend = (n.view(-1, 1, 1, 1) for n in numbers)
        roots, plain, sharp, seen = (_cells(each[:, planes].flatten(0, 1)) for each in views)
        means, move = roots.mean(dim=1, keepdim=True), plain - roots
        # The first two make the level known: at one, `_compressed` is about linear.
        maps = [means / 10, seen[:, :1], (means - floor) / unit, *slopes(means / unit)]
        maps += [(roots - means) / unit, move / plain_noise, sharp / sharp_noise]
        maps.append(torch.ones_like(means))
        handed = earlier[:, planes].flatten(0, 1)
        if self.across is not None:
            maps += [(_cells(other) - roots) / unit for other in _neighbours(views.roots, planes)]
            maps += [
                functional.avg_pool2d(padded(other[:, None]), 2) / sharp_noise
                for other in _neighbours(views.sharp, planes)
            ]
            around = torch.cat(_neighbours(earlier, planes), dim=-1)
            handed = handed + functional.linear(around, self.across.weight.to(dtype))
        inputs = _compressed(joined(maps, dtype))
        outputs, features = self.unet(inputs, handed.movedim(-1, 1), cues.to(dtype))

        share, added, growth = outputs.to(roots, memory_format=torch.contiguous_format).split(4, 1)
        heights = (plain - floor).addcmul(blend + share, sharp - move).addcmul(added, unit)
        heights = heights.addcmul(growth, roots - floor, value=0.1)
        cells = floor + functional.softplus(heights, beta=1 / _SOFTNESS)
        stepped = functional.pixel_shuffle(cells, 2)[:, 0, : shape[2], : shape[3]]
        return stepped.unflatten(0, shape[:2]), features.movedim(1, -1).unflatten(0, shape[:2])


def _cells(planes: Tensor) -> Tensor:
    return blocks(padded(planes[:, None]))
