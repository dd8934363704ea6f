"""The declared experiments against curves recorded from the authors' program."""

import json

import numpy as np
import pytest

from pnpd_torch.paper import curves
from pnpd_torch.paper.examples import build_examples
from pnpd_torch.paper.experiments import EXHIBITS, PRINTED

FIGURES = {
    ("reconstructions", 1): 2,
    ("comparison", 1): 3,
    ("stability, one inner iteration", 1): 4,
    ("stability, more inner iterations", 1): 5,
    ("stability, no extrapolation", 1): 6,
    ("non-stationary", 1): 7,
    ("bootstrap", 1): 8,
    ("comparison", 2): 9,
    ("variants", 2): 10,
    ("reconstructions", 3): 12,
    ("comparison", 3): 13,
    ("variants", 3): 14,
}
# SSIM costs more than an iteration does, so it is taken only here; RRE is taken everywhere.
SSIM_ITERATIONS = {4, 5, 8, 10, 50, 80, 150}


@pytest.fixture(scope="module")
def figures(shared_data):
    """The curves of each figure, by its number and the run."""
    measure = curves._point

    def sparing(state, sharp):
        if state.iteration in SSIM_ITERATIONS:
            return measure(state, sharp)
        rre = float((state.image - sharp).norm() / sharp.norm())
        return curves.Point(state.iteration, state.elapsed, rre, None)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(curves, "_point", sparing)
        recorded = curves.record_all(EXHIBITS, build_examples(shared_data / "paper"))
    return {exhibit.number: runs for exhibit, runs in recorded.items() if runs}


def distance(points, reference):
    """The largest difference in RRE or SSIM, and NaN if either has one."""
    rre = [point.rre - rre for point, rre in zip(points, reference["rre"], strict=True)]
    ssim = [p.ssim - reference["ssim"][p.iteration] for p in points if p.ssim is not None]
    return np.abs(rre + ssim).max()


def test_each_of_the_41_curves_has_its_match_in_the_same_figure(shared_data, figures):
    references = json.loads((shared_data / "reference" / "curves.json").read_text())
    unmatched = {number: dict(runs) for number, runs in figures.items()}
    assert sum(map(len, unmatched.values())) == len(references) == 41
    for reference in references:
        runs = unmatched[FIGURES[reference["experiment"], reference["example"]]]
        distances = {run: distance(curve.points, reference) for run, curve in runs.items()}
        nearest = min(distances, key=distances.get)
        assert distances[nearest] <= 1e-9, (reference["experiment"], nearest)
        assert nearest.method.removesuffix("_NE") == reference["solver"]
        del runs[nearest]


@pytest.mark.parametrize("printed", PRINTED, ids=lambda printed: printed.run.label)
def test_the_printed_numbers_come_back(figures, printed):
    ours = figures[printed.figure][printed.run].points[printed.iteration]
    assert ours.ssim == pytest.approx(printed.ssim, abs=0.002)
