"""PNPD with a cheap S⁻¹ beside NPD and deepinv's Chambolle–Pock; and views restored together.

The goal is 0.3 dB below the best PSNR that NPD reaches at any λ and iteration. Each method's
settings were tuned on the problem itself, in steps of √2, for the fewest iterations to that goal.
A time is the median of whole calls on the same deepinv physics, taken in turns, with the norms
already known, as they are from the second call on.
"""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import deepinv
import numpy as np
import torch
from skimage import data as examples
from skimage import transform
from torch import Tensor

from benchmarks.pictures import photograph, psnr
from benchmarks.progress import shown
from benchmarks.rivals import pdcp_model
from benchmarks.timing import medians, table
from pnpd_torch import NPD, PNPD, deblur, gaussian_psf, motion_psf
from pnpd_torch.learning import DeepinvSolver

SLACK, NOISE = 0.3, 0.01
Watch = Callable[[Tensor | None], None]
Method = Callable[[int, Watch | None], Callable[[Tensor, Any], Tensor]]
"""From a number of iterations, and a function that is to see each iterate, to a model."""


class Entry(NamedTuple):
    name: str
    method: Method
    longest: int


class Problem(NamedTuple):
    name: str
    truth: Tensor
    physics: Any
    repeats: int
    best: Entry
    """NPD at the λ of its best score, which sets the goal."""
    entries: list[Entry]


def ours(kind: type[NPD] | type[PNPD], *settings: float) -> Method:
    def method(iterations: int, watch: Watch | None) -> DeepinvSolver:
        class Watched(kind):
            def forward(self, *problem: Any, **options: Any) -> Tensor:
                return self.run(*problem, callback=lambda s: watch(s.image), **options).image

        return DeepinvSolver((kind if watch is None else Watched)(iterations, *settings))

    return method


def pdcp(lam: float, step: float) -> Method:
    """Chambolle–Pock with the prox of the data term: in closed form, or by conjugate gradients."""

    def start(y: Tensor, physics: Any) -> dict[str, Any]:
        back = physics.A_adjoint(y)
        x = back * back.square().sum() / physics.A(back).square().sum()
        return {"est": (x, x, x.new_zeros(*x.shape, 2))}

    def method(iterations: int, watch: Watch | None) -> Any:
        model = pdcp_model(iterations, lam, step, start)
        if watch is not None:
            watch(None)
            model.fixed_point.iterator.register_forward_hook(lambda *call: watch(call[2]["est"][0]))
        return model

    return method


def _resized(picture: np.ndarray, side: int) -> Tensor:
    return torch.tensor(transform.resize(picture, (side, side))).float()[None, None]


def super_resolution(side: int) -> Problem:
    physics = deepinv.physics.Downsampling((1, side, side), gaussian_psf(1.6)[None, None], 2)
    entries = [
        Entry("NPD", ours(NPD, 2.4e-4), 100),
        Entry("PNPD", ours(PNPD, 2.3e-2, 3e-3), 20),
        Entry("deepinv's PDCP", pdcp(1.7e-4, 125), 20),
    ]
    best = Entry("NPD", ours(NPD, 1.7e-4), 200)
    return Problem(f"×2, to {side}²", _resized(examples.camera(), side), physics, 15, best, entries)


def tomography(side: int, angles: int) -> Problem:
    physics = deepinv.physics.Tomography(angles, side, normalize=True)
    entries = [
        Entry("NPD", ours(NPD, 8e-5), 110),
        Entry("PNPD", ours(PNPD, 4.8e-3, 1e-3), 20),
        Entry("deepinv's PDCP", pdcp(8e-5, 100), 20),
    ]
    best = Entry("NPD", ours(NPD, 8e-5), 130)
    phantom = _resized(examples.shepp_logan_phantom(), side)
    return Problem(f"Tomography, {side}², {angles} angles", phantom, physics, 1, best, entries)


def measured(problem: Problem) -> Tensor:
    """With white noise of `NOISE` times the measurements' root mean square."""
    y = problem.physics.A(problem.truth)
    grain = torch.randn(y.shape, generator=torch.Generator().manual_seed(0))
    return y + NOISE * y.square().mean().sqrt() * grain


def curve(problem: Problem, y: Tensor, method: Method, iterations: int) -> np.ndarray:
    """The PSNR from iteration 0 on."""
    scores: list[float] = []

    def watch(image: Tensor | None) -> None:
        error = 1.0 if image is None else float((image - problem.truth).square().mean())
        scores.append(-10 * np.log10(error))

    method(iterations, watch)(y, problem.physics)
    return np.array(scores)


def _race(problem: Problem, quick: bool) -> list[list[object]]:
    y, entries = measured(problem), problem.entries
    best, *curves = (
        curve(problem, y, each.method, 2 if quick else each.longest)
        for each in (problem.best, *entries)
    )
    goal = best.max() - SLACK
    counts = [max(int(np.argmax(each >= min(goal, each.max()))), 1) for each in curves]
    runs = {
        entry.name: partial(entry.method(count, None), y, problem.physics)
        for entry, count in zip(entries, counts, strict=True)
    }
    seconds = medians(runs, 1 if quick else problem.repeats)
    return [
        [
            f"{problem.name}; goal {goal:.2f} dB" * (entry is entries[0]),
            entry.name,
            count,
            f"{scores[count]:.2f}",
            f"{1e3 * seconds[entry.name]:.3g}",
            f"{seconds[entry.name] / seconds['NPD']:.3f}",
        ]
        for entry, count, scores in zip(entries, counts, curves, strict=True)
    ]


def _views(side: int) -> list[list[object]]:
    """Three views of scikit-image's pictures with 1% noise, through `deblur` with its defaults."""
    kinds = {
        "motion of 15 pixels, 60° apart": [motion_psf(15.0, a, 25) for a in (0.0, 60.0, 120.0)],
        "Gaussians of σ = (3, 1), (1, 3), 2": [gaussian_psf(s, 25) for s in ((3, 1), (1, 3), 2)],
        "the same Gaussian of σ = 2": [gaussian_psf(2, 25)] * 3,
    }
    scenes = [examples.camera(), examples.astronaut()[..., 1], examples.coffee()[:, 100:500, 1]]
    rows, rng = [], np.random.default_rng(0)
    for name, psfs in kinds.items():
        scores = []
        for scene in shown(scenes[: 1 if side < 100 else None], "three views, scene"):
            small = _resized(scene, side)[0, 0].numpy()
            truths, views = zip(*(photograph(small, psf, 0.01, rng) for psf in psfs), strict=True)
            apart = np.mean([deblur(*pair) for pair in zip(views, psfs, strict=True)], axis=0)
            together = deblur(np.stack(views), psfs, view_axis=0)
            scores.append([psnr(each, truths[0]) for each in (apart, together)])
        apart, together = np.mean(scores, axis=0)
        rows.append([name, f"{apart:.2f}", f"{together:.2f}", f"{together - apart:+.2f}"])
    return rows


@torch.no_grad()
def measure(data: Path | None, quick: bool) -> str:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # deepinv's advice on its defaults
        problems = (
            super_resolution(32 if quick else 256),
            tomography(*(16, 6) if quick else (128, 60)),
        )
        rows = [row for problem in problems for row in _race(problem, quick)]
    race = table(["Problem", "Method", "Iterations", "PSNR, dB", "Time, ms", "Over NPD's"], rows)
    views = table(
        ["Three views", "Mean of three, dB", "Together, dB", "Gain"], _views(56 if quick else 280)
    )
    return f"{race}\n\n{views}"
