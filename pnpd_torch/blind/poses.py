"""The shake of a camera that also turns about its axis.

The exposure is a mixture of poses, each a shift d and a small angle θ. A pose moves the point at p
by d + θp⊥, so the PSF there is hₚ = Σ_θ k_θ(· − θp⊥), where k_θ(d) is the pose's weight.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy  # loads a submodule at first use, which keeps the command's start short
import torch
from torch import Tensor
from torch.nn import functional

from pnpd_torch.blind import supports
from pnpd_torch.operators.frame import fast_size

_ANGLES = 13
# The first weights fall as a Gaussian of this share of the largest angle.
_FIRST_SPREAD = 0.2
# Poses are connected by this share of their mean level, and lighter groups than that are noise.
_HAZE, _SPECK = 0.1, 0.04


def _shifts(moves: Tensor, frequencies: Tensor) -> Tensor:
    """The transfer functions of linear interpolation, which has no negative lobes."""
    whole = moves.floor()[..., None]
    near, far = ((-2j * math.pi * (whole + n) * frequencies).exp() for n in (0, 1))
    return near + (moves[..., None] - whole) * (far - near)


class Poses(NamedTuple):
    """The shares of the exposure that the camera spent at each angle and shift."""

    weights: Tensor
    """(angles, size, size), with a sum of 1."""
    turns: Tensor
    """(angles,): how many pixels each moves a corner of the picture."""

    @classmethod
    def around(cls, psf: Tensor, extent: int) -> "Poses":
        """A (1, 1, size, size) PSF at small angles, with room for a blur of this extent."""
        steps = torch.linspace(-1, 1, _ANGLES).to(psf)
        shares = (-((steps / _FIRST_SPREAD) ** 2) / 2).softmax(dim=0)
        return cls(
            supports.zoomed(psf, 1, size_for(extent))[0] * shares[:, None, None], steps * extent / 2
        )

    @property
    def turn(self) -> float:
        """The range of an even turn with the same variance, in pixels at a corner."""
        return math.sqrt(12 * self.turns.cov(correction=0, aweights=self.weights.sum(dim=(1, 2))))

    def zoomed(self, zoom: float, size: int) -> "Poses":
        middle = self.turns.new_full((len(self.turns), 2), self.weights.shape[-1] // 2)
        planes = supports.zoomed(self.weights[:, None], zoom, size, middle)[:, 0]
        return Poses(planes * self.weights.sum(dim=(1, 2), keepdim=True), self.turns * zoom)

    def centred(self) -> "Poses":
        """About the mean pose, so that the picture neither moves nor turns; with room to do so."""
        turns = self.turns - self.weights.sum(dim=(1, 2)) @ self.turns
        size, reach = self.weights.shape[-1], math.ceil(turns.abs().max())
        steps = torch.arange(size).to(turns) - size // 2
        down, across = (round(float(self.weights.sum(dim=(0, n)) @ steps)) for n in (2, 1))
        reach += max(abs(down), abs(across))
        padding = [reach - across, reach + across, reach - down, reach + down]
        return Poses(functional.pad(self.weights, padding), turns)

    def transfers(self, places: Tensor, grid: int) -> Tensor:
        """Of each angle's move at each place, as (places, angles, grid, grid // 2 + 1)."""
        down = _shifts(places[:, 1:] * self.turns, torch.fft.fftfreq(grid).to(places))
        across = _shifts(-places[:, :1] * self.turns, torch.fft.rfftfreq(grid).to(places))
        return down[..., None] * across[..., None, :]

    def psfs(self, places: Tensor) -> Tensor:
        """(places, 1, size, size)"""
        size = self.weights.shape[-1]
        grid = fast_size(size + math.ceil(self.turns.abs().max()))
        spectra = torch.fft.rfft2(self.weights, (grid, grid))
        mixed = [(self.transfers(some, grid) * spectra).sum(dim=1) for some in places.split(16)]
        light = torch.fft.irfft2(torch.cat(mixed), (grid, grid))[:, None, :size, :size]
        light = light * (light > 0.01 * light.amax(dim=(2, 3), keepdim=True))
        return light / light.sum(dim=(2, 3), keepdim=True)


def trimmed(psfs: Tensor) -> Tensor:
    """A batch of square PSFs without the rim in which none has light."""
    size = psfs.shape[-1]
    reach = int((psfs.sum(dim=(0, 1)).nonzero() - size // 2).abs().max())
    return supports.cropped(psfs, 2 * reach + 1)


def size_for(extent: float) -> int:
    return int(1.3 * extent + 6) | 1


def nearby(weights: Tensor) -> Tensor:
    """The mean of each weight and its 26 neighbours."""
    return functional.avg_pool3d(functional.pad(weights, [1] * 6)[None], 3, 1)[0]


def connected(weights: Tensor) -> Tensor:
    """A hand's path is connected, and noise in its estimate is not."""
    soft = nearby(weights)
    lit = soft > _HAZE * soft.square().sum() / soft.sum()
    labels = scipy.ndimage.label(lit.numpy(force=True), np.ones((3, 3, 3)))[0]
    light = np.bincount(labels.ravel(), weights.numpy(force=True).ravel())
    light[0] = 0
    kept = weights * torch.from_numpy((light > _SPECK * light.max())[labels]).to(weights)
    return kept / kept.sum()
