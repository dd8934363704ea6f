"""The small U-Net that serves as a prox."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn
from torch.nn import functional

from pnpd_torch.fused import convolution, network
from pnpd_torch.kernels.network_layers import Layer


def _convolve(
    layer: nn.Conv2d,
    maps: Tensor,
    cue: Tensor | None = None,
    rectify: bool = False,
    skip: Tensor | None = None,
) -> Tensor:
    """In the maps' precision, which may be below that of the weights. A `cue` is (B, channels)."""
    bias = cue if layer.bias is None else layer.bias[None].to(maps.dtype)
    if convolution.serves(maps, layer.weight, bias, skip):
        return convolution.convolve(maps, layer.weight, bias, rectify, skip)
    weight = layer.weight.to(maps.dtype, memory_format=torch.channels_last)
    # As the bias, the cue of a single picture costs nothing.
    shared = bias[0] if bias is not None and bias.shape[0] == 1 else None
    result = functional.conv2d(maps, weight, shared, layer.stride, layer.padding)
    if bias is not None and shared is None:
        result = result.add_(bias[..., None, None])
    return result.relu_() if rectify else result if skip is None else result.add_(skip)


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1)
        self.second = nn.Conv2d(width, width, 3, padding=1, bias=False)

    def forward(self, maps: Tensor) -> Tensor:
        return _convolve(self.second, _convolve(self.first, maps, rectify=True), skip=maps)

    def layers(self, maps: str, result: str) -> list[Layer]:
        hidden = f"{maps}, hidden"
        assert self.first.bias is not None
        return [
            Layer(self.first.weight, maps, hidden, self.first.bias[None], rectify=True),
            Layer(self.second.weight, hidden, result, skip=maps),
        ]


class UNet(nn.Module):
    """Residual blocks at two resolutions, on maps whose height and width are even.

    It takes the features that an earlier one returned, and `cues` that modulate its own.
    """

    def __init__(self, inputs: int, outputs: int, width: int, depth: int) -> None:
        super().__init__()
        self.width = width
        self.head = nn.Conv2d(inputs, width, 3, padding=1, bias=False)
        self.before = _Block(width) if depth > 1 else nn.Identity()
        self.down = nn.Conv2d(width, 2 * width, 2, stride=2, bias=False)
        self.coarse = nn.Sequential(*[_Block(2 * width) for _ in range(depth)])
        self.up = nn.Conv2d(2 * width, 4 * width, 1, bias=False)
        self.after = _Block(width)
        self.tail = nn.Conv2d(width, outputs, 1, bias=False)
        nn.init.zeros_(self.tail.weight)

    def forward(self, inputs: Tensor, earlier: Tensor, cues: Tensor) -> tuple[Tensor, Tensor]:
        """The outputs and the features. `cues` is (B, 4 · width)."""
        if self.head.weight.dtype == inputs.dtype and network.serves(
            inputs, earlier, cues, *self.parameters()
        ):
            given = {"inputs": inputs, "earlier": earlier}
            outputs, features = network.run(
                self.layers("earlier", cues), given, ("outputs", "features")
            )
            return outputs, features
        gate, cue, coarse_cue = cues.tensor_split([self.width, 2 * self.width], dim=1)
        fine = _convolve(self.head, inputs, cue).addcmul_(earlier, 0.5 + gate[..., None, None])
        fine = self.before(fine)
        coarse = self.coarse(_convolve(self.down, fine, coarse_cue))
        features = self.after(functional.pixel_shuffle(_convolve(self.up, coarse), 2).add_(fine))
        return _convolve(self.tail, features), features

    def layers(self, earlier: str | None, cues: Tensor) -> list[Layer]:
        """`forward` from the map "inputs" to "outputs" and "features". None stands for zeros."""

        def within(blocks: Iterable[nn.Module], maps: str) -> list[Layer]:
            return [
                layer for b in blocks if isinstance(b, _Block) for layer in b.layers(maps, maps)
            ]

        gate, cue, coarse_cue = cues.tensor_split([self.width, 2 * self.width], dim=1)
        return [
            Layer(self.head.weight, "inputs", "fine", cue, skip=earlier, gate=0.5 + gate),
            *within([self.before], "fine"),
            Layer(self.down.weight, "fine", "coarse", coarse_cue),
            *within(self.coarse, "coarse"),
            Layer(self.up.weight, "coarse", "fine", skip="fine", spread=2),
            *self.after.layers("fine", "features"),
            Layer(self.tail.weight, "features", "outputs"),
        ]
