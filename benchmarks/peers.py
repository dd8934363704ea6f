"""The race to within 1% of converged TV's RRE, on the paper's three examples in float32.

The goal is 1.01 times the RRE of the plain TV model with the paper's λ, after 500 iterations of
NPDIT. A peer's λ and step are tuned on the example itself, in steps of √2, for the fewest
iterations. Our learned schedules have seen neither its picture nor its PSF; only their length and
their two inner iterations were chosen here. A time is the median of whole calls, taken in turns.
The plot goes to build/.
"""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import torch
from skimage import restoration
from torch import Tensor

from benchmarks import rivals, schedules
from benchmarks.rivals import Restore
from benchmarks.search import climb
from benchmarks.timing import medians, table
from pnpd_torch import NPDIT
from pnpd_torch.paper.curves import build_solver
from pnpd_torch.paper.examples import Example, build_examples
from pnpd_torch.paper.experiments import EXHIBITS

PLOT = Path("build") / "quality-against-time.png"
LEARNED = "PNPD, learned"
INNER, LONGEST_LEARNED = 2, 6
LENGTHS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 100, 150)


class Entry(NamedTuple):
    """A tuned method, for any number of iterations up to `longest`."""

    build: Callable[[int], Restore]
    settings: str
    longest: int = LENGTHS[-1]


