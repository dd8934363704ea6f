"""Colour fringes: a lens draws red and blue at another size than green."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pnpd_torch.blind import maps
from pnpd_torch.blind.regression import robust_fit
from pnpd_torch.blind.windows import Windows

# JPEG and demosaicking copy one colour's finer detail into the others.
_FREQUENCY = 0.07
_STEPS, _LONGEST_STEP = 4, 1.5
# No window gives a shift more exactly than this, in pixels.
_LEAST_ERROR = 0.05
# A colour is moved if that is this many pixels in a corner, and this many standard errors.
_VISIBLE, _SIGNIFICANT = 0.3, 6
# A cubic term cannot be carried to the corners from windows that lie further in than this.
_NEAR_A_CORNER = 0.85


def _shifts(windows: Windows) -> tuple[Tensor, Tensor]:
    """How far out the first and last colour lie from the middle one, and the errors: (K, 2)."""
    count, _, side, _ = windows.colours.shape
    taper = torch.hann_window(side - 1, False).to(windows.places).sqrt()
    slopes = maps.slopes(windows.colours.flatten(0, 1)[:, None])[..., :-1, :-1]
    spectra = torch.fft.rfft2(slopes * taper.outer(taper)).unflatten(0, (count, 3)).flatten(3)
    axes = torch.fft.fftfreq(side - 1), torch.fft.rfftfreq(side - 1)
    frequencies = torch.cartesian_prod(*axes).to(taper)
    radius = frequencies.norm(dim=1) / _FREQUENCY
    spectra = (spectra * radius * (-(radius**2) / 2).exp())[..., radius < 3]
    bearings = torch.atan2(*windows.places.T)
    outwards = torch.stack([bearings.sin(), bearings.cos()], dim=1)
    rates = math.tau * (outwards @ frequencies[radius < 3].T)[:, None]
    cross = (spectra[:, ::2] * spectra[:, 1:2].conj()).sum(dim=2)
    shifts = taper.new_zeros(count, 2)
    for _ in range(_STEPS):
        aligned = cross * (1j * rates * shifts[..., None]).exp()
        curvature = (cross.abs() * rates**2).sum(dim=2) + 1e-12
        shifts -= ((aligned.imag * rates).sum(dim=2) / curvature).clamp(
            -_LONGEST_STEP, _LONGEST_STEP
        )
    # Where the colours show different things, or only noise, they cannot be aligned.
    powers = (spectra.abs().square().sum(dim=2) * rates**2).sum(dim=2)
    likeness = (aligned.real * rates**2).sum(dim=2) / (
        powers[:, ::2] * powers[:, 1:2] + 1e-20
    ).sqrt()
    return shifts, (_LEAST_ERROR**2 + (likeness.clamp(0.01, 1) ** -2 - 1) / 2).sqrt()


def _terms(places: Tensor) -> Tensor:
    distance = places.norm(dim=1)
    return torch.stack([distance, distance**3], dim=1)


class Fringes(NamedTuple):
    """Each colour lies ar + br³ pixels further out than the middle one, at a distance r."""

    numbers: Tensor
    """(2, 3): a and b for each colour."""

    @classmethod
    def of(cls, windows: Windows) -> "Fringes | None":
        """None unless the picture has three colours, of which one is clearly moved."""
        if windows.colours.shape[1] != 3:
            return None
        numbers, (shifts, errors) = windows.places.new_zeros(2, 3), _shifts(windows)
        terms = _terms(windows.places)
        terms[:, 1] *= terms[:, 0].max() > _NEAR_A_CORNER
        outer = terms.quantile(0.75, dim=0).tolist()
        for n in range(2):
            fit = robust_fit(terms, shifts[:, n], errors[:, n])
            if abs(fit.significance(*outer)) > _SIGNIFICANT and abs(fit.numbers.sum()) > _VISIBLE:
                numbers[:, 2 * n] = fit.numbers
        return cls(numbers) if numbers.any() else None

    def shifts(self, places: Tensor) -> Tensor:
        """(places, 3)"""
        return _terms(places) @ self.numbers

    @property
    def width(self) -> float:
        """How far apart the colours are in a corner, in pixels."""
        corner = self.numbers.sum(dim=0)
        return float(corner.max() - corner.min())
