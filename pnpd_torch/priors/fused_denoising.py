"""`Denoising` on the kernels, for a run in float32 on the CPU that nothing tracks."""

from collections.abc import Sequence

import torch
from numpy.typing import NDArray
from torch import Tensor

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
    maps = {name: new_maps(batch, *size, count) for name, count in channels.items()}
    maps["inputs"][..., channels["inputs"] :] = 0
    return maps


class FusedDenoising:
    """For the iterations of one run, in their order. It keeps their features."""

    def __init__(self, denoising: Denoising, shape: Sequence[int], doubts: Tensor) -> None:
        self._denoising, self._doubts = denoising, doubts
        self._brightness = _maps(denoising.brightness[0], shape[0], doubts.shape[2:])
        if shape[1] == 3:
            self._colour = _maps(denoising.colour, shape[0], doubts.shape[2:])
            self._planes, self._moves = doubts.new_empty(2, *shape)
            basis = torch.eye(3, dtype=doubts.dtype, device="cpu")[None]
            self._from_rgb, self._to_rgb = torch.cat(opponent(basis), 1), rgb(*basis.split(1, 1))

    def __call__(self, n: int, half: Tensor, extrapolated: Tensor, given: Guidance) -> Tensor:
        """The next iterate."""
        from pnpd_torch.kernels import cells, network_arrays

        def run(layers: list[Layer], maps: dict[str, NDArray], **others: NDArray) -> NDArray:
            maps["earlier"], maps["features"] = maps["features"], maps["earlier"]
            network_arrays.run(layers, maps | others)
            return maps["outputs"]

        (unit, cues, damping), earlier = given, "earlier" if n else None
        planes, moves, coloured = half, half - extrapolated, half.shape[1] == 3
        if coloured:
            planes = _mixed(self._from_rgb, planes, self._planes)
            moves = _mixed(self._from_rgb, moves, self._moves)
        cells.view(planes[:, :1], moves[:, :1], unit, self._doubts, self._brightness["inputs"])
        layers = self._denoising.brightness[n].layers(earlier, cues[:, : 4 * WIDTH])
        outputs, result = run(layers, self._brightness), half.new_empty(half.shape)
        if not coloured:
            cells.correct(planes, outputs, unit, result)
            return result

        cells.correct(planes[:, :1], outputs, unit, planes[:, :1])
        colours = planes[:, 1:].addcmul_(moves[:, 1:], damping.view(-1, 1, 1, 1), value=-1)
        cells.view(colours, moves[:, 1:], unit, None, self._colour["inputs"])
        guide = Layer(self._denoising.guide.weight[..., None, None], "guide", "fine", skip=earlier)
        layers = [guide, *self._denoising.colour.layers("fine", cues[:, 4 * WIDTH :])]
        outputs = run(layers, self._colour, guide=self._brightness["features"])
        cells.correct(colours, outputs, unit, colours)
        return _mixed(self._to_rgb, planes, result)


def _mixed(matrix: Tensor, planes: Tensor, result: Tensor) -> Tensor:
    for picture, own in zip(planes, result, strict=True):
        torch.mm(matrix[0], picture.flatten(1), out=own.flatten(1))
    return result
