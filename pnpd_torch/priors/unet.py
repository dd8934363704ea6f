"""The small U-Net that serves as a prox."""

import torch
from torch import Tensor, nn
from torch.nn import functional


def _convolve(layer: nn.Conv2d, maps: Tensor, cue: Tensor | None = None) -> Tensor:
    """In the maps' precision, which may be below that of the weights. A `cue` is (B, channels)."""
    if cue is not None and cue.shape[0] > 1:
        return _convolve(layer, maps).add_(cue[..., None, None])
    weight = layer.weight.to(maps.dtype, memory_format=torch.channels_last)
    # As the bias, the cue of a single picture costs nothing.
    bias = layer.bias if cue is None else cue[0]
    bias = None if bias is None else bias.to(maps.dtype)
    return functional.conv2d(maps, weight, bias, layer.stride, layer.padding)


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1)
        self.second = nn.Conv2d(width, width, 3, padding=1, bias=False)

    def forward(self, maps: Tensor) -> Tensor:
        return _convolve(self.second, _convolve(self.first, maps).relu_()).add_(maps)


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
        gate, cue, coarse_cue = cues.tensor_split([self.width, 2 * self.width], dim=1)
        fine = _convolve(self.head, inputs, cue).addcmul_(earlier, 0.5 + gate[..., None, None])
        fine = self.before(fine)
        coarse = self.coarse(_convolve(self.down, fine, coarse_cue))
        features = self.after(functional.pixel_shuffle(_convolve(self.up, coarse), 2).add_(fine))
        return _convolve(self.tail, features), features
