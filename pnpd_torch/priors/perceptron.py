"""The small network behind the automatic choices."""

import torch
from torch import Tensor, nn


class Perceptron(nn.Module):
    """A linear map beside two hidden layers; zero until it is trained.

    Inputs are held to the range seen in training, so that strange data cannot make it run wild.
    """

    lowest: Tensor
    highest: Tensor
    centre: Tensor
    spread: Tensor

    def __init__(self, inputs: int, hidden: int, outputs: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(inputs, hidden), nn.SiLU(), nn.Linear(hidden, hidden), nn.SiLU()
        )
        self.head = nn.Linear(inputs + hidden, outputs)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)
        for name in ("lowest", "highest", "centre", "spread"):
            self.register_buffer(name, torch.ones(inputs))

    def calibrate(self, samples: Tensor) -> None:
        self.lowest, self.highest = (samples.quantile(share, dim=0) for share in (0.002, 0.998))
        self.spread, self.centre = torch.std_mean(samples, dim=0)

    def forward(self, inputs: Tensor) -> Tensor:
        standard = (inputs.clamp(self.lowest, self.highest) - self.centre) / self.spread
        return self.head(torch.cat([standard, self.layers(standard)], dim=-1))
