"""The trained parts of a round: sharp edges, a tidy PSF, and a critic that predicts the errors."""

from functools import cache
from importlib import resources
from typing import NamedTuple

import safetensors.torch
import torch
from torch import Tensor, nn
from torch.nn import functional

from pnpd_torch.priors.blocks import has_bfloat16

CUES, SIGNS = 4, 4
_WIDTH, _PSF_WIDTH = 32, 12


class Edges(NamedTuple):
    """What the network makes of a restored picture."""

    correction: Tensor
    """To its two slopes."""
    gate: Tensor
    """From 0 to 1: whether the corrected slopes are sure enough to measure a blur by."""
    worth: Tensor
    """The logarithm of a region's weight, at a quarter of the resolution."""
    features: Tensor
    """At that resolution too, for the critic."""


def _apply(layer: nn.Conv2d, maps: Tensor) -> Tensor:
    weight = layer.weight.to(maps.dtype, memory_format=torch.channels_last)
    bias = None if layer.bias is None else layer.bias.to(maps.dtype)
    return functional.conv2d(maps, weight, bias, layer.stride, layer.padding, layer.dilation)


class Network(nn.Module):
    """49,000 weights, shared by all rounds and scales."""

    def __init__(self) -> None:
        super().__init__()

        def square(dilation: int) -> nn.Conv2d:
            return nn.Conv2d(_WIDTH, _WIDTH, 3, padding=dilation, dilation=dilation)

        self.head = nn.Conv2d(16, _WIDTH, 3, padding=1, bias=False)
        self.cue = nn.Linear(CUES, _WIDTH)
        self.down = nn.Conv2d(_WIDTH, _WIDTH, 2, stride=2)
        self.inner = nn.ModuleList(map(square, (1, 2, 1, 1)))
        self.tail = nn.Conv2d(_WIDTH, 12, 1)
        self.worth = nn.Conv2d(_WIDTH, 1, 1, bias=False)
        self.tidy = nn.Sequential(
            nn.Conv2d(7, _PSF_WIDTH, 3, padding=1),
            nn.ReLU(),
            nn.Conv2d(_PSF_WIDTH, _PSF_WIDTH, 3, padding=1),
            nn.ReLU(),
            nn.Conv2d(_PSF_WIDTH, 2, 1),
        )
        self.critic = nn.Sequential(
            nn.Linear(_WIDTH + CUES + SIGNS, 16), nn.SiLU(), nn.Linear(16, 3)
        )
        # The logarithms of the ridge and of the ℓ¹ weight, in the least squares for the PSF.
        self.penalties = nn.Parameter(torch.tensor([4.0, 0.5]))

    def forward(self, maps: Tensor, cues: Tensor) -> Edges:
        """From 16 maps at half resolution, with even sides, and (B, CUES) numbers."""
        dtype = torch.bfloat16 if maps.is_cpu and has_bfloat16() else maps.dtype
        fine = _apply(self.head, maps.to(dtype, memory_format=torch.channels_last))
        fine = fine + self.cue(cues).to(dtype)[..., None, None]
        first, second, third, fourth = self.inner.children()
        coarse = _apply(self.down, fine.relu())
        coarse = coarse + _apply(second, _apply(first, coarse).relu_())  # type: ignore[arg-type]
        fine = fine + functional.interpolate(coarse, scale_factor=2.0)
        fine = fine + _apply(fourth, _apply(third, fine).relu_())  # type: ignore[arg-type]
        outputs = functional.pixel_shuffle(_apply(self.tail, fine).contiguous(), 2).to(maps.dtype)
        worth = 4 * (_apply(self.worth, coarse).to(maps.dtype) / 4).tanh()
        return Edges(outputs[:, :2], outputs[:, 2:].sigmoid(), worth, coarse.relu())


@cache
def trained(device: torch.device) -> Network:
    """The one copy of the shipped weights on a device."""
    stored = (resources.files(__package__) / "network.safetensors").read_bytes()
    # Building draws random numbers, which must not shift the user's own.
    with torch.random.fork_rng(devices=[]), torch.inference_mode(False):
        network = Network()
        network.load_state_dict(safetensors.torch.load(stored))
        return network.requires_grad_(False).to(device, torch.float32)
