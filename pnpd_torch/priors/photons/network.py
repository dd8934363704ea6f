"""The network's step on the roots of the light: what it is shown, and how its answer is applied."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from pnpd_torch.priors.blocks import blocks, joined, network_dtype, padded, slopes
from pnpd_torch.priors.unet import UNet
from pnpd_torch.solvers.driver import Tick

WIDTH = 32
CUES = 4 * WIDTH

_SLAB = 2**16  # cells
_SLABS_TO_A_TICK = 8  # one step of a large volume takes too long to wait for
CELLS_TO_A_TICK = _SLABS_TO_A_TICK * _SLAB
# How closely the roots may approach the floor, in their units.
SOFTNESS = 1 / 16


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
    """What the network reads. Each is (B, planes, H, W), or the whole frame that holds those."""

    roots: Tensor
    plain: Tensor
    """The roots after Richardson and Lucy's step."""
    sharp: Tensor
    """The preconditioned move."""
    seen: Tensor

    def within(self, window: Sequence[slice]) -> "Views":
        """The planes in this window of each frame."""
        return Views(*(planes_within(each, window) for each in self))


def planes_within(frame: Tensor, window: Sequence[slice]) -> Tensor:
    part = frame[:, :, *window]
    return part if frame.ndim == 4 else part[:, 0]


def _compressed(maps: Tensor) -> Tensor:
    """A star may stand a thousand times above the noise. `log1p` is several times as slow."""
    return (maps.abs() + 1).log() * maps.sign()


def _taken(stack: Tensor, places: range) -> Tensor:
    """The planes at these places; past an end of the stack, the one at that end."""
    if places[0] >= 0 and places[-1] < stack.shape[1]:
        return stack[:, places.start : places.stop : places.step]
    last = stack.shape[1] - 1
    return torch.stack([stack[:, min(max(place, 0), last)] for place in places], dim=1)


def _planes(stack: Tensor, places: range) -> Tensor:
    return padded(_taken(stack, places).flatten(0, 1)[:, None])


def _roughness(planes: Tensor) -> Tensor:
    """What a binomial filter of 3 × 3 takes from each plane."""
    wider = functional.pad(planes, [1, 1, 1, 1], mode="replicate")
    rows = (wider[:, :, :-2] + wider[:, :, 2:]).add_(wider[:, :, 1:-1], alpha=2)
    sums = (rows[..., :-2] + rows[..., 2:]).add_(rows[..., 1:-1], alpha=2)
    return planes.add(sums, alpha=-1 / 16)


def _smoothed(planes: Tensor, gates: Tensor) -> Tensor:
    """By two filters, as much as each cell's `gates` say. The second spares a peak's curve.

    From its compressed inputs, the network could not smooth a bright slope by itself.
    """
    broad, fine = functional.interpolate(gates, scale_factor=2.0).chunk(2, dim=1)
    rough = _roughness(planes)
    return planes.addcmul(broad, rough, value=-1).addcmul(fine, _roughness(rough), value=-1)


