"""Running the declared methods, and recording their error at each iteration."""

import contextlib
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from skimage.metrics import structural_similarity
from torch import Tensor
from tqdm import tqdm

from pnpd_torch.paper.examples import Example
from pnpd_torch.paper.experiments import Exhibit, Run
from pnpd_torch.schedules import (
    BootstrapSchedule,
    DecreasingSchedule,
    IncreasingSchedule,
    ScaledLam,
)
from pnpd_torch.solvers.driver import DivergenceError
from pnpd_torch.solvers.nested import NPD, NPDIT, PNPD
from pnpd_torch.solvers.solver import Solver
from pnpd_torch.solvers.values import Spec
from pnpd_torch.solvers.watching import State


class Point(NamedTuple):
    """A run after `iteration` iterations, which took `seconds`."""

    iteration: int
    seconds: float
    rre: float
    ssim: float


class Curve(NamedTuple):
    """A run from iteration 0 on, and its last iterate."""

    points: list[Point]
    image: Tensor


def build_solver(run: Run, iterations: int) -> Solver:
    if run.method == "NPD":
        return NPD(iterations, run.lam, inner_iterations=run.inner)
    scheduled = run.schedule is not None
    return (NPDIT if run.method == "NPDIT" else PNPD)(
        iterations,
        ScaledLam(run.lam) if scheduled else run.lam,
        _nu(run),
        preconditioner="blended" if scheduled else "shifted",
        inner_iterations=run.inner,
        extrapolate=run.method != "PNPD_NE",
    )


def _nu(run: Run) -> Spec:
    match run.schedule:
        case "decreasing":
            return DecreasingSchedule(run.nu)
        case "increasing":
            return IncreasingSchedule(run.nu)
        case "bootstrap":
            return BootstrapSchedule(run.nu, run.bootstrap_iterations)
    return run.nu


def score(image: Tensor, sharp: Tensor) -> tuple[float, float]:
    """RRE and SSIM."""
    ssim = structural_similarity(image.numpy(), sharp.numpy(), data_range=1)
    return float((image - sharp).norm() / sharp.norm()), float(ssim)


def _point(state: State, sharp: Tensor) -> Point:
    return Point(state.iteration, state.elapsed, *score(state.image, sharp))


@contextlib.contextmanager
def _allowing_divergence() -> Iterator[None]:
    """Some figures are about unstable runs. A solver objects only after its last iteration."""
    with warnings.catch_warnings(), contextlib.suppress(DivergenceError), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "the run is diverging", RuntimeWarning)
        yield


def record(example: Example, run: Run, lengths: Collection[int]) -> dict[int, Curve]:
    """The curve up to each of `lengths`, from one run."""
    points: list[Point] = []
    curves: dict[int, Curve] = {}

    def watch(state: State) -> None:
        points.append(_point(state, example.sharp))
        if state.iteration in lengths:
            curves[state.iteration] = Curve(points.copy(), state.image)

    # Loading the kernels and planning the FFTs must not count as time of the first iterations.
    with _allowing_divergence():
        build_solver(run, 2).run(example.observed, example.psf)
    with _allowing_divergence():
        build_solver(run, max(lengths)).run(example.observed, example.psf, callback=watch)
    return curves


def record_all(
    exhibits: Sequence[Exhibit], examples: Mapping[int, Example]
) -> dict[Exhibit, dict[Run, Curve]]:
    """The curves of each exhibit. A run that several share is made once, as long as the longest."""
    lengths: dict[tuple[int, Run], set[int]] = {}
    for exhibit in exhibits:
        for run in exhibit.runs:
            lengths.setdefault((exhibit.example, run), set()).add(exhibit.iterations)
    curves = {
        (example, run): record(examples[example], run, lengths[example, run])
        for example, run in tqdm(lengths, desc="runs", unit="run", leave=False, disable=None)
    }
    return {
        exhibit: {run: curves[exhibit.example, run][exhibit.iterations] for run in exhibit.runs}
        for exhibit in exhibits
    }
