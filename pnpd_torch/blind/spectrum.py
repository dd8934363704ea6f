"""How well a PSF explains a picture's spectrum, by Whittle's likelihood.

The periodogram I of the slopes is modelled as V = |Ĥ|²S + noise. log S is linear in the logarithm
of the frequency and in the even harmonics of its direction. S and the noise are fitted for
each PSF. The test cannot see a half turn of the PSF, and a repeating pattern fits no such S.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pnpd_torch.blind import maps
from pnpd_torch.operators.filters import squared_modulus
from pnpd_torch.operators.frame import fast_size

# Above a quarter of the sampling rate, compression and demosaicking shape the spectrum.
HIGHEST = 0.25
# The window's own width hides the lowest frequencies.
_LOWEST_CELL = 2
_MOST_PIXELS = 2**21
# No PSF is exact, so a dark line of its spectrum keeps this share of the power around it.
_FILL = 0.02
STEPS = 6
_SECTORS = 12
# What it costs, in units of the misfit, to move a number of the model by 1 from 0: the slope of S
# or of the noise with the frequency, and a harmonic of S. Their levels are free.
_FIRM_SLOPE, _FIRM_HARMONIC = 0.015, 0.004


def warp(scale: float, degrees: float) -> list[list[float]]:
    """The matrix that enlarges a PSF and turns it anticlockwise, on (down, across)."""
    cos, sin = (scale * wave(math.radians(degrees)) for wave in (math.cos, math.sin))
    return [[cos, -sin], [sin, cos]]


def _window(side: int, like: Tensor) -> Tensor:
    return torch.hann_window(side + 2, False, dtype=like.dtype, device=like.device)[1:-1]


def _tiles(slopes: Tensor, side: int) -> Tensor:
    """(tiles, 2, side, side), overlapping where that is affordable."""
    overlap = 2 if 2 * slopes.numel() <= _MOST_PIXELS else 1
    for axis in (2, 3):
        spare = slopes.shape[axis] - side
        steps = math.ceil(overlap * spare / side - 0.25)
        slopes = slopes.unfold(axis, side, spare // steps if steps > 0 else side)
    return slopes.permute(0, 2, 3, 1, 4, 5).flatten(0, 2)


def faded_slopes(grey: Tensor, unknown: Tensor | None) -> Tensor:
    """Of (N, 1, H, W). They fade near large `unknown` parts, whose outline is not the scene's."""
    slopes = maps.slopes(grey)[..., :-1, :-1]
    if unknown is None:
        return slopes
    holes = functional.avg_pool2d(unknown.to(grey), 4, ceil_mode=True) > 0.2
    clear = maps.smoothed(1 - functional.max_pool2d(holes.to(grey), 5, 1, 2), 2)
    return slopes * functional.interpolate(clear, slopes.shape[2:], mode="bilinear")


