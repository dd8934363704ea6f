"""The schedules of ν_n, and λ_n = λ‖S_n⁻¹‖."""

import pytest

from pnpd_torch import (
    NPDIT,
    PNPD,
    BootstrapSchedule,
    DecreasingSchedule,
    IncreasingSchedule,
    ScaledLam,
)
from tests.solvers.problems import assert_same, problem


@pytest.mark.parametrize(
    ("schedule", "values"),
    [
        (DecreasingSchedule(0.01), {0: 0.435, 1: 0.37125, 500: 0.01}),
        (DecreasingSchedule(0.01, as_printed=True), {0: 0.51, 1: 0.435}),
        (IncreasingSchedule(0.2), {0: 0.2, 3: 0.6, 99: 0.92}),
        (BootstrapSchedule(0.01, 4), {0: 0.01, 2: 0.1, 4: 1, 10**6: 1}),
    ],
)
def test_the_values_are_the_papers(schedule, values):
    assert {n: schedule(n) for n in values} == pytest.approx(values, abs=1e-14)


@pytest.mark.parametrize("method", [NPDIT, PNPD])
@pytest.mark.parametrize(("told", "form"), [(None, "blended"), ("shifted", "shifted")])
def test_a_schedule_brings_the_blended_preconditioner_unless_told_otherwise(method, told, form):
    schedule = DecreasingSchedule(0.01)
    listed = method(4, nu=[schedule(n) for n in range(4)], preconditioner=form)
    assert_same(method(4, nu=schedule, preconditioner=told)(*problem()), listed(*problem()))


def test_scaled_lam_is_divided_by_each_nu():
    nus = [0.5, 0.1, 0.02]
    solver = PNPD(3, ScaledLam(1e-3), nus)
    assert solver.schedule()["lam"].tolist() == pytest.approx([0.002, 0.01, 0.05])
    assert_same(solver(*problem()), PNPD(3, [0.002, 0.01, 0.05], nus)(*problem()))
    assert_same(solver(*problem(), nu=0.25), PNPD(3, 0.004, 0.25)(*problem()))


@pytest.mark.parametrize(
    ("kind", "arguments", "name"),
    [
        (DecreasingSchedule, (0,), "limit"),
        (DecreasingSchedule, (0.6,), "limit"),
        (IncreasingSchedule, (1.1,), "start"),
        (BootstrapSchedule, (0, 5), "start"),
        (BootstrapSchedule, (0.1, 0), "iterations"),
        (ScaledLam, (-1,), "lam"),
    ],
)
def test_a_value_out_of_range_is_named(kind, arguments, name):
    with pytest.raises(ValueError, match=f"{name} must be"):
        kind(*arguments)
