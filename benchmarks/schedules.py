"""Short schedules for the paper's examples, learned on other pictures and generated PSFs."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from benchmarks.progress import shown
from pnpd_torch import PNPD, Solver, blur
from pnpd_torch.learning.pictures import bundled_pictures, dead_leaves
from pnpd_torch.learning.random_psfs import random_psf

Draw = Callable[[np.random.Generator], Tensor]
_SIDE, _BATCH = 96, 8


def gaussian(rng: np.random.Generator) -> Tensor:
    """σ from 1.8 to 2.2, up to half a pixel off centre."""
    offsets = np.arange(-9, 10) - rng.uniform(-0.5, 0.5, (2, 1))
    psf = np.outer(*np.exp(-((offsets / rng.uniform(1.8, 2.2)) ** 2) / 2))
    return torch.from_numpy(psf / psf.sum()).float()


def shake(rng: np.random.Generator) -> Tensor:
    return random_psf("shake", 2 * int(rng.integers(9, 14)) + 1, rng)


def _patch(scenes: list[np.ndarray], rng: np.random.Generator) -> Tensor:
    scene = scenes[rng.integers(len(scenes))]
    top, left = (rng.integers(size - _SIDE) for size in scene.shape)
    return torch.tensor(scene[None, top : top + _SIDE, left : left + _SIDE])


def learn(iterations: int, inner: int, draw: Draw, noise: float, steps: int) -> Solver:
    """PNPD with all five parameters trained. `noise` is a standard deviation."""
    rng, generator = np.random.default_rng(0), torch.Generator().manual_seed(0)
    # The paper's pictures are every second pixel of larger ones.
    scenes = [p[::2, ::2] for p in bundled_pictures("train") if min(p.shape) > 2 * _SIDE]
    scenes += [dead_leaves(128, rng) for _ in scenes]
    names = ["lam", "nu", "alpha", "beta", "gamma"]
    # A step can grow to twice its start, and a short schedule wants far more than the safe ones.
    bold = {"alpha": 1.3, "beta": 0.3, "gamma": 0.3}
    solver = PNPD(iterations, 0.02, noise, inner_iterations=inner, learnable=names, **bold)
    optimizer = torch.optim.Adam(solver.parameters(), lr=0.1)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in shown(range(steps), f"learning {iterations} iterations, step"):
        sharp = torch.stack([_patch(scenes, rng) for _ in range(_BATCH)])
        psfs = [draw(rng) for _ in sharp]
        observed = blur(sharp, psfs) + noise * torch.randn(sharp.shape, generator=generator)
        optimizer.zero_grad()
        (solver(observed, psfs) - sharp).square().mean().log().backward()
        optimizer.step()
        decay.step()
    return solver.freeze()
