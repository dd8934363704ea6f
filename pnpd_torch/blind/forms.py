"""The simple form that an estimated PSF is nearest to: a Gaussian, a disk or a straight line."""

import math
from collections.abc import Callable
from typing import NamedTuple

import scipy  # loads a submodule at first use, which keeps the command's start short
import torch
from torch import Tensor

from pnpd_torch.operators.convolution import pad_psf, transfer_function
from pnpd_torch.operators.filters import squared_modulus
from pnpd_torch.operators.frame import fast_size
from pnpd_torch.operators.psfs import disk_psf, gaussian_psf, motion_psf


class Form(NamedTuple):
    """A PSF, (1, 1, size, size), with the name of its kind and the numbers that give its size."""

    kind: str
    numbers: tuple[float, ...]
    psf: Tensor

    @classmethod
    def of(cls, kind: str, numbers: tuple[float, ...], like: Tensor) -> "Form":
        first, *others = like.new_tensor(numbers)
        return cls(kind, numbers, _MAKERS[kind](first, *others)[None, None])

    def __str__(self) -> str:
        return _WORDS[self.kind].format(*self.numbers)


_MAKERS: dict[str, Callable[..., Tensor]] = {
    "softness": gaussian_psf,
    "defocus": disk_psf,
    "motion": motion_psf,
}
_WORDS = {
    "softness": "softness of sigma {:.2f} pixels",
    "defocus": "defocus of radius {:.1f} pixels",
    "motion": "straight motion of {:.0f} pixels at {:.0f} degrees",
    "shake": "shake of {:.0f} pixels",
}


class Likeness:
    """How far other PSFs are from one, by the error that the difference leaves in a photograph.

    A shift does not count. The unit is that of the errors that the network expects.
    """

    def __init__(self, psf: Tensor) -> None:
        self.psf, self.grid = psf, fast_size(max(3 * psf.shape[-1] // 2, 32))
        down = torch.fft.fftfreq(self.grid)[:, None].to(psf)
        across = torch.fft.rfftfreq(self.grid).to(psf)
        places = torch.arange(psf.shape[-1]).to(psf) - psf.shape[-1] // 2
        offsets = torch.stack(torch.meshgrid(places, places, indexing="ij")).flatten(1)
        self.centroid = offsets @ psf.flatten()
        covariance = offsets.cov(correction=0, aweights=psf.flatten())
        self.variances, self.axes = torch.linalg.eigh(covariance.cpu())
        turn = torch.exp(2j * math.pi * (down * self.centroid[0] + across * self.centroid[1]))
        self.transfer = transfer_function(psf, (self.grid,) * 2) * turn
        squared = down**2 + across**2
        self.weight = 1 / (squared + 4e-4) / (squared_modulus(self.transfer) + 2e-3 + 0.3 * squared)

    def distance(self, other: Tensor) -> float:
        """To a PSF whose centroid is its centre."""
        fitted = pad_psf(other, (self.grid - 1,) * 2)
        difference = self.transfer - transfer_function(fitted, (self.grid,) * 2)
        return float((squared_modulus(difference) * self.weight).mean())

    def nearest(self, kind: str) -> tuple[Form, float]:
        """Of that kind, and its distance."""
        (narrow, wide), axes = self.variances, self.axes
        sigma = max(float((narrow + wide) / 2), 0.04) ** 0.5
        length = max(float(12 * (wide - narrow)), 1) ** 0.5
        angle = math.degrees(math.atan2(-axes[0, 1], axes[1, 1]))
        first = {"softness": [sigma], "defocus": [2 * sigma], "motion": [length, angle]}[kind]

        def form(steps: list[float]) -> Form:
            size = first[0] * math.exp(max(min(steps[0], 1), -1))
            angles = [(angle + 40 * step) % 180 for step in steps[1:]]
            return Form.of(kind, (size, *angles), self.psf)

        corners = (-0.1 * torch.eye(len(first) + 1, device="cpu")[:, 1:]).tolist()
        best = scipy.optimize.minimize(
            lambda steps: self.distance(form(steps).psf),
            corners[0],
            method="Nelder-Mead",
            options={"initial_simplex": corners, "xatol": 0.004, "fatol": math.inf, "maxfev": 40},
        )
        return form(best.x), float(best.fun)
