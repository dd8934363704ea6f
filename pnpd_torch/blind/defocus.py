"""The radius of a defocused lens's disk, from the dark rings in a picture's spectrum."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pnpd_torch.operators.filters import squared_modulus

_LEAST_RADIUS, _RADIUS_STEP = 1.5, 1.012
_HIGHEST = 0.46
# No lens is perfect, so its dark rings keep this share of the light.
_FILL = 0.03
# How far a photograph's spectrum strays from a smooth law, in its logarithm.
_ROUGHNESS = 0.1
_SECTORS = 4


class Rings(NamedTuple):
    radius: float
    evidence: float
    """By how much the rings lower χ², against the best smooth spectrum."""
    share: float
    """That as a share of χ²."""
    roundness: float
    """The same share in the direction where it is least. Shake has dark lines, not rings."""


def _radial_spectrum(picture: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The rings' frequencies; and in each sector their sums of log power, and numbers of values."""
    # Differences flatten the spectrum, so that little leaks from its low end.
    centre = picture[1:-1, 1:-1]
    flat = (
        picture[2:, 1:-1] + picture[:-2, 1:-1] + picture[1:-1, 2:] + picture[1:-1, :-2] - 4 * centre
    )
    height, width = flat.shape
    rows, columns = (
        (4 * torch.hann_window(side + 2, False).to(flat)[1:-1]).clamp(max=1) for side in flat.shape
    )
    power = squared_modulus(torch.fft.rfft2(flat * rows[:, None] * columns))
    down, across = torch.fft.fftfreq(height)[:, None].to(flat), torch.fft.rfftfreq(width).to(flat)
    power /= (torch.sin(math.pi * down) ** 2 + torch.sin(math.pi * across) ** 2 + 1e-12) ** 2
    side = min(height, width, 720)
    sectors = (torch.atan2(down, across) * _SECTORS / math.pi).round().long() % _SECTORS
    cells = ((torch.hypot(down, across) * side).round().long() + side * sectors).flatten().cpu()
    # Logarithms, so that a few strong lines across the picture do not speak for a whole ring.
    logs, kept = (power + 1e-12).log().flatten().cpu().double(), slice(4, int(_HIGHEST * side))
    totals, counts = (
        cells.bincount(each, _SECTORS * side).view(_SECTORS, side)[:, kept] for each in (logs, None)
    )
    return torch.arange(side, device="cpu")[kept].double() / side, totals, counts


def _misfits(shapes: Tensor, frequency: Tensor, level: Tensor, weight: Tensor) -> Tensor:
    """χ² of each row of `shapes`, times a smooth law and plus noise, by Gauss and Newton."""
    one = torch.ones_like(frequency)
    signal = torch.stack([one, -(frequency / 0.03).log(), -20 * frequency**2], dim=1)
    noise = torch.stack([one, frequency - _HIGHEST], dim=1)
    usual, firmness = level.new_tensor([[0, 2.6, 0, 0, 0], [1e-6, 4, 2, 1e-6, 0.3]])
    values = usual.repeat(len(shapes), 1)
    values[:, 0] = (level - shapes.log() - 2.6 * signal[:, 1])[:, :8].mean(dim=1)
    values[:, 3] = level[-8:].mean() - 0.2
    for _ in range(10):
        light = values[:, :3] @ signal.T + shapes.log()
        model = torch.logaddexp(light, values[:, 3:] @ noise.T)
        share, error = (light - model).exp()[..., None], level - model
        slopes = torch.cat([share * signal, (1 - share) * noise], dim=2)
        normal = slopes.mT @ (slopes * weight[:, None]) + (firmness + 1).diag()
        pull = ((error * weight)[:, None] @ slopes)[:, 0] + firmness * (usual - values)
        values = values + torch.linalg.solve(normal, pull).clamp(-2, 2)
    return error.square() @ weight + (values - usual).square() @ firmness


def find_rings(picture: Tensor, largest: float) -> Rings:
    """The disk of up to the `largest` radius that best explains an (H, W) picture's spectrum."""
    frequency, totals, counts = _radial_spectrum(picture)
    steps = max(int(math.log(largest / _LEAST_RADIUS, _RADIUS_STEP)), 1)
    radii = _LEAST_RADIUS * _RADIUS_STEP ** torch.arange(steps).to(frequency)
    phase = 2 * math.pi * radii[:, None] * frequency
    smooth = 1 / (1 + phase**2 / 4 + math.pi / 4 * phase**3 * (phase / 4).tanh() ** 2)
    ringed = (2 * torch.special.bessel_j1(phase) / phase) ** 2 + _FILL * smooth
    ringless = torch.cat([smooth[::8], (-(phase[::4] ** 2) / 4).exp() + 1e-12])

    def compare(disks: Tensor, total: Tensor, count: Tensor) -> tuple[int, float, float]:
        level, weight = total / count.clamp(min=1), 1 / (2.5 / count + _ROUGHNESS**2).double()
        misfit, best = _misfits(disks, frequency, level, weight).min(dim=0)
        plain = float(_misfits(ringless, frequency, level, weight).min())
        return int(best), plain - float(misfit), 1 - float(misfit) / (plain + 1e-9)

    best, evidence, share = compare(ringed, totals.sum(dim=0), counts.sum(dim=0))
    near, sectors = ringed[max(best - 4, 0) : best + 5], zip(totals, counts, strict=True)
    roundness = min(compare(near, *sector)[2] for sector in sectors) if share > 0 else share
    return Rings(float(radii[best]), evidence, share, roundness)
