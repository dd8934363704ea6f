"""Frames of a scientific camera, their score, and Richardson–Lucy with every advantage."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import signal

from pnpd_torch import moffat_psf, widefield_psf
from pnpd_torch.operators.filters import Filters
from pnpd_torch.operators.frame import centred_window, open_frame
from pnpd_torch.operators.preconditioner import Preconditioner

GAIN, OFFSET, READ_NOISE = 2.2, 100, 1.5


def widefield(size: tuple[int, ...]) -> NDArray:
    """The PSF of an oil lens, sampled finely enough for all that it passes."""
    return widefield_psf(1.4, 520, 1.515, (0.15, 0.065, 0.065), size=size).numpy()


def photons(frame: NDArray) -> NDArray:
    return (frame - OFFSET) / GAIN


def record(light: NDArray, rng: np.random.Generator) -> NDArray:
    counted = rng.poisson(light.clip(0)) + READ_NOISE * rng.standard_normal(light.shape)
    return np.round(GAIN * counted + OFFSET).astype(np.float32)


class Exposure(NamedTuple):
    truth: NDArray
    """In photons."""
    frame: NDArray
    psf: NDArray

    @classmethod
    def of(cls, scene: NDArray, psf: NDArray, peak: float, rng: np.random.Generator) -> "Exposure":
        """A window on the scene, with `peak` photons above a glow of a hundredth of that."""
        blurred = signal.fftconvolve(scene, psf, "valid")
        sharp, scale = scene[centred_window(blurred.shape, scene.shape)], peak / blurred.max()
        return cls(scale * sharp + peak / 100, record(scale * blurred + peak / 100, rng), psf)

    def score(self, light: NDArray) -> float:
        """The mean of two PSNRs: of the photons, and of their roots, in which faint parts count."""
        views = (lambda image: image), (lambda image: np.sign(image) * np.abs(image) ** 0.5)
        errors = [
            np.mean((v(light) - v(self.truth)) ** 2) / v(self.truth).max() ** 2 for v in views
        ]
        return float(-5 * np.log10(np.prod(errors)))

    def lucy(self) -> Iterator[NDArray]:
        """Its iterates on torch's FFT. It is told the camera, and the scene goes past the frame."""
        whole = (1, 1, *open_frame(self.frame.shape, self.psf.shape))
        window = (0, 0, *centred_window(self.frame.shape, whole[2:]))
        filters, ratio = Filters(torch.tensor(self.psf)[None, None], whole), torch.zeros(whole)
        counts = (torch.tensor(photons(self.frame)) + READ_NOISE**2).clamp(min=0)

        def back(values: torch.Tensor | float) -> torch.Tensor:
            ratio[window] = values
            return filters.correction(ratio, -1.0, Preconditioner()).clamp(min=0)

        seen, light = back(1.0).clamp(min=1e-3), torch.full(whole, photons(self.frame).mean())
        while True:
            light = light * back(counts / (filters.blur(light)[window] + READ_NOISE**2)) / seen
            yield light[window].numpy()

    def best_of_lucy(self, most: int) -> tuple[float, int]:
        """Its best score, and the number of iterations that gives it."""
        return max((self.score(x), n) for n, x in enumerate(islice(self.lucy(), most), start=1))


def star_field(side: int, rng: np.random.Generator) -> tuple[Exposure, list[tuple[slice, slice]]]:
    """Stars of 1e3 to 1e6 photons on a sky of 50, and an aperture of 13² pixels around each."""
    psf, stars = moffat_psf(3.2, 3.0, size=21).numpy(), np.zeros((side, side))
    corners = [(y, x) for y in range(6, side - 24, 24) for x in range(6, side - 24, 24)]
    places = np.array(corners) + rng.integers(6, 12, (len(corners), 2))
    stars[*places.T] = rng.permutation(np.geomspace(1e3, 1e6, len(places)))
    frame = record(signal.fftconvolve(stars, psf, "same") + 50, rng)
    apertures = [(slice(y - 6, y + 7), slice(x - 6, x + 7)) for y, x in places]
    return Exposure(stars + 50, frame, psf), apertures


def flux_errors(light: NDArray, truth: NDArray, apertures: list[tuple[slice, slice]]) -> NDArray:
    """Of each star as a share, faintest first. The sky is the mean outside the apertures."""
    outside = np.ones(light.shape, bool)
    for aperture in apertures:
        outside[aperture] = False
    found, true = (
        np.array([(image[aperture] - image[outside].mean()).sum() for aperture in apertures])
        for image in (light, truth)
    )
    return (found / true - 1)[true.argsort()]
