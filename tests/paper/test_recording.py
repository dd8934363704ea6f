import io
import warnings

import pytest
import torch

from pnpd_torch import PNPD, DivergenceError
from pnpd_torch.paper import curves
from pnpd_torch.paper.examples import build_examples
from pnpd_torch.paper.experiments import Exhibit, Run
from pnpd_torch.paper.figures import draw_curves

RUN = Run("PNPD", 2, 2e-3, 0.1)


@pytest.fixture(scope="module")
def examples():
    return build_examples(None, size=32)


def test_a_shared_run_is_made_once_and_cut_to_each_length(examples, monkeypatch):
    calls, record = [], curves.record
    monkeypatch.setattr(curves, "record", lambda *given: calls.append(given) or record(*given))
    short, long = Exhibit(1, "a", 1, "", 3, (RUN,)), Exhibit(2, "b", 1, "", 6, (RUN,))
    elsewhere = Exhibit(3, "b", 2, "", 3, (RUN,))
    recorded = curves.record_all([short, long, elsewhere], examples)
    assert len(calls) == 2
    assert recorded[short][RUN].points == recorded[long][RUN].points[:4]
    for exhibit in recorded:
        example = examples[exhibit.example]
        solver = PNPD(exhibit.iterations, 2e-3, 0.1, inner_iterations=2)
        torch.testing.assert_close(
            recorded[exhibit][RUN].image, solver(example.observed, example.psf)
        )


@pytest.mark.parametrize(
    ("alpha", "objection"),
    [(2.1, RuntimeWarning), (5.0, DivergenceError), (1e30, DivergenceError)],
)
def test_a_run_that_diverges_is_recorded_and_drawn(examples, monkeypatch, alpha, objection):
    monkeypatch.setattr(curves, "build_solver", lambda _, count: PNPD(count, alpha=alpha))
    example = examples[1]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(objection):
            PNPD(40, alpha=alpha)(example.observed, example.psf)
        curve = curves.record(example, RUN, [40])[40]
        figure = draw_curves({RUN: curve}, ["rre"])
        figure.savefig(io.BytesIO(), format="svg")
    assert list(figure.axes[0].lines[0].get_xdata()) == list(range(41))
