"""Batches of counted photons, and the loss on them."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage, signal
from torch import Tensor
from torch.nn import functional

from pnpd_torch.priors.photons.roots import Counts
from pnpd_torch.priors.photons.unrolled import PhotonPrior
from training.photons.optics import SHAPES, instrument_psf, measured
from training.photons.scenes import Shape, darkened, sky, specimen, spread
from training.scenes import read_photographs

_SIDE, _VOLUME = 160, (52, 80, 80)
_WINDOWS = {2: ((56, 56),), 3: ((14, 32, 32), (14, 32, 32), (22, 24, 24))}


def _root(light: Tensor) -> Tensor:
    return light * (light.square() + 0.05) ** -0.25


class Exposures(NamedTuple):
    counts: Counts
    sharp: Tensor
    zero: Tensor
    """The count of no light."""

    def _errors(self, light: Tensor) -> Tensor:
        """The mean squared errors of the light, of its root, and of the flux in small apertures."""
        pool = functional.avg_pool2d if light.ndim == 4 else functional.avg_pool3d
        views = (
            lambda image: image,
            lambda image: _root(image - self.zero),
            lambda image: pool(image, 8, 4).clamp(min=0.01).sqrt(),
        )
        return torch.stack(
            [(view(light) - view(self.sharp)).square().flatten(1).mean(dim=1) for view in views]
        )

    def errors(self, prior: PhotonPrior) -> Tensor:
        """As shares of those before. A floor keeps an empty patch from outweighing the rest."""
        light, observed = prior(self.counts), self.counts.observed
        # A dark ring around a star looks far worse than its share of the error says.
        moats = _root(self.sharp.minimum(observed) - self.zero) - _root(light - self.zero)
        moats = moats.relu().square().flatten(1).mean(dim=1)
        errors = self._errors(light) + light.new_tensor([0, 3, 0])[:, None] * moats
        shares = errors / self._errors(observed) + 0.01
        return (shares.new_tensor([0.42, 0.46, 0.12]) @ shares.log()).exp()

    def loss(self, prior: PhotonPrior) -> Tensor:
        return self.errors(prior).log().mean()


def _coarse(shape: Shape, steps: Shape, rng: np.random.Generator) -> np.ndarray:
    """A specimen, of which only every so many samples are kept along each axis."""
    fine = specimen(tuple(np.multiply(shape, steps).tolist()), rng)
    return fine[tuple(slice(None, None, step) for step in steps)].copy()


class Instruments:
    """A stock of scenes and PSFs in 2 or 3 `dimensions`, exposed anew for each batch."""

    def __init__(self, folder: Path, dimensions: int, count: int, rng: np.random.Generator) -> None:
        self.dimensions = dimensions
        if dimensions == 3:
            # Stacks are often sampled too coarsely for their specimen, most of all in depth.
            steps = [((1, 1, 1), (2, 1, 1), (1, 1, 1), (2, 2, 2))[n % 4] for n in range(count)]
            self.scenes = [_coarse(_VOLUME, each, rng) for each in steps]
        else:
            photographs, shape = read_photographs(folder), (_SIDE, _SIDE)
            self.scenes = [draw(shape, rng) for draw in (specimen, specimen, sky) * count]
            chosen = rng.integers(len(photographs), size=count)
            self.scenes += [darkened(photographs[n], _SIDE, rng) for n in chosen]
        self.psfs = [
            [instrument_psf(shape, rng) for _ in range(count // 6 + 1)]
            for shape in SHAPES[dimensions]
        ]

    def _piece(self, shape: Shape, inner: Shape, rng: np.random.Generator) -> np.ndarray:
        """Seldom one whose `inner` part is empty."""
        while True:
            scene = self.scenes[rng.integers(len(self.scenes))]
            scene = np.flip(scene, np.flatnonzero(rng.random(scene.ndim) < 0.5))
            scene = scene.swapaxes(-1, -2) if rng.random() < 0.5 else scene
            corner = rng.integers(np.subtract(scene.shape, shape) + 1)
            piece = scene[tuple(map(slice, corner, corner + shape))]
            if piece[inner].max() > 0.01 * rng.random() * (rng.random() < 0.97):
                return piece

    def _expose(self, window: Shape, true: np.ndarray, rng: np.random.Generator) -> list:
        """The counts, the PSF, the floor, the clipped pixels, the truth and the zero."""
        inner = tuple(slice(k // 2, k // 2 + n) for n, k in zip(window, true.shape, strict=True))
        scene = self._piece(np.add(window, true.shape) - 1, inner, rng)
        blurred = signal.fftconvolve(scene, true, "valid").clip(0)
        peak = spread(rng, 10, 3000) if rng.random() < 0.7 else spread(rng, 2, 1e5)
        glow = peak * (spread(rng, 3e-4, 0.1) if rng.random() < 0.85 else spread(rng, 0.1, 30))
        factor = peak / max(blurred.max(), 1e-3)
        sharp, light = factor * scene[inner] + glow, factor * blurred + glow
        read = rng.choice([0, rng.uniform(0.5, 2.5), spread(rng, 2, 12)], p=(0.15, 0.7, 0.15))
        noise = rng.poisson(light) - light + read * rng.standard_normal(window)
        if rng.random() < 0.1:  # resampled, or scanned
            noise = ndimage.gaussian_filter(noise, rng.uniform(0.3, 0.7, 2), axes=(-2, -1))
        observed, white = light + noise, np.inf
        if peak > 300 and rng.random() < 0.08:
            white = glow + peak * rng.uniform(0.3, 0.9)
        # The law is an estimate, and so is the dark level.
        gain = np.exp(rng.normal(0, 0.1))
        zero = max((read**2 + glow) * np.exp(rng.normal(0, 0.12)) - glow, 0.3 - 0.5 * glow)
        below = (zero + glow) ** 0.5 * rng.uniform(0, 0.8)
        below += glow * rng.random() * (rng.random() < 0.3)
        floor = max(zero + glow - below, 0.4 * (zero + glow))
        psf = measured(true, rng) if rng.random() < 0.4 else true
        counts = observed.clip(max=white) + zero, sharp + zero, np.full((1,) * true.ndim, zero)
        observed, sharp, zero = (each[None] / gain for each in counts)
        return [observed, psf[None], floor / gain, (light + noise >= white)[None], sharp, zero]

    def draw(self, count: int, rng: np.random.Generator) -> Exposures:
        psfs, windows = self.psfs[rng.integers(len(self.psfs))], _WINDOWS[self.dimensions]
        window = windows[rng.integers(len(windows))]
        rows = [self._expose(window, psfs[n], rng) for n in rng.integers(len(psfs), size=count)]
        observed, psf, floor, blown, sharp, zero = (
            torch.tensor(np.stack(column), dtype=torch.float32)
            for column in zip(*rows, strict=True)
        )
        counts = Counts(observed, psf, floor, clipped=blown if blown.any() else None)
        return Exposures(counts, sharp, zero)
