"""`Denoising` on the kernels, for a run in float32 on the CPU that nothing tracks."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from pnpd_torch.kernels.network_layers import Layer
from pnpd_torch.priors.denoising import WIDTH, Denoising, Guidance, opponent, rgb
from pnpd_torch.priors.unet import UNet


def _maps(network: UNet, batch: int, size: Sequence[int]) -> dict[str, NDArray]:
    from pnpd_torch.kernels.network_arrays import new_maps

    channels = {
        "inputs": network.head.in_channels,
        "earlier": network.width,
        "features": network.width,
        "outputs": network.tail.out_channels,
    }
    maps = {name: new_maps(batch, size[0], size[1], count) for name, count in channels.items()}
    maps["inputs"][..., channels["inputs"] :] = 0
    return maps


class FusedDenoising:
    """For the iterations of one run, in their order. It keeps their features."""

    def __init__(self, denoising: Denoising, shape: Sequence[int], doubts: Tensor) -> None:
        from pnpd_torch.kernels.memory import lines

        self._denoising, self._doubts, (batch, channels, *size) = denoising, doubts, shape
        self._unets = cast(Sequence[UNet], denoising.brightness)
        self._brightness = _maps(self._unets[0], batch, doubts.shape[2:])
        self._from_rgb = self._to_rgb = torch.eye(channels, dtype=doubts.dtype, device="cpu")[None]
        if channels == 3:
            self._colour = _maps(denoising.colour, batch, doubts.shape[2:])
            self._colour["outputs"] = self._brightness["outputs"]
            self._from_rgb = torch.cat(opponent(self._from_rgb), dim=1)
            self._to_rgb = rgb(*self._to_rgb.split(1, dim=1))
        # Fresh memory for each iteration would take longer than to fill it.
        self._views, *self._results = (
            torch.from_numpy(lines((batch, n * channels, *size), np.dtype(np.float32)))
            for n in (2, 1, 1)
        )

    def _matrices(self, damping: Tensor) -> Tensor:
        """From the half step and its move to the damped planes, and then their moves."""
        channels = self._from_rgb.shape[1]
        matrices = torch.block_diag(*[self._from_rgb[0]] * 2).repeat(len(damping), 1, 1)
        matrices[:, 1:channels, channels:] = -damping.view(-1, 1, 1) * self._from_rgb[:, 1:]
        return matrices

    def __call__(self, n: int, half: Tensor, extrapolated: Tensor, given: Guidance) -> Tensor:
        """The next iterate. It overwrites the one from two calls ago."""
        from pnpd_torch.kernels import cells, network_arrays

        def run(layers: list[Layer], maps: dict[str, NDArray], **others: NDArray) -> NDArray:
            maps["earlier"], maps["features"] = maps["features"], maps["earlier"]
            network_arrays.run(layers, maps | others)
            return maps["outputs"]

        (unit, cues, damping), earlier = given, "earlier" if n else None
        cells.mix(half, extrapolated, self._matrices(damping), self._views)
        (planes, moves), result = self._views.chunk(2, dim=1), self._results[n % 2]
        brightness, colours = planes.tensor_split([1], dim=1)
        cells.view(brightness, moves[:, :1], unit, self._doubts, self._brightness["inputs"])
        layers = self._unets[n].layers(earlier, cues[:, : 4 * WIDTH])
        outputs = run(layers, self._brightness)
        if half.shape[1] == 1:
            cells.correct(brightness, outputs, unit, result)
            return result

        cells.correct(brightness, outputs, unit, brightness)
        cells.view(colours, moves[:, 1:], unit, None, self._colour["inputs"])
        guide = Layer(self._denoising.guide.weight[..., None, None], "guide", "fine", skip=earlier)
        layers = [guide, *self._denoising.colour.layers("fine", cues[:, 4 * WIDTH :])]
        outputs = run(layers, self._colour, guide=self._brightness["features"])
        cells.correct(colours, outputs, unit, colours)
        back = functional.pad(self._to_rgb, [0, 3]).expand(len(half), -1, -1)
        cells.mix(planes, planes, back, result)
        return result