class Periodogram(NamedTuple):
    """Welch's, of the slopes, over half of the plane of frequencies."""

    power: Tensor
    """(cells,), with a mean of 1."""
    frequencies: Tensor
    """(cells, 2), down and across, in cycles a pixel."""
    side: int
    """Of the tiles."""
    harmonics: int = 2
    """How many even harmonics of the direction S has."""
    weights: Tensor | None = None
    """(cells,), with a mean of 1. By default all count alike."""

    @classmethod
    def of(cls, slopes: Tensor, side: int, highest: float = HIGHEST) -> "Periodogram | None":
        """From (N, 2, H, W) slopes; none if they are all zero."""
        window, reach = _window(side, slopes), int(highest * side)
        steps = torch.arange(-reach, reach + 1, device=slopes.device)
        # Few frequencies are wanted, and two products find those faster than an FFT finds all.
        phases = torch.arange(side).to(window).outer(steps[reach:].to(window)) * (
            2 * math.pi / side
        )
        waves = torch.cat([phases.cos(), phases.sin()], dim=1) * window[:, None]
        parts = (
            (waves.T @ (_tiles(slopes, side) @ waves)).unflatten(2, (2, -1)).unflatten(4, (2, -1))
        )
        (cc, cs), (sc, ss) = (part.unbind(3) for part in parts.unbind(2))
        below = ((cc - ss).square() + (cs + sc).square()).sum(dim=1)
        above = ((cc + ss).square() + (cs - sc).square()).sum(dim=1)
        tiles = torch.cat([above[:, 1:].flip(1), below], dim=1).flatten(1)
        cells = torch.cartesian_prod(steps, steps[reach:]).to(slopes)
        radius = cells.norm(dim=1)
        kept = (radius >= _LOWEST_CELL) & (radius <= reach) & (cells[:, 1] + (cells[:, 0] > 0) > 0)
        tiles = tiles[:, kept]
        energy = tiles.mean(dim=1)
        if not energy.max() > 0:
            return None
        # A few tiles of high contrast must not speak for all, nor flat ones add only their noise.
        power = (1 / (energy + energy.mean())) @ tiles
        return cls(power / power.mean() + 1e-9, cells[kept] / side, side)

    def below(self, highest: float) -> "Periodogram":
        """The part up to this frequency, with equal weights."""
        kept = self.frequencies.norm(dim=1) <= highest
        power = self.power[kept]
        return Periodogram(power / power.mean(), self.frequencies[kept], self.side, self.harmonics)

    def _sectors(self) -> Tensor:
        """(cells, sectors): 1 where a cell lies in that range of directions."""
        angle = torch.atan2(*self.frequencies.T)
        sector = (angle / math.pi * _SECTORS).round().long() % _SECTORS
        return functional.one_hot(sector, _SECTORS).to(angle)

    def share_of_one_direction(self) -> float:
        """Of the power above its median, in the two neighbouring sectors that hold most."""
        sums = (self.power - self.power.median()).relu() @ self._sectors()
        return float((sums + sums.roll(1)).max() / sums.sum())

    def gains_of(self, psf: Tensor) -> Callable[[Tensor], Tensor]:
        """|Ĥ|² of an (h, w) PSF as the tiles' window shows it.

        The function takes K matrices M, and gives (K, cells) with the light moved from x to Mx.
        """
        grid = fast_size(max(2 * self.side, max(psf.shape) + self.side))
        window = _window(self.side, psf)
        overlap = torch.fft.irfft(squared_modulus(torch.fft.rfft(window, grid)), grid)
        overlap = overlap / overlap[0]
        lags = torch.fft.irfft2(squared_modulus(torch.fft.rfft2(psf, (grid, grid))))
        # A share of the light is known only roughly, which is to say at short lags.
        short = overlap.clamp(min=0.6) ** 32
        lags *= torch.addr(overlap.outer(overlap), short, short, beta=1 - _FILL, alpha=_FILL)
        half = torch.fft.rfft2(lags).real.roll(grid // 2, 0)

        def gains(warps: Tensor) -> Tensor:
            places = self.frequencies @ warps
            down, across = (
                places[..., 0] * places[..., 1].sign().add_(0.5).sign_(),
                places[..., 1].abs(),
            )
            where = torch.stack([4 * across - 1, (2 * down + 1) * grid / (grid - 1) - 1], dim=-1)
            read = functional.grid_sample(half[None, None], where[None], "bilinear", "border", True)
            return read[0, 0].clamp(min=1e-7)

        return gains

    def misfits(self, gains: Tensor, exponent: float = 0.0, steps: int = STEPS) -> Tensor:
        """The mean of I/V − log(I/V) − 1 for each row of `gains`, which is 0 for a perfect fit.

        It comes as (K, sectors), split by direction so that a row's mean is the whole.
        `exponent` is the usual one of S: 0 for the edges of a photograph, and 2 for stars.
        """
        down, across = self.frequencies.T
        radius, angle = down.hypot(across), down.atan2(across)
        one, octave = torch.ones_like(radius), radius.log() - radius.log().mean()
        orders = range(2, 2 * self.harmonics + 1, 2)
        harmonics = [wave(n * angle) for n in orders for wave in (torch.cos, torch.sin)]
        basis = torch.stack([one, octave, *harmonics, one, -((radius / HIGHEST) ** 2)])
        of_noise = torch.arange(len(basis), device=basis.device) >= len(basis) - 2
        scene, noise = basis * ~of_noise[:, None], basis * of_noise[:, None]
        light = gains.log() + exponent * octave
        white = (math.pi * self.frequencies).sin().square().sum(dim=1).log()
        level, weights = self.power.log(), one if self.weights is None else self.weights
        firmness = basis.new_tensor(
            [0, _FIRM_SLOPE, *[_FIRM_HARMONIC] * len(harmonics), 0, _FIRM_SLOPE]
        )
        damping = (firmness + 1e-3).diag()
        values = basis.new_zeros(len(gains), len(basis))
        passed = gains / radius**2
        values[:, 0] = ((level - light) * passed).sum(dim=1) / passed.sum(dim=1)
        values[:, -2] = (level - white).quantile(0.1)
        for step in range(steps + 1):
            signal = torch.addmm(light, values, scene)
            model = signal.logaddexp(torch.addmm(white, values, noise))
            error = level - model
            if step == steps:
                break
            # Fisher's scoring overshoots from afar, where least squares of logarithms do not.
            pull = error if 2 * step < steps else error.clamp(max=3).expm1()
            slopes = torch.addcmul(noise, (signal - model).exp()[:, None], scene - noise)
            weighted = slopes * weights
            normal = torch.baddbmm(damping, weighted, slopes.mT, alpha=1 / len(level))
            gradient = (weighted @ pull[..., None])[..., 0] / len(level) - firmness * values
            values = values + torch.linalg.solve(normal, gradient).clamp(-1.5, 1.5)
        capped = error.clamp(max=3)
        deviance = (capped.expm1() * (1 + error - capped) - capped) * weights
        penalty = values.square() @ firmness / 2
        return deviance @ self._sectors() * (_SECTORS / len(level)) + penalty[:, None]
