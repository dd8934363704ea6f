"""Table 1: the time of one step of PNPD and of NPDIT, by the number of inner iterations."""

import statistics
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from pnpd_torch.paper.curves import build_solver
from pnpd_torch.paper.examples import Example
from pnpd_torch.paper.experiments import PRINTED_STEP_TIMES, Run

HEADER = (
    "inner iterations",
    "PNPD, ms",
    "NPDIT, ms",
    "Δ, ms",
    "NPDIT/PNPD",
    "paper: PNPD, ms",
    "paper: NPDIT, ms",
    "paper: NPDIT/PNPD",
)


class StepTime(NamedTuple):
    """The seconds of one outer iteration with `inner` inner ones."""

    inner: int
    pnpd: float
    npdit: float

    @property
    def gap(self) -> float:
        return self.npdit - self.pnpd

    @property
    def ratio(self) -> float:
        return self.npdit / self.pnpd


def measure_step_times(example: Example, steps: int = 10, repeats: int = 5) -> list[StepTime]:
    """The mean over `steps` steps, set-up left out, and of that the median over `repeats` runs.

    All the runs take turns, after a round to warm up, so a busy spell slows them alike.
    """
    pairs = {k: (Run("PNPD", k, 2e-3, 0.1), Run("NPDIT", k, 2e-4, 0.1)) for k in PRINTED_STEP_TIMES}
    seconds: dict[Run, list[float]] = {run: [] for pair in pairs.values() for run in pair}
    for _ in range(1 + repeats):
        for run, spans in seconds.items():
            spans.append(build_solver(run, steps).run(example.observed, example.psf).elapsed)
    return [
        StepTime(inner, *(statistics.median(seconds[run][1:]) / steps for run in pair))
        for inner, pair in pairs.items()
    ]


def table_rows(times: Sequence[StepTime]) -> list[list[str]]:
    """The cells under `HEADER`."""
    rows = []
    for time in times:
        pnpd, npdit, ratio = PRINTED_STEP_TIMES[time.inner]
        ours = [f"{1e3 * seconds:.3f}" for seconds in (time.pnpd, time.npdit, time.gap)]
        printed = [f"{1e3 * pnpd:.1f}", f"{1e3 * npdit:.1f}", f"{ratio:.3f}"]
        rows.append([str(time.inner), *ours, f"{time.ratio:.3f}", *printed])
    return rows


def findings(times: Sequence[StepTime]) -> str:
    """The paper's four claims about its table, each judged by `times`, as a Markdown list."""
    by_inner = {time.inner: time for time in times}
    first, last, eight = times[0], times[-1], by_inner[8]
    slower = [time.inner for time in times if time.gap <= 0]
    ratios = [time.ratio for time in times]
    span = f"from k = {first.inner} to {last.inner}"
    lines = [
        f"A step of PNPD is faster than one of NPDIT: {_except(slower, len(times))}. "
        f"NPDIT takes {min(ratios):.2f} to {max(ratios):.2f} times as long.",
        f"The difference Δ grows with k: {_growth(times, [time.gap for time in times])}. "
        f"It goes from {1e3 * first.gap:.2f} to {1e3 * last.gap:.2f} ms, {span}.",
        f"The ratio grows with k: {_growth(times, ratios)}. "
        f"It goes from {first.ratio:.2f} to {last.ratio:.2f}, {span}.",
        "PNPD with k = 8 is faster than NPDIT with k = 1: "
        f"{'**holds**' if eight.pnpd < by_inner[1].npdit else '**does not hold**'}. "
        f"They take {1e3 * eight.pnpd:.2f} and {1e3 * by_inner[1].npdit:.2f} ms.",
    ]
    claims = "\n".join(f"- {line}" for line in lines)
    return f"The paper's claims against these times, with k inner iterations:\n\n{claims}"


def _except(exceptions: Sequence[int], cases: int) -> str:
    if not exceptions:
        return "**holds**"
    if len(exceptions) == cases:
        return "**does not hold**"
    return f"**holds in part**, not at k = {', '.join(map(str, exceptions))}"


def _growth(times: Sequence[StepTime], values: Sequence[float]) -> str:
    if values[-1] <= values[0]:
        return "**does not hold**"
    steps = zip(times[1:], pairwise(values), strict=True)
    return _except([time.inner for time, (old, new) in steps if new <= old], len(times) - 1)
