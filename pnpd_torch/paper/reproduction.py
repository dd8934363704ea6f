"""From the examples to the contents of every file of a reproduction."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence

from matplotlib.figure import Figure

from pnpd_torch.paper import figures
from pnpd_torch.paper.curves import Curve, Point, record_all, score
from pnpd_torch.paper.examples import Example
from pnpd_torch.paper.experiments import PRINTED_STEP_TIMES, Run, choose, report_name
from pnpd_torch.paper.report import write_report
from pnpd_torch.paper.step_times import StepTime, measure_step_times


def reproduce(
    experiment: str | None, examples: Mapping[int, Example], source: str, seed: int
) -> dict[str, bytes]:
    """The files of one experiment, or of all, by name. `source` and `seed` go into the report."""
    curves = record_all(choose(experiment), examples)
    times: list[StepTime] = []
    files = {}
    for exhibit, runs in curves.items():
        example = examples[exhibit.example]
        match exhibit.experiment:
            case "problems":
                figure, numbers = figures.draw_problem(example), _problem_csv(example)
            case "step-times":
                times = measure_step_times(example)
                figure, numbers = figures.draw_step_times(times), _step_times_csv(times)
            case "reconstructions":
                figure, numbers = figures.draw_reconstructions(runs), _curves_csv(runs)
            case _:
                figure, numbers = figures.draw_curves(runs, exhibit.metrics), _curves_csv(runs)
        figure.suptitle(exhibit.title)
        files[f"{exhibit.stem}.png"], files[f"{exhibit.stem}.csv"] = _png(figure), numbers
    files[report_name(experiment)] = write_report(curves, times, source, seed).encode()
    return files


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


def _csv(header: Sequence[str], rows: Iterable[Sequence[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *rows])
    return text.getvalue().encode()


def _problem_csv(example: Example) -> bytes:
    row = *example.sharp.shape, example.noise, *score(example.observed, example.sharp)
    return _csv(("height", "width", "noise", "rre", "ssim"), [row])


def _curves_csv(curves: Mapping[Run, Curve]) -> bytes:
    rows = ((*run, *point) for run, curve in curves.items() for point in curve.points)
    return _csv((*Run._fields, *Point._fields), rows)


def _step_times_csv(times: Sequence[StepTime]) -> bytes:
    ours = "inner", "pnpd_seconds", "npdit_seconds", "gap_seconds", "ratio"
    printed = "paper_pnpd_seconds", "paper_npdit_seconds", "paper_ratio"
    rows = ((*time, time.gap, time.ratio, *PRINTED_STEP_TIMES[time.inner]) for time in times)
    return _csv((*ours, *printed), rows)
