"""Small periodic problems cut from the shots, with fresh noise: the deep prior's batches.

With a periodic blur every pixel of a patch counts, however large the PSF.
"""

from functools import partial

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from training.examples import Examples, standardised
from training.shots import SIZE, Shot


def _wrapped(psf: np.ndarray, size: int) -> np.ndarray:
    """The PSF on a periodic size² grid, with its centre at size // 2."""
    places = (np.arange(len(psf)) - len(psf) // 2 + size // 2) % size
    folding = np.eye(size, dtype=np.float32)[places]
    return folding.T @ psf @ folding


def _blur(psf: np.ndarray, scene: np.ndarray) -> np.ndarray:
    return fft.irfft2(fft.rfft2(scene) * fft.rfft2(fft.ifftshift(psf)))


def _more_colourful(scene: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Signs, screens and stains have colour edges that few photographs have."""
    kind, grey = rng.random(), scene.mean(axis=0)
    if kind < 0.1:
        return np.stack([scene[0], scene[1].T, scene[2, ::-1]])
    if kind < 0.4:
        saturated = grey + np.float32(rng.uniform(1.3, 3)) * (scene[rng.permutation(3)] - grey)
        return saturated.clip(0, scene.max())
    return scene


def _patch(shot: Shot, size: int, rng: np.random.Generator) -> list[np.ndarray]:
    top, left = rng.integers(SIZE - size + 1, size=2)
    turns, mirrored = int(rng.integers(4)), rng.random() < 0.5
    parts = shot.scene[:, top : top + size, left : left + size], shot.true_psf, shot.psf
    scene, true, psf = (
        np.rot90(p.swapaxes(-1, -2) if mirrored else p, turns, (-2, -1)) for p in parts
    )
    scene, camera = scene if len(scene) == 1 else _more_colourful(scene, rng), shot.camera
    observed = camera.record(camera.expose(scene, partial(_blur, _wrapped(true, size))), rng)
    return [*standardised(shot, observed, scene), _wrapped(psf, size)[None]]


class Patches:
    """The shots of a batch have the same channels, a PSF of a like size, and lights or none."""

    def __init__(self, shots: list[Shot], conditions: Tensor) -> None:
        self.shots, self.conditions = shots, conditions
        self.kinds = np.array([(len(s.scene), len(s.psf) > 37, s.has_lights) for s in shots])
        self.alike = {
            tuple(kind): np.flatnonzero((self.kinds == kind).all(axis=1))
            for kind in np.unique(self.kinds, axis=0)
        }

    def draw(self, size: int, pixels: int, rng: np.random.Generator) -> Examples:
        """About `pixels` in patches of at least size²."""
        kind = _, wide, lights = tuple(self.kinds[rng.integers(len(self.kinds))])
        size = max(size, 112) if wide else size
        chosen = rng.choice(self.alike[kind], max(round(pixels / size**2), 1))
        rows = [_patch(self.shots[n], size, rng) for n in chosen]
        return Examples.of(rows, self.conditions[chosen], bool(lights), "periodic", torch.ones(1))
