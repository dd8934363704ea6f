"""What training gains: a learned schedule against the best fixed settings, on Set12.

`pnpd train` runs training/tv_periodic.yaml in a process of its own, which is timed from start to
end. It sees neither Set12 nor the Levin kernels. Each of the 12 images is then blurred periodically
by each of the 8 kernels and gets noise of σ = 0.01; a figure is the mean PSNR of the 96 results.

The fixed solvers are PNPD with as many inner iterations. Their ν and λ are chosen on these very
images, which favours them: on a grid in steps of √2 in ν and in λν, the search climbs until none of
the eight neighbours is better.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from benchmarks.search import climb
from benchmarks.timing import table
from pnpd_torch import PNPD, DivergenceError, Solver, blur, load_model, stack_psfs

CONFIG = Path(__file__).resolve().parents[1] / "training" / "tv_periodic.yaml"
NOISE = 0.01
TOY_TRAINING = ["--trainer.max_epochs=1", "--data.samples=8", "--data.validation_samples=2"]

Case = tuple[Tensor, Tensor, Tensor]


def train(quick: bool) -> tuple[Solver, float]:
    with tempfile.TemporaryDirectory() as folder:
        model = Path(folder) / "model.safetensors"
        command = [sys.executable, "-m", "pnpd_torch", "train", "--config", CONFIG, "-o", model]
        began = time.perf_counter()
        run = subprocess.run(command + TOY_TRAINING * quick, capture_output=True, text=True)
        seconds = time.perf_counter() - began
        if run.returncode != 0:
            raise RuntimeError(f"the training failed:\n{run.stderr}")
        return load_model(model), seconds


def make_cases(data: Path, quick: bool) -> list[Case]:
    """For each image: its eight observations, their PSFs, and itself."""
    with np.load(data / "levin_kernels.npz") as kernels:
        psfs = stack_psfs([torch.from_numpy(k / k.sum()).float() for k in kernels.values()])
    files = sorted((data / "set12").glob("*.png"))
    images = [torch.from_numpy(np.array(Image.open(f).convert("L"))) / 255 for f in files]
    if quick:
        images, psfs = [images[0][:48, :48]], psfs[:1]
    generator, cases = torch.Generator().manual_seed(0), []
    for sharp in images:
        blurred = blur(sharp.expand(len(psfs), 1, -1, -1), psfs)
        cases.append(
            (blurred + NOISE * torch.randn(blurred.shape, generator=generator), psfs, sharp)
        )
    return cases


def mean_psnr(solver: Solver, cases: list[Case]) -> float:
    errors = [
        (solver(observed, psf) - sharp).square().mean()
        for observations, psfs, sharp in cases
        for observed, psf in zip(observations, psfs[:, 0], strict=True)
    ]
    return float(-10 * torch.stack(errors).log10().mean())


def best_fixed(iterations: int, inner: int, cases: list[Case]) -> tuple[float, str]:
    def setting(point: tuple[int, int]) -> tuple[float, float]:
        nu, weight = 0.02 * 2 ** (point[0] / 2), 7e-4 * 2 ** (point[1] / 2)
        return weight / nu, nu

    def quality(point: tuple[int, int]) -> float:
        try:
            return mean_psnr(PNPD(iterations, *setting(point), inner_iterations=inner), cases)
        except DivergenceError:
            return -np.inf

    start = (0 if iterations < 20 else 5, 0)  # a long run does best with a larger ν
    best, score = climb(quality, start)
    return score, "λ = {:.2g}, ν = {:.2g}".format(*setting(best))


def measure(data: Path | None, quick: bool) -> str:
    if data is None:
        return "Skipped: this needs a data folder with set12/ and levin_kernels.npz."
    model, seconds = train(quick)
    cases, count = make_cases(data, quick), model.iterations
    learned = mean_psnr(model, cases)
    rows = [[f"{count} learned", "", f"{learned:.2f}", "", ""]]
    for iterations in (count, 60):
        fixed, setting = best_fixed(iterations, model.inner_iterations, cases)
        rows.append([f"{iterations} fixed", setting, f"{fixed:.2f}", f"{learned - fixed:+.2f}"])
    header = ["Iterations", "Best of the grid", "PSNR (dB)", "Gain of the learned (dB)"]
    return f"{table(header, rows)}\n\nTraining took {seconds:.0f} s."
