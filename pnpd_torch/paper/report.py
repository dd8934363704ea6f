"""The page that sets the paper's printed numbers beside the measured ones."""

from collections.abc import Iterable, Mapping, Sequence

import torch

from pnpd_torch.paper.curves import Curve
from pnpd_torch.paper.experiments import PRINTED, Exhibit, Run
from pnpd_torch.paper.step_times import HEADER, StepTime, findings, table_rows

_AGREEMENT = 0.002

Curves = Mapping[Exhibit, Mapping[Run, Curve]]


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    rule = "|" + "---|" * len(header)
    first, *rest = (f"| {' | '.join(map(str, row))} |" for row in (header, *rows))
    return "\n".join([first, rule, *rest])


def _printed_numbers(curves: Curves) -> list[str]:
    figures = {exhibit.number: runs for exhibit, runs in curves.items() if runs}
    ssim_rows, time_rows = [], []
    for printed in PRINTED:
        if printed.figure not in figures:
            continue
        ours = figures[printed.figure][printed.run].points[printed.iteration]
        where = printed.figure, printed.run.label, printed.iteration
        gap = ours.ssim - printed.ssim
        agrees = "yes" if abs(gap) <= _AGREEMENT else "no"
        ssim_rows.append((*where, printed.ssim, f"{ours.ssim:.4f}", f"{gap:+.4f}", agrees))
        if printed.seconds is not None:
            time_rows.append((*where, printed.seconds, f"{ours.seconds:.4f}"))
    if not ssim_rows:
        return []
    common = "figure", "run", "iteration"
    header = *common, "paper's SSIM", "ours", "difference", f"within {_AGREEMENT}"
    blocks = ["## The printed numbers", _table(header, ssim_rows)]
    if time_rows:
        blocks += [
            "The paper's times are from its authors' machine and their NumPy program.",
            _table((*common, "paper's seconds", "ours"), time_rows),
        ]
    return blocks


def _step_times(times: Sequence[StepTime]) -> list[str]:
    return [
        "Both methods run in the same loop, with the same compiled dual step and the same real "
        "FFTs. A step of PNPD takes one FFT pair, and one of NPDIT takes one more for each inner "
        "iteration. With no FFT between them, PNPD's inner iterations also run in a single call of "
        "the kernel. The paper's times are from another machine, so compare the ratios.",
        _table(HEADER, table_rows(times)),
        findings(times),
    ]


def _final_values(runs: Mapping[Run, Curve]) -> str:
    ends = ((run.label, curve.points[-1]) for run, curve in runs.items())
    return _table(
        ("run", "iterations", "RRE", "SSIM", "seconds"),
        (
            (label, end.iteration, f"{end.rre:.4f}", f"{end.ssim:.4f}", f"{end.seconds:.3f}")
            for label, end in ends
        ),
    )


def write_report(curves: Curves, times: Sequence[StepTime], source: str, seed: int) -> str:
    """Markdown, to lie beside the pictures. `source` says which data were used."""
    blocks = [
        "# Reproduction of the paper's numerical results",
        "Aleotti, Donatelli, Krause and Scarlato, *A Preconditioned Version of a Nested "
        "Primal-Dual Algorithm for Image Deblurring*, section 6.",
        f"**{source}**",
        f"Noise seed {seed}; float64 on the CPU; torch {torch.__version__}; threads: "
        f"{torch.get_num_threads()}. Times leave out the set-up and the metrics. "
        "k is the number of inner iterations.",
        *_printed_numbers(curves),
    ]
    for exhibit, runs in curves.items():
        name, stem = f"{exhibit.kind} {exhibit.number}", exhibit.stem
        blocks += [f"## {exhibit.title}", f"![{name}]({stem}.png)"]
        if exhibit.experiment == "step-times":
            blocks += _step_times(times)
        elif runs:
            blocks.append(_final_values(runs))
        blocks.append(f"Numbers: [{stem}.csv]({stem}.csv)")
    return "\n\n".join(blocks) + "\n"
