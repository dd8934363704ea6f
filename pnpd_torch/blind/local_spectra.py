"""The spectra of many windows, each with its own model of the scene and the noise.

The model and the likelihood are those of `spectrum.py`. Here all windows are fitted at once, and
the blur may be fitted with them.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pnpd_torch.blind import maps
from pnpd_torch.blind.spectrum import HIGHEST, Periodogram
from pnpd_torch.blind.windows import Windows

TILE = 64
_MIDDLE_FREQUENCY = 0.06
# The usual exponent of the spectrum of a scene's slopes.
_EXPONENT = -0.6
# What it costs, in units of the misfit, to move each number by 1: the exponent, a harmonic of the
# direction, and the noise's fall with the frequency. The two levels are free.
_FIRM_EXPONENT, _FIRM_HARMONIC, _FIRM_NOISE, _FREE = 0.1, 0.004, 0.03, 1e-5
_LONGEST_STEP, _LARGEST_ERROR = 1.5, 2
# Fisher's scoring overshoots from afar, so it begins with least squares of the logarithms.
_ROUGH_STEPS = 3


class Spectra(NamedTuple):
    """Of K windows."""

    places: Tensor
    levels: Tensor
    """(K, cells): the logarithms of their periodograms."""
    frequencies: Tensor

    @classmethod
    def of(cls, windows: Windows, scale: float = 1.0) -> "Spectra":
        slopes = maps.slopes(maps.resized(windows.scene.picture, scale))[..., :-1, :-1]
        found = [Periodogram.of(each[None], TILE) for each in slopes]
        kept = [each for each in found if each]
        places = windows.places[[each is not None for each in found]]
        return cls(places, torch.stack([each.power for each in kept]).log(), kept[0].frequencies)


class Model:
    """Each window's numbers: those of its noise, of its scene, and of any further terms."""

    def __init__(self, spectra: Spectra, harmonics: int, terms: Tensor | None = None) -> None:
        """The logarithm of a blur's |Ĥ|² may be linear in (K, count, cells) `terms`."""
        self.levels, frequencies = spectra.levels, spectra.frequencies
        radius, angle = frequencies.norm(dim=1), torch.atan2(*frequencies.T)
        one, self.octave = torch.ones_like(radius), (radius / _MIDDLE_FREQUENCY).log()
        waves = [
            wave(2 * (n + 1) * angle) for n in range(harmonics) for wave in (torch.cos, torch.sin)
        ]
        self.signal = torch.stack([one, self.octave, *waves]).expand(len(self.levels), -1, -1)
        self.noise = torch.stack([one, -((radius / HIGHEST) ** 2)])
        self.white = (math.pi * frequencies).sin().square().sum(dim=1).log()
        firmness = [_FREE, _FIRM_NOISE, _FREE, _FIRM_EXPONENT, *[_FIRM_HARMONIC] * len(waves)]
        self.own = len(firmness)
        if terms is not None:
            self.signal = torch.cat([self.signal, terms], dim=1)
            firmness += [_FREE] * terms.shape[1]
        self.firmness = radius.new_tensor(firmness)
        self.values, self.steps = radius.new_zeros(len(self.levels), len(firmness)), 0
        self.values[:, 0] = (self.levels - self.white).quantile(0.15, dim=1)
        self.values[:, 2] = self.levels[:, self.octave < 0].mean(dim=1)

    def errors(self, gains: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
        """The levels less the model's under a blur with these log |Ĥ|², and the scene's share."""
        light = (self.values[:, None, 2:] @ self.signal)[:, 0] + _EXPONENT * self.octave + gains
        model = light.logaddexp(self.white + self.values[:, :2] @ self.noise)
        return self.levels - model, (light - model).exp()

    def improve(self, gains: Tensor | float = 0.0) -> Tensor:
        """One step of Fisher's scoring. It gives each window's information matrix."""
        errors, share = self.errors(gains)
        rates = torch.cat([self.noise * (1 - share[:, None]), self.signal * share[:, None]], dim=1)
        cells = errors.shape[1]
        normal = rates @ rates.mT / cells + (self.firmness + _FREE).diag()
        pull = errors if self.steps < _ROUGH_STEPS else deviations(errors)
        gradient = (rates @ pull[..., None])[..., 0] / cells - self.firmness * self.values
        move = torch.linalg.solve(normal, gradient)
        limits = torch.full_like(move, _LONGEST_STEP)
        limits[:, self.own :] += self.values[:, self.own :].abs() / 2
        self.values += move / (move.abs() / limits).amax(dim=1, keepdim=True).clamp(min=1)
        self.steps += 1
        return normal * cells


def deviations(errors: Tensor) -> Tensor:
    """I/V − 1, the slope of the likelihood. It is capped, since a pattern has peaks."""
    return errors.clamp(max=_LARGEST_ERROR).expm1()
