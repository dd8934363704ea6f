"""The network's correction of a half step: what it is shown, and how its answer is applied."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from pnpd_torch.priors.blocks import blocks, joined, slopes
from pnpd_torch.priors.unet import UNet

WIDTH, COLOUR_WIDTH = 32, 16
CUES = 4 * (WIDTH + COLOUR_WIDTH)

# These make the two differences as noisy as the channels' mean.
_RED_BLUE, _MAGENTA_GREEN = 6**-0.5, 2**-0.5


class Guidance(NamedTuple):
    """What tells one iteration and one picture from another. Each has the batch first."""

    unit: Tensor
    """The size of the errors to expect."""
    cues: Tensor
    damping: Tensor
    """The share of the move that is taken back in the colour differences, which are weak."""


def opponent(picture: Tensor) -> list[Tensor]:
    """RGB as its brightness, and two differences."""
    red, green, blue = picture.split(1, dim=1)
    brightness = (red + green).add_(blue).div_(3)
    return [brightness, (red - blue).mul_(_RED_BLUE), (brightness - green).mul_(_MAGENTA_GREEN)]


def rgb(brightness: Tensor, red_blue: Tensor, magenta_green: Tensor) -> Tensor:
    magenta = brightness.add(magenta_green, alpha=0.5 / _MAGENTA_GREEN)
    red, blue = (magenta.add(red_blue, alpha=side / _RED_BLUE) for side in (0.5, -0.5))
    return torch.cat([red, brightness.sub(magenta_green, alpha=1 / _MAGENTA_GREEN), blue], dim=1)


def _view(half: Tensor, move: Tensor, unit: Tensor) -> list[Tensor]:
    """For one plane: its details, its move, its slopes down and across, and its blocks' means.

    The first four hold differences alone, so that bfloat16 does not round a faint detail on a
    bright ground.
    """
    cells = blocks(half)
    means = cells.mean(dim=1, keepdim=True)
    return [(cells - means) / unit, blocks(move) / unit, *slopes(means / unit), means]


def _corrected(plane: Tensor, outputs: Tensor, unit: Tensor) -> Tensor:
    return torch.addcmul(plane, functional.pixel_shuffle(outputs.contiguous(), 2).to(plane), unit)


class Denoising(nn.Module):
    """A U-Net for each iteration's brightness, and a narrow one for the colours of all."""

    def __init__(self, iterations: int) -> None:
        super().__init__()
        self.brightness = nn.ModuleList(UNet(14, 4, WIDTH, depth=2) for _ in range(iterations))
        self.colour = UNet(20, 8, COLOUR_WIDTH, depth=1)
        self.guide = nn.Linear(WIDTH, COLOUR_WIDTH, bias=False)

    def widths(self, channels: int) -> tuple[int, ...]:
        """Of the features that pass from one iteration to the next."""
        return (WIDTH,) if channels == 1 else (WIDTH, COLOUR_WIDTH)

    def forward(
        self,
        n: int,
        half: Tensor,
        move: Tensor,
        doubts: Tensor,
        earlier: Sequence[Tensor],
        given: Guidance,
    ) -> tuple[Tensor, list[Tensor]]:
        """The next iterate, and the features for the next iteration.

        Pictures are (B, 1|3, H, W), with sides that are multiples of 4. The two maps of `doubts`
        and the `earlier` features are at half resolution; the network runs in the latter's dtype.
        """
        dtype = earlier[0].dtype
        unit, cues = given.unit.reshape(-1, 1, 1, 1), given.cues.to(dtype)
        coloured = half.shape[1] == 3
        halves, moves = (opponent(each) if coloured else [each] for each in (half, move))
        *maps, means = _view(halves[0], moves[0], unit)
        # The ones show the network where the picture ends.
        inputs = joined([*maps, (means / 3).tanh(), torch.ones_like(means), doubts], dtype)
        outputs, features = self.brightness[n](inputs, earlier[0], cues[:, : 4 * WIDTH])
        brightness = _corrected(halves[0], outputs, unit)
        if not coloured:
            return brightness, [features]

        damping = given.damping.reshape(-1, 1, 1, 1)
        damped = [torch.addcmul(halves[c], moves[c], damping, value=-1) for c in (1, 2)]
        first, second = (
            _view(plane, own, unit) for plane, own in zip(damped, moves[1:], strict=True)
        )
        inputs = joined([view[kind] for kind in range(4) for view in (first, second)], dtype)
        guided = functional.linear(features.movedim(1, -1), self.guide.weight.to(dtype))
        outputs, own = self.colour(inputs, guided.movedim(-1, 1) + earlier[1], cues[:, 4 * WIDTH :])
        colours = map(_corrected, damped, outputs.split(4, dim=1), [unit] * 2)
        return rgb(brightness, *colours), [features, own]
