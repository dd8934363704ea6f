import re
from types import SimpleNamespace

from pnpd_torch.paper import step_times
from pnpd_torch.paper.experiments import PRINTED_STEP_TIMES
from pnpd_torch.paper.step_times import StepTime, findings, table_rows

PAPER = [StepTime(inner, pnpd, npdit) for inner, (pnpd, npdit, _) in PRINTED_STEP_TIMES.items()]


def verdicts(times):
    return re.findall(r": \*\*(.*?)\.", findings(times).replace("**.", ".").replace("**,", ","))


def test_the_papers_times_bear_out_its_claims():
    assert verdicts(PAPER) == ["holds"] * 4


def test_times_that_fall_the_other_way_are_said_to():
    swapped = [StepTime(inner, npdit, pnpd) for inner, pnpd, npdit in PAPER]
    assert verdicts(swapped) == ["does not hold"] * 4


def test_exceptions_are_named():
    times = [time._replace(npdit=0.01) if time.inner == 4 else time for time in PAPER]
    assert verdicts(times) == ["holds in part, not at k = 4"] * 3 + ["holds"]


def test_the_table_gives_milliseconds_beside_the_papers():
    assert table_rows([StepTime(8, 0.002, 0.005)]) == [
        ["8", "2.000", "5.000", "3.000", "2.500", "19.4", "61.7", "3.177"]
    ]


def test_times_are_for_one_step_and_leave_out_the_warm_up(monkeypatch):
    warm = set()

    def clocked(run, steps):
        step = (run.inner if run.method == "PNPD" else 3 * run.inner) if run in warm else 1000
        warm.add(run)
        return SimpleNamespace(run=lambda *_: SimpleNamespace(elapsed=steps * step))

    monkeypatch.setattr(step_times, "build_solver", clocked)
    times = step_times.measure_step_times(SimpleNamespace(observed=None, psf=None), 4, repeats=1)
    assert times == [(k, k, 3 * k) for k in (1, 2, 4, 8, 16, 32, 64)]