class Network(nn.Module):
    """One U-Net for all iterations, on cells of 2 × 2 pixels or 2 × 2 × 2 voxels.

    It takes a volume as layers of cells, each of which also sees the two next to it.
    """

    def __init__(self, dimensions: int) -> None:
        super().__init__()
        self.thickness, size = dimensions - 1, 2**dimensions
        self.unet = UNet(3 * size + 2 + 2 * dimensions, 3 * size + dimensions, WIDTH, depth=1)
        self.across = None if dimensions == 2 else nn.Linear(2 * WIDTH, WIDTH, bias=False)

    def first_features(self, roots: Tensor) -> Tensor:
        """Zeros of (B, layers, H/2, W/2, WIDTH), in the dtype that the network is to run in."""
        batch, depth, height, width = roots.shape
        cells = -(-depth // self.thickness), (height + 3) // 4 * 2, (width + 3) // 4 * 2
        return roots.new_zeros(batch, *cells, WIDTH, dtype=network_dtype(roots))

    def forward(self, views: Views, earlier: Tensor, given: Guidance) -> tuple[Tensor, Tensor]:
        """The next roots, and the features for the next iteration."""
        return self._slab(views, range(earlier.shape[1]), earlier, given)

    def in_place(self, views: Views, features: Tensor, given: Guidance, tick: Tick) -> None:
        """The same in slabs that stay in the cache, written over `views.plain` and `features`."""
        count = max(_SLAB // features[:, 0, ..., 0].numel(), 1)
        waiting = slice(0), features[:, :0]
        for first in range(0, features.shape[1], count):
            layers = range(features.shape[1])[first : first + count]
            stepped, own = self._slab(views, layers, features, given)
            views.plain.narrow(1, first * self.thickness, stepped.shape[1]).copy_(stepped)
            # Only now has the slab before been read for the last time.
            features[:, waiting[0]], waiting = waiting[1], (slice(first, layers.stop), own)
            if tick is not None and (first // count + 1) % _SLABS_TO_A_TICK == 0:
                tick()
        features[:, waiting[0]] = waiting[1]

    def _slab(
        self, views: Views, layers: range, earlier: Tensor, given: Guidance
    ) -> tuple[Tensor, Tensor]:
        (batch, depth, height, width), dtype = views.roots.shape, earlier.dtype
        planes = range(layers.start * self.thickness, layers.stop * self.thickness)
        *numbers, cues = (each.repeat_interleave(len(layers), dim=0) for each in given)
        floor, unit, plain_noise, sharp_noise, blend = (n.view(-1, 1, 1, 1) for n in numbers)
        roots, plain, sharp, seen = (
            blocks(_planes(each, planes)).unflatten(0, (-1, self.thickness)).flatten(1, 2)
            for each in views
        )
        means, move = roots.mean(dim=1, keepdim=True), plain - roots
        # The first two make the level known: at one, `_compressed` is about linear.
        maps = [means / 10, seen[:, :1], (means - floor) / unit, *slopes(means / unit)]
        maps += [(roots - means) / unit, move / plain_noise, sharp / sharp_noise]
        maps.append(torch.ones_like(means))
        handed = _taken(earlier, layers).flatten(0, 1)
        if self.across is not None:
            below, above = (
                blocks(_planes(views.roots, range(planes.start + n, planes.stop + n, 2)))
                for n in (-1, 2)
            )
            maps += [(each.mean(dim=1, keepdim=True) - means) / unit for each in (below, above)]
            column = torch.cat([below, roots, above], dim=1)
            bends = (column[:, :8] + column[:, 8:]).sub_(roots, alpha=2)
            around = [_taken(earlier, range(layers.start + n, layers.stop + n)) for n in (-1, 1)]
            weight = self.across.weight.to(dtype)
            handed = functional.linear(torch.cat(around, dim=-1).flatten(0, 1), weight).add_(handed)
        inputs = _compressed(joined(maps, dtype))
        outputs, features = self.unet(inputs, handed.movedim(-1, 1), cues.to(dtype))

        outputs, size = outputs.to(roots, memory_format=torch.contiguous_format), roots.shape[1]
        share, added, growth, gates = outputs.tensor_split([size, 2 * size, 3 * size], dim=1)
        gates = gates.tanh()
        heights = (plain - floor).addcmul(blend + share, sharp - move).addcmul(added, unit)
        heights = heights.addcmul(growth, roots - floor, value=0.1)
        if self.across is not None:
            heights = heights.addcmul(gates[:, 2:], bends, value=0.25)
        heights = _smoothed(functional.pixel_shuffle(heights, 2), gates[:, :2])
        stepped = floor + functional.softplus(heights, beta=1 / SOFTNESS)
        stepped = stepped.unflatten(0, (batch, -1)).flatten(1, 2)
        stepped = stepped[:, : depth - planes.start, :height, :width]
        return stepped, features.movedim(1, -1).unflatten(0, (batch, -1))