class Race:
    def __init__(self, number: int, example: Example, quick: bool) -> None:
        self.number, self.quick = number, quick
        self.sharp, self.observed = example.sharp.float(), example.observed.float()
        self.noise = example.noise * float(self.observed.square().mean().sqrt())
        # The Gaussian comes as large as the picture. Its black margin would slow every rival.
        rim = max(len(example.psf) // 2 - 12, 0)
        self.psf = example.psf[rim : len(example.psf) - rim, rim : len(example.psf) - rim].float()
        comparisons = (e for e in EXHIBITS if (e.experiment, e.example) == ("comparison", number))
        self.runs = next(comparisons).runs
        self.lam, nu = self.runs[1].lam, self.runs[1].nu
        self.goal = 1.01 * self.rre(NPDIT(5 if quick else 500, self.lam, nu, inner_iterations=10))

    def rre(self, restore: Restore) -> float:
        return float((restore(self.observed, self.psf) - self.sharp).norm() / self.sharp.norm())

    def finish(self, build: Callable[[int], Restore], longest: int) -> tuple[int, float]:
        """The fewest iterations that reach the goal, or else the best ones; and their RRE."""
        rre, low = cache(lambda n: self.rre(build(n))), 0
        lengths = [n for n in LENGTHS if n < longest] + [longest]
        for length in lengths:
            if rre(length) <= self.goal:
                return next((n, rre(n)) for n in range(low + 1, length + 1) if rre(n) <= self.goal)
            low = length
        return min(((n, rre(n)) for n in lengths), key=lambda pair: pair[1])

    def tuned(
        self, rival: Callable[[int, float, float], Restore], name: str, start: float
    ) -> Entry:
        def entry(point: tuple[int, ...]) -> Entry:
            lam, value = self.lam * 2 ** (point[0] / 2), start * 2 ** (point[1] / 2)
            return Entry(lambda n: rival(n, lam, value), f"λ = {lam:.2g}, {name} = {value:.2g}")

        def score(point: tuple[int, ...]) -> tuple[float, ...]:
            count, rre = self.finish(entry(point).build, 16)
            return (-count if rre <= self.goal else -torch.inf), -rre

        return entry((0, 0) if self.quick else climb(score, (0, 0))[0])

    def wiener(self) -> Entry:
        def build(point: tuple[int, ...]) -> Restore:
            return _on_arrays(restoration.wiener, 2 ** (point[0] / 2))

        point, _ = climb(lambda point: -self.rre(build(point)), (-16,))
        return Entry(lambda _: build(point), f"balance = {2 ** (point[0] / 2):.2g}", 1)

    def entries(self) -> dict[str, Entry]:
        draw, steps = schedules.shake if self.number == 3 else schedules.gaussian, 600
        learned = cache(
            lambda n: schedules.learn(n, INNER, draw, self.noise, 1 if self.quick else steps)
        )
        entries = {LEARNED: Entry(learned, f"k = {INNER}", LONGEST_LEARNED)}
        for run in reversed(self.runs):
            settings = run.label.split(": ")[1].replace("=", " = ")
            entries[f"{run.method}, the paper's"] = Entry(partial(build_solver, run), settings)
        entries |= {
            "split Bregman": self.tuned(rivals.split_bregman, "penalty", 10 * self.lam),
            "deepinv `PDCP`": self.tuned(rivals.deepinv_pdcp, "step", 0.02 / self.lam),
            "PyProximal `PrimalDual`": self.tuned(
                rivals.pyproximal_primal_dual, "step", 0.02 / self.lam
            ),
            "scikit-image `wiener`": self.wiener(),
            "scikit-image `richardson_lucy`": Entry(_richardson_lucy, "wrapped margin"),
        }
        return {n: e._replace(longest=1) for n, e in entries.items()} if self.quick else entries

    def milliseconds(self, runs: dict, repeats: int) -> dict:
        calls = {name: partial(run, self.observed, self.psf) for name, run in runs.items()}
        return {name: 1e3 * s for name, s in medians(calls, 1 if self.quick else repeats).items()}


def _on_arrays(function: Callable, setting: float, margin: int = 0) -> Restore:
    def restore(observed: Tensor, psf: Tensor) -> Tensor:
        padded = torch.nn.functional.pad(observed[None], [margin] * 4, "circular")[0]
        result = torch.from_numpy(function(padded.numpy(), psf.numpy(), setting))
        return result[margin : margin + observed.shape[0], margin : margin + observed.shape[1]]

    return restore


def _richardson_lucy(iterations: int) -> Restore:
    """It takes the outside as black, so it gets a margin. Its centre is at (size − 1) // 2."""

    def odd(observed: Tensor, psf: Tensor) -> Tensor:
        padded = torch.nn.functional.pad(psf, [0, 1 - len(psf) % 2] * 2)
        return _on_arrays(restoration.richardson_lucy, iterations, 32)(observed, padded)

    return odd


def _standings(race: Race, entries: dict[str, Entry]) -> str:
    ends = {name: race.finish(entry.build, entry.longest) for name, entry in entries.items()}
    times = race.milliseconds({name: entries[name].build(n) for name, (n, _) in ends.items()}, 21)
    rows = [
        [
            name,
            entries[name].settings,
            count,
            f"{rre:.4f}" + " (never there)" * (rre > race.goal),
            f"{times[name]:.3g}",
            f"{times[name] / times[LEARNED]:.1f}",
        ]
        for name, (count, rre) in ends.items()
    ]
    title = f"Example {race.number}, goal {race.goal:.4f}"
    return table([title, "Settings", "Iterations", "RRE", "ms", "Over the learned"], rows)


def _draw(axes, race: Race, entries: dict[str, Entry]) -> None:
    for name, entry in entries.items():
        runs = {n: entry.build(n) for n in LENGTHS if n <= min(entry.longest, 64)}
        times, errors = race.milliseconds(runs, 5).values(), list(map(race.rre, runs.values()))
        style = {"color": "black", "linewidth": 2.2} if name == LEARNED else {"linewidth": 1.2}
        axes.semilogx(times, errors, ".-", label=name.replace("`", ""), **style)
    axes.axhline(race.goal, color="grey", linestyle=":", label="within 1% of converged TV")
    limits = 0.9 * race.goal, (2.2 if race.number == 3 else 1.3) * race.goal
    axes.set(title=f"Example {race.number}", xlabel="ms", ylim=limits)


def measure(data: Path | None, quick: bool) -> str:
    from matplotlib.figure import Figure

    examples = build_examples(data, size=32 if quick else 256)
    figure, tables = Figure(figsize=(12, 4.6), layout="constrained"), []
    panels = figure.subplots(1, 3)
    for number in [3] if quick else examples:
        race = Race(number, examples[number], quick)
        entries = race.entries()
        tables.append(_standings(race, entries))
        _draw(panels[number - 1], race, entries)
    panels[0].set_ylabel("RRE")
    figure.legend(*panels[2].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    PLOT.parent.mkdir(exist_ok=True)
    figure.savefig(PLOT, dpi=100)
    return "\n\n".join(tables)
