"""The paper's table of time per step, for 1 to 64 inner iterations.

PNPD and NPDIT run on example 1 (256², float64, ν = 0.1) through the code of `pnpd reproduce`.
Each time is the mean of 10 steps without the set-up, and of that the median of 9 runs, taken in
turns. Both methods use the compiled dual step and real FFTs. The yardstick is the paper's ratio;
its milliseconds are from its authors' machine and their NumPy program.
"""

from pathlib import Path

from benchmarks.timing import table
from pnpd_torch.paper.examples import build_examples
from pnpd_torch.paper.step_times import HEADER, findings, measure_step_times, table_rows


def measure(data: Path | None, quick: bool) -> str:
    size, steps, repeats = (32, 2, 1) if quick else (256, 10, 9)
    times = measure_step_times(build_examples(data, size=size)[1], steps, repeats)
    return f"{table(HEADER, table_rows(times))}\n\n{findings(times)}"
