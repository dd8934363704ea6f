"""A whole U-Net on its kernel, for calls in float32 on the CPU that nothing tracks."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from pnpd_torch.fused import availability
from pnpd_torch.kernels.network_layers import Layer
from pnpd_torch.tracking import is_untracked


def serves(maps: Tensor, *others: Tensor) -> bool:
    return (
        maps.is_cpu
        and maps.dtype == torch.float32
        and is_untracked(maps.new_empty(0), maps, *others)  # in `torch.func.grad` that is wrapped
        and availability.network_works()
    )


def run(
    layers: Sequence[Layer], given: Mapping[str, Tensor], wanted: Sequence[str]
) -> list[Tensor]:
    """The `wanted` maps. They and the `given` ones are (B, C, H, W), on the finest grid."""
    from pnpd_torch.kernels import network_arrays, winograd_arrays

    batch, _, height, width = given[layers[0].source].shape
    channels = {layer.target: len(layer.weight) for layer in layers}
    maps = {name: winograd_arrays.channels_last(each) for name, each in given.items()}
    maps |= {name: network_arrays.new_maps(batch, height, width, channels[name]) for name in wanted}
    network_arrays.run(layers, maps)
    return [torch.from_numpy(maps[name][..., : channels[name]]).movedim(-1, 1) for name in wanted]
