"""The examples that the shipped models learn from: a scene, a blur and a camera."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy import signal
from torch import Tensor

from pnpd_torch.operators.psfs import motion_psf
from pnpd_torch.priors.features import psf_features
from pnpd_torch.priors.statistics import standard_features
from training.cameras import Camera
from training.lenses import psf_size, true_and_given
from training.scenes import Scenes, stripes, tinted

SIZE = 160


class Shot(NamedTuple):
    """Pictures are (channels, SIZE, SIZE). The figures are those of the channels' mean."""

    scene: np.ndarray
    observed: np.ndarray
    true_psf: np.ndarray
    psf: np.ndarray
    camera: Camera
    offset: float
    scale: float
    picture_features: Tensor
    psf_features: Tensor
    estimates: Tensor
    """What the `Estimator` should say."""

    @property
    def error(self) -> float:
        """The root mean square error of the observed picture, over its scale."""
        return float(self.estimates[[0, 4]].exp().norm())

    @property
    def has_lights(self) -> bool:
        return bool(self.scene.max() > 1)


def _blur(psf: np.ndarray, scene: np.ndarray) -> np.ndarray:
    return signal.fftconvolve(scene, psf[None], mode="valid", axes=(1, 2))


def _brightened(scene: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Overexposed, or with its brightest parts turned into lamps."""
    if rng.random() < 0.3:
        return scene * np.float32(rng.uniform(1.1, 1.8) / max(scene.max(), 0.1))
    scene = scene ** np.float32(rng.uniform(1, 2))
    scene = scene / max(np.quantile(scene[:, ::3, ::3], 1 - 10 ** rng.uniform(-2.5, -1)), 0.05)
    lamps = ((scene - rng.uniform(0.85, 0.98)) / rng.uniform(0.03, 0.15)).clip(0, 1)
    return (scene.clip(0, 1) + np.exp(rng.uniform(np.log(0.5), np.log(7))) * lamps).astype("f4")


def _noise(rng: np.random.Generator) -> float:
    kind = rng.random()
    low, high = (0.007, 0.06) if kind < 0.62 else (0.002, 0.012) if kind < 0.8 else (0.0003, 0.14)
    return 0.0 if kind > 0.975 else float(np.exp(rng.uniform(np.log(low), np.log(high))))


def draw_shot(scenes: Scenes, channels: int, extent: int, rng: np.random.Generator) -> Shot:
    noise, side = _noise(rng), SIZE + extent - 1
    # An error in the PSF matters only where the noise does not hide it.
    doubt = 0.15 if noise < 0.001 else 0.6 if noise < 0.007 else 0.2 if noise < 0.015 else 0.06
    true, psf = true_and_given(extent, doubt, rng)
    camera = Camera.draw(noise, plain=rng.random() < (0.87 if true is psf else 0.5), rng=rng)
    if extent <= 5 and rng.random() < 0.25:
        true = psf = np.pad(np.ones((1, 1), np.float32), extent // 2)
        camera = replace(camera, noise=noise * (rng.random() < 0.5))
    if rng.random() < 0.035:
        scene = tinted(stripes(side, rng), channels, rng)
        if rng.random() < 0.6:
            true = psf = motion_psf(rng.uniform(0.7, 1) * extent, 0.0, extent).numpy()
        if rng.random() < 0.5:
            scene, true, psf = scene.swapaxes(1, 2), true.T, psf.T
    else:
        scene = scenes.crop(side, channels, rng)
        if rng.random() < (0.06 if extent < 25 else 0.2):
            scene, camera = _brightened(scene, rng), replace(camera, clips=True)

    exposed = camera.expose(scene, partial(_blur, true))
    assumed = exposed if true is psf and camera.gamma == 1 else camera.tones(_blur(psf, scene))
    observed = camera.record(exposed, rng)
    scene = scene[:, extent // 2 :, extent // 2 :][:, :SIZE, :SIZE].copy()
    kernel = torch.from_numpy(psf.copy())[None, None]
    grey = torch.from_numpy(observed.mean(axis=0))[None, None]
    features, *figures = standard_features(grey, kernel, grey)
    offset, scale = map(float, figures)

    limits = (0, 1) if camera.clips else (None, np.inf)
    seen, sharp = exposed.clip(*limits), camera.tones(scene).clip(*limits).mean(axis=0)
    # The data term makes up for most of the light that was clipped, but not for all.
    misfit = assumed.clip(*limits) - seen + 0.05 * (exposed - 1).clip(0, 1)
    gradient = np.hypot(np.diff(sharp, axis=0)[:, 1:], np.diff(sharp, axis=1)[1:])
    errors = (
        (observed - seen).mean(axis=0),
        misfit.mean(axis=0),
        gradient,
        seen.mean(axis=0) - sharp,
    )
    noise, misfit, rms, change = (np.sqrt(np.mean(each**2)) for each in errors)
    estimates = np.array([noise, misfit, gradient.mean(), rms, change]) / scale + (
        1e-4,
        2e-3,
        1e-3,
        1e-3,
        1e-2,
    )
    goal = torch.tensor(np.log(estimates), dtype=torch.float32)
    return Shot(
        scene, observed, true, psf, camera, offset, scale, features, psf_features(kernel), goal
    )


def draw_shots(scenes: Scenes, count: int, rng: np.random.Generator) -> list[Shot]:
    """One in six is in colour. Pictures that come out blank are left out."""
    shots = (draw_shot(scenes, 1 if n % 6 else 3, psf_size(rng), rng) for n in range(count))
    return [shot for shot in shots if np.ptp(shot.observed) > 0.02]


def with_rare_ones_repeated(shots: list[Shot]) -> list[Shot]:
    """Where a real blur has changed next to nothing, a prior must learn to hold back."""
    rare = [s for s in shots if s.estimates[4] < s.estimates[3] - 2.5 and s.psf_features[0] < -1]
    return shots + 4 * rare
