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

_PSF_CROP = 20
# Curves often coincide, and dashes let the one below show through.
_LINES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))


def _canvas(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), dpi=110, layout="constrained")


def _show(axes: Axes, image: Tensor, title: str, white: float = 1.0) -> None:
    axes.imshow(image.numpy(), cmap="gray", vmin=0, vmax=white, interpolation="nearest")
    axes.set_title(title, fontsize="medium")
    axes.set_axis_off()


def _scores(rre: float, ssim: float) -> str:
    return f"RRE {rre:.4f}, SSIM {ssim:.3f}"


def draw_problem(example: Example) -> Figure:
    figure = _canvas(11, 4.3)
    left, middle, right = figure.subplots(1, 3)
    top, side = (max(size // 2 - _PSF_CROP // 2, 0) for size in example.psf.shape)
    centre = example.psf[top : top + _PSF_CROP, side : side + _PSF_CROP]
    scores = _scores(*score(example.observed, example.sharp))
    _show(left, example.sharp, "sharp")
    _show(middle, centre, "PSF, central {}×{}".format(*centre.shape), float(centre.max()))
    _show(right, example.observed, f"observed, {100 * example.noise:g}% noise\n{scores}")
    return figure


def draw_reconstructions(curves: Mapping[Run, Curve]) -> Figure:
    figure = _canvas(11, 4.3)
    for axes, (run, curve) in zip(figure.subplots(1, len(curves)), curves.items(), strict=True):
        last = curve.points[-1]
        _show(axes, curve.image, f"{run.label}\n{_scores(last.rre, last.ssim)}")
    return figure


def draw_curves(curves: Mapping[Run, Curve], metrics: Sequence[str]) -> Figure:
    """A row for each metric: by iteration on the left, by time on the right."""
    figure = _canvas(11, 1.2 + 3.2 * len(metrics))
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
    figure.legend(handles=list(grid[0, 0].lines), loc="outside lower center", ncols=2)
    return figure


def draw_step_times(times: Sequence[StepTime]) -> Figure:
    figure = _canvas(11, 4.3)
    left, right = figure.subplots(1, 2, width_ratios=(2, 1))
    header = [name.replace(": ", ":\n").replace("inner ", "inner\n") for name in HEADER]
    table = left.table(table_rows(times), colLabels=header, cellLoc="center", bbox=(0, 0, 1, 1))  # type: ignore[arg-type]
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
