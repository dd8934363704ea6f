"""Drawing the exhibits. pyplot is not used, so no window opens and no display is needed."""

from collections.abc import Mapping, Sequence
from itertools import cycle

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from pnpd_torch.paper.curves import Curve, score
from pnpd_torch.paper.examples import Example
from pnpd_torch.paper.experiments import PRINTED_STEP_TIMES, Run
from pnpd_torch.paper.step_times import HEADER, StepTime, table_rows

_WIDTH = 11
_PSF_CROP = 20
# Curves often coincide, and dashes let the one below show through.
_LINES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))


def _canvas(height: float, *, top: float, bottom: float, left: float) -> Figure:
    """A figure with margins in inches. A layout engine would double the time of drawing."""
    figure = Figure(figsize=(_WIDTH, height), dpi=110)
    figure.subplots_adjust(
        left / _WIDTH, bottom / height, 1 - 0.1 / _WIDTH, 1 - top / height, wspace=0.03
    )
    return figure


def _picture_row(count: int) -> tuple[Figure, list[Axes]]:
    figure = _canvas(4.6, top=0.95, bottom=0.1, left=0.1)
    return figure, list(figure.subplots(1, count))


def _show(axes: Axes, image: Tensor, title: str, white: float = 1.0) -> None:
    axes.imshow(image.numpy(), cmap="gray", vmin=0, vmax=white, interpolation="nearest")
    axes.set_title(title, fontsize="medium")
    axes.set_axis_off()


def _scores(rre: float, ssim: float) -> str:
    return f"RRE {rre:.4f}, SSIM {ssim:.3f}"


def draw_problem(example: Example) -> Figure:
    figure, (left, middle, right) = _picture_row(3)
    top, side = (max(size // 2 - _PSF_CROP // 2, 0) for size in example.psf.shape)
    centre = example.psf[top : top + _PSF_CROP, side : side + _PSF_CROP]
    scores = _scores(*score(example.observed, example.sharp))
    _show(left, example.sharp, "sharp")
    _show(middle, centre, "PSF, central {}×{}".format(*centre.shape), float(centre.max()))
    _show(right, example.observed, f"observed, {100 * example.noise:g}% noise\n{scores}")
    return figure


def draw_reconstructions(curves: Mapping[Run, Curve]) -> Figure:
    figure, row = _picture_row(len(curves))
    for axes, (run, curve) in zip(row, curves.items(), strict=True):
        last = curve.points[-1]
        _show(axes, curve.image, f"{run.label}\n{_scores(last.rre, last.ssim)}")
    return figure


def draw_curves(curves: Mapping[Run, Curve], metrics: Sequence[str]) -> Figure:
    """A row for each metric: by iteration on the left, by time on the right."""
    figure = _canvas(1.6 + 3.3 * len(metrics), top=0.5, bottom=1.4, left=0.8)
    grid = figure.subplots(len(metrics), 2, sharey="row", squeeze=False)
    for row, metric in zip(grid, metrics, strict=True):
        row[0].set_ylabel(metric.upper())
        for axes, along in zip(row, ("iteration", "seconds"), strict=True):
            for (run, curve), line in zip(curves.items(), cycle(_LINES)):
                x, y = (
                    [getattr(point, name) for point in curve.points] for name in (along, metric)
                )
                axes.plot(x, y, linestyle=line, label=run.label)
            axes.set_xlabel(along)
            axes.grid(alpha=0.3)
    figure.legend(handles=list(grid[0, 0].lines), loc="lower center", ncols=2)
    return figure


def draw_step_times(times: Sequence[StepTime]) -> Figure:
    figure = _canvas(4.3, top=0.5, bottom=0.55, left=0.1)
    left, right = figure.subplots(1, 2, width_ratios=(8, 3), gridspec_kw={"wspace": 0.13})
    header = [name.replace(": ", ":\n").replace("inner ", "inner\n") for name in HEADER]
    table = left.table(table_rows(times), colLabels=header, cellLoc="center", bbox=(0, 0, 1, 1))
    table.auto_set_font_size(False)
    table.set_fontsize(9)
    left.set_axis_off()
    inner = [time.inner for time in times]
    right.plot(inner, [time.ratio for time in times], "o-", label="measured")
    right.plot(inner, [PRINTED_STEP_TIMES[k][2] for k in inner], "s--", label="paper")
    right.set_xscale("log", base=2)
    right.set_xticks(inner, [str(k) for k in inner])
    right.set(xlabel="inner iterations", ylabel="NPDIT/PNPD", ylim=(0, None))
    right.grid(alpha=0.3)
    right.legend()
    return figure
