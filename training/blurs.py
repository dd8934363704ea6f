"""Blurred pictures at any scale of their PSFs, and how far an estimate is from those."""

import math
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from scipy import ndimage
from torch import Tensor

from pnpd_torch.blind.maps import spill
from pnpd_torch.operators.convolution import to_image, to_spectrum, transfer_function
from pnpd_torch.operators.filters import squared_modulus
from pnpd_torch.operators.frame import centred_window, fast_size
from training.cameras import Camera
from training.lenses import true_psf
from training.scenes import Scenes


def log_uniform(low: float, high: float, rng: np.random.Generator) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _frequencies(shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    return torch.fft.fftfreq(shape[0])[:, None], torch.fft.rfftfreq(shape[1])


class Blur(NamedTuple):
    """A finely drawn PSF. Its `drift` turns and stretches it from one side to the other."""

    psf: Tensor
    pitch: float
    """The size of its pixels, in those of the finest scale."""
    drift: Tensor | None

    @classmethod
    def draw(cls, extent: float, rng: np.random.Generator) -> "Blur":
        if rng.random() < 0.06:
            return cls(torch.ones(1, 1), 1.0, None)
        size = max(int(extent * rng.uniform(1, 1.5)) // 2 * 2 + 1, 7)
        psf = true_psf(size, rng)
        if rng.random() < 0.2:  # the hand rests, and then leaves a faint trail
            rest = np.zeros_like(psf)
            rest.flat[rng.choice(psf.size, p=psf.ravel() / psf.sum())] = 1
            rest = psf * ndimage.gaussian_filter(rest, size * rng.uniform(0.04, 0.15))
            psf = psf + rng.uniform(0.2, 1.2) * rest / rest.sum()
        psf, drift = psf / psf.sum(), None
        if rng.random() < 0.2:
            matrix = np.eye(2) + rng.normal(0, log_uniform(0.04, 0.35, rng), (2, 2))
            offset = (np.eye(2) - matrix) @ ndimage.center_of_mass(psf)
            other = ndimage.affine_transform(psf, matrix, offset, order=1) + 1e-12
            drift = torch.tensor(other / other.sum() - psf, dtype=torch.float32) / 2
            psf = psf + drift.numpy()
        return cls(torch.tensor(psf, dtype=torch.float32), extent / size, drift)

    def transfers(self, scale: float, shape: tuple[int, ...]) -> Tensor:
        """The spectra of the PSF and of its drift, for a picture that is smaller by `scale`."""
        places = (torch.arange(len(self.psf)) - len(self.psf) // 2) * self.pitch * scale
        down, across = (
            torch.exp(-2j * math.pi * f * places)
            * (1 - 4 * spill(scale) * (math.pi * f).sin() ** 2)
            for f in (each.reshape(-1, 1) for each in _frequencies(shape))
        )
        drift = torch.zeros_like(self.psf) if self.drift is None else self.drift
        return down @ torch.stack([self.psf, drift]).cfloat() @ across.T

    def sampled(self, scale: float, size: int) -> Tensor:
        """The PSF on the pixels of that picture, as (1, 1, size, size)."""
        psf = to_image(self.transfers(scale, (size, size))[None, :1], (size, size))
        psf = (torch.fft.fftshift(psf) - 0.01 * psf.max()).relu()
        return psf / psf.sum()


def crisp_scene(scenes: Scenes, rng: np.random.Generator) -> np.ndarray:
    """Grey, and never enlarged: softness would be blur that the truth leaves out."""
    kind = rng.random()
    if kind < 0.87:
        scene = scenes.photographs[rng.integers(len(scenes.photographs))]
        scene = scene @ np.full(3, 1 / 765, np.float32)
    else:
        pages = [each for n, each in enumerate(scenes.others) if n % 5 < 2]
        pictures = pages if kind < 0.97 else scenes.leaves
        scene = pictures[rng.integers(len(pictures))].copy()
        for top, left, height, width in rng.integers(0, len(scene), (rng.integers(5), 4)):
            scene[top : top + height // 3, left // 2 :][:, : 2 * width] = scene.max()  # margins
    scene = np.rot90(scene.T if rng.random() < 0.5 else scene, rng.integers(4))
    return scene.clip(0, 1) ** rng.uniform(0.8, 1.3)


def part_of(scene: np.ndarray, side: int, scale: float, rng: np.random.Generator) -> np.ndarray:
    """The better of a few random parts, smaller by `scale` as far as the scene reaches."""
    span = min(round(side / scale), *scene.shape)
    corners = rng.integers(np.array(scene.shape) - span + 1, size=(3, 2))
    parts = [scene[top : top + span, left : left + span] for top, left in corners]
    part = max(parts, key=lambda each: np.abs(np.diff(each[::4, ::4].clip(0, 1))).mean())
    picture = Image.fromarray(np.ascontiguousarray(part, np.float32))
    part = np.asarray(picture.resize((side, side), Image.Resampling.BICUBIC)).clip(0)
    return ndimage.gaussian_filter(part, rng.uniform(0.3, 0.55)) if rng.random() < 0.25 else part


def lit(scene: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """At times overexposed, dim, or a night with lamps far above white."""
    kind = rng.random()
    if kind < 0.1:
        return scene * rng.uniform(1, 1.5)
    if kind < 0.25:
        return scene * rng.uniform(0.25, 0.8)
    if kind < 0.7:
        return scene
    top = np.quantile(scene[::3, ::3], 1 - log_uniform(0.003, 0.08, rng))
    glow = ((scene - top) / 0.05).clip(0, 1) * log_uniform(0.5, 4, rng)
    if rng.random() < 0.6:
        lamps, count, width = np.zeros_like(scene), rng.integers(3, 40), log_uniform(0.8, 3, rng)
        lamps[tuple(rng.integers(len(scene), size=(2, count)))] = rng.uniform(0.5, 5, count)
        glow = glow * (rng.random() < 0.5) + 6 * width**2 * ndimage.gaussian_filter(lamps, width)
    return scene ** rng.uniform(1, 2) * rng.uniform(0.35, 1) + glow


def photograph(
    scene: np.ndarray, transfers: Tensor, side: int, quiet: float, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """The middle of the blurred scene, with its noise times `quiet`; and the sharp scene."""
    ramp = torch.linspace(-1.3, 1.3, len(scene))

    def blur(light: np.ndarray) -> np.ndarray:
        spectrum = torch.fft.rfft2(torch.tensor(light, dtype=torch.float32)) * transfers
        middle, drift = torch.fft.irfft2(spectrum, light.shape)
        return (middle + ramp * drift).numpy()

    camera = Camera(
        quiet * log_uniform(0.002, 0.025, rng),
        shot_share=rng.uniform(0, 0.9) * (rng.random() < 0.3),
        smear=rng.uniform(0.4, 1.0) * (rng.random() < 0.3),
        gamma=rng.uniform(1.4, 2.3) if rng.random() < 0.45 else 1.0,
        rounds=quiet > 0.6,
        jpeg=int(rng.integers(65, 98)) if quiet > 0.6 and rng.random() < 0.4 else None,
    )
    exposed = camera.expose(scene, blur)[centred_window((side, side), scene.shape)]
    sharp = torch.tensor(scene[None].clip(0, 1.2), dtype=torch.float32)
    return torch.from_numpy(camera.record(exposed[None], rng)), sharp


class Truth(NamedTuple):
    """The spectra of a batch's true PSFs and of their drifts, on a small grid."""

    transfer: Tensor
    drift: Tensor

    @classmethod
    def of(cls, blurs: list[Blur], scale: float, size: int) -> "Truth":
        grid = (fast_size(max(3 * size // 2, 32)),) * 2
        return cls(*torch.stack([blur.transfers(scale, grid) for blur in blurs]).split(1, dim=1))

    def _spectra(self, psf: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The estimate's; a photograph's power; and the noise's power over that."""
        grid = (self.transfer.shape[2],) * 2
        down, across = _frequencies(grid)
        squared = down**2 + across**2
        return transfer_function(psf, grid), 1 / (squared + 4e-4), 0.002 + 0.3 * squared

    @torch.no_grad()
    def shift(self, psf: Tensor) -> Tensor:
        """(B, 2): what moves the truth onto the estimate."""
        own, power, noise = self._spectra(psf)
        cross = own * self.transfer.conj() * power / (squared_modulus(self.transfer) + noise)
        grid = cross.shape[2]
        best = to_image(cross, (grid, grid)).flatten(1).argmax(dim=1)
        shift = (
            (torch.stack([best // grid, best % grid], 1) + grid // 2) % grid - grid // 2
        ).float()
        waves = 2 * math.pi * torch.stack(torch.broadcast_tensors(*_frequencies((grid, grid))))
        for _ in range(3):
            left = cross * phases(-shift, (grid, grid))
            shift -= (left.imag * waves).sum((2, 3)) / ((left.abs() * waves**2).sum((2, 3)) + 1e-6)
        return shift

    def _moved(self, shift: Tensor) -> Tensor:
        return self.transfer * phases(shift, (self.transfer.shape[2],) * 2)

    def distance(self, psf: Tensor) -> Tensor:
        """About the squared error that `psf` adds to a restored photograph, up to a shift."""
        own, power, noise = self._spectra(psf)
        error = squared_modulus(own - self._moved(self.shift(psf)))
        return (error * power / (squared_modulus(self.transfer) + noise)).mean(dim=(1, 2, 3))

    def errors(self, psf: Tensor, shift: Tensor) -> Tensor:
        """What the critic is to say, for a Wiener filter made from `psf`."""
        (own, power, noise), true = self._spectra(psf), self._moved(shift)
        gain = own.conj() / (squared_modulus(own) + noise)
        drift = squared_modulus(gain * self.drift) / 3
        still = self._moved(self.shift(torch.ones(len(psf), 1, 1, 1)))
        parts = [
            squared_modulus(part) for part in (gain * (true - own), 1 - gain * true, 1 - still)
        ]
        totals = torch.cat([parts[0] + drift, parts[1] + drift, parts[2]], dim=1)
        return ((totals * power).mean(dim=(2, 3)) + 0.05).log()


def phases(shift: Tensor, shape: tuple[int, ...]) -> Tensor:
    down, across = _frequencies(shape)
    rows, columns = shift[:, :, None, None].split(1, dim=1)
    return torch.exp(-2j * math.pi * down * rows) * torch.exp(-2j * math.pi * across * columns)


def moved(images: Tensor, shift: Tensor) -> Tensor:
    shape = tuple(images.shape[2:])
    return to_image(to_spectrum(images) * phases(shift, shape), shape)
