"""A lens that gets soft towards its corners, from the spectra of windows.

Its PSF is taken to be a Gaussian, whose widths along the radius and across it grow with the square
of the distance from the picture's centre.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pnpd_torch.blind.fringes import Fringes
from pnpd_torch.blind.local_spectra import Model, Spectra
from pnpd_torch.blind.regression import Fit, robust_fit
from pnpd_torch.blind.windows import Windows

_STEPS, _HARMONICS, _FIRST_VARIANCE = 10, 2, 1.5
# Scenes differ from their model by about this much of a width, in pixels.
_SCENE_ERROR = 0.15
# What is soft or out of focus in the scene only adds to the widths, so the fit follows the lower.
_QUANTILE = 0.3
_LEAST_WIDTH = 0.3
# A narrower Gaussian cannot be moved by a part of a pixel.
_NARROWEST = 0.5


class Widths(NamedTuple):
    """The blur of each of K windows, as standard deviations along the radius and across it."""

    places: Tensor
    values: Tensor
    """(K, 2)"""
    errors: Tensor

    @classmethod
    def of(cls, windows: Windows) -> "Widths":
        """By Whittle's likelihood, with the two variances among the model's numbers."""
        spectra = Spectra.of(windows)
        radius, angle = spectra.frequencies.norm(dim=1), torch.atan2(*spectra.frequencies.T)
        angles = angle - torch.atan2(*spectra.places.T)[:, None]
        parts = math.tau * radius * torch.stack([angles.cos(), angles.sin()], dim=1)
        model = Model(spectra, _HARMONICS, -parts.square())
        model.values[:, -2:] = _FIRST_VARIANCE
        for _ in range(_STEPS):
            information = model.improve()
        widths = model.values[:, -2:].clamp(min=_LEAST_WIDTH**2).sqrt()
        variances = torch.linalg.inv(information).diagonal(dim1=1, dim2=2)[:, -2:]
        return cls(spectra.places, widths, (variances / (2 * widths) ** 2 + _SCENE_ERROR**2).sqrt())

    def fit(self) -> Fit:
        """The width in the centre, and what a corner adds along the radius and across it."""
        squares = self.places.square().sum(dim=1)[:, None, None] * torch.eye(2).to(self.places)
        terms = torch.cat([torch.ones_like(squares[..., :1]), squares], dim=2).flatten(0, 1)
        return robust_fit(terms, self.values.flatten(), self.errors.flatten(), _QUANTILE)

    def scatter(self, lens: "Lens") -> float:
        """The median difference from a lens's widths, as a share of them."""
        return float((self.values / lens.widths(self.places) - 1).abs().median())


class Lens(NamedTuple):
    numbers: Tensor
    """As from `Widths.fit`."""
    fringes: Fringes | None = None

    def widths(self, places: Tensor) -> Tensor:
        """(places, 2)"""
        widths = self.numbers[0] + self.numbers[1:] * places.square().sum(dim=1, keepdim=True)
        return widths.clamp(min=_NARROWEST)

    def psfs(self, places: Tensor) -> Tensor:
        """(places, 1|3, size, size)"""
        widths = self.widths(places)
        shifts = 0 * places[:, :1] if self.fringes is None else self.fringes.shifts(places)
        along, across = widths.T[..., None, None, None]
        reach = math.ceil(3.5 * widths.max() + shifts.abs().max())
        steps = torch.arange(-reach, reach + 1).to(places)
        bearings = torch.atan2(*places.T)[:, None, None, None]
        outwards = (
            steps[:, None] * bearings.sin() + steps * bearings.cos() - shifts[..., None, None]
        )
        sideways = steps[:, None] * bearings.cos() - steps * bearings.sin()
        light = (-((outwards / along) ** 2 + (sideways / across) ** 2) / 2).exp()
        return light / light.sum(dim=(2, 3), keepdim=True)

    def __str__(self) -> str:
        centre, corner = self.widths(self.numbers.new_tensor([[0, 0], [0, 1]])).amax(dim=1).tolist()
        text = (
            f"a lens with sigma {centre:.1f} pixels in the centre and {corner:.1f} in the corners"
        )
        if self.fringes is None:
            return text
        return f"{text}, and colour fringes of {self.fringes.width:.1f} pixels"
