"""A `state_dict` restores the result, or is refused."""

import pytest
import safetensors.torch
import torch
from torch import nn

from pnpd_torch import FISTA, ISTA, ITTA, NPD, NPDIT, PNPD, TV, Bounds, Hessian, ScaledLam
from tests.solvers.problems import all_names, problem, trained

OBSERVED, PSF = problem()
ALL = all_names(PNPD)


@pytest.mark.parametrize(
    ("saved", "other"),
    [
        (trained(PNPD(3, 0.01, learnable=ALL)).freeze(1), PNPD(4)),
        (PNPD(3, ScaledLam(1e-3), learnable=True), PNPD(3, learnable=True)),
        (PNPD(3, 0.01, 0.3), PNPD(3, ScaledLam(1e-3), alpha=0.5)),
        (trained(PNPD(3, 0.05, 0.3, learnable=["lam"])), PNPD(3, learnable=["lam"])),
        (trained(PNPD(3, alpha=0.3, beta=0.05, learnable=ALL)), PNPD(3, learnable=ALL)),
        (FISTA(3, 0.05), FISTA(3, checkpoint=True)),
    ],
    ids=["frozen", "scaled", "plain", "a fixed nu", "own steps", "fista"],
)
def test_the_schedule_is_restored(saved, other):
    assert not torch.equal(other(OBSERVED, PSF), saved(OBSERVED, PSF))
    stored = safetensors.torch.save(nn.Sequential(saved).state_dict())
    nn.Sequential(other).load_state_dict(safetensors.torch.load(stored))
    assert torch.equal(other(OBSERVED, PSF), saved(OBSERVED, PSF))


@pytest.mark.parametrize(
    ("saved", "other", "message"),
    [
        (PNPD(3), PNPD(4), "iterations=3, where this solver has 4"),
        (PNPD(3), NPDIT(3), "method='PNPD', where this solver has 'NPDIT'"),
        (NPD(3), PNPD(3), "method='NPD'"),
        (ISTA(3), FISTA(3), "method='ISTA'"),
        (ISTA(3), ITTA(3), "method='ISTA'"),
        (PNPD(3, extrapolate=False), PNPD(3), "extrapolate=False"),
        (PNPD(3, inner_iterations=1), PNPD(3), "inner_iterations=1"),
        (PNPD(3, boundary="open"), PNPD(3), "boundary='open'"),
        (PNPD(3, preconditioner="blended"), PNPD(3), "preconditioner='blended'"),
        (NPDIT(3, backtracking=True), NPDIT(3), "backtracking="),
        (PNPD(3, regularizer=Hessian()), PNPD(3), "regularizer=.*Hessian"),
        (PNPD(2, regularizer=[TV(), TV(coupled=True)]), PNPD(2), "'coupled': True"),
        (PNPD(3, regularizer=Bounds(0, 1)), PNPD(3, regularizer=Bounds(0)), "'upper': 1"),
        (PNPD(3, learnable=True), PNPD(3), "Unexpected.*offset"),
        (PNPD(3), PNPD(3, learnable=True), "Missing.*offset"),
    ],
)
def test_what_a_solver_was_built_with_is_refused_if_it_differs(saved, other, message):
    with pytest.raises(RuntimeError, match=message):
        other.load_state_dict(saved.state_dict())


def test_without_strict_the_schedule_goes_to_another_boundary():
    saved, other = PNPD(3, ScaledLam(1e-3), 0.3), PNPD(3, boundary="open")
    (reported,) = other.load_state_dict(saved.state_dict(), strict=False).unexpected_keys
    assert reported.startswith("boundary='periodic'")
    expected = PNPD(3, ScaledLam(1e-3), 0.3, boundary="open")(OBSERVED, PSF)
    assert torch.equal(other(OBSERVED, PSF), expected)


def test_it_holds_no_float64_and_yet_every_digit():
    saved, other = PNPD(3, [1 / 3, 1e-7 / 7, 123456.789], 0.1), PNPD(3)
    assert torch.float64 not in {each.dtype for each in saved.state_dict().values()}
    other.load_state_dict(saved.state_dict())
    assert other.schedule()["lam"].tolist() == [1 / 3, 1e-7 / 7, 123456.789]


def test_the_mean_of_state_dicts_loads():
    solver = trained(PNPD(3, learnable=True))
    first, second = solver.state_dict(), PNPD(3, learnable=True).state_dict()
    half = first["steps.lam.offset"] / 2
    solver.load_state_dict({key: (first[key] + second[key]) / 2 for key in first})
    assert torch.equal(solver.steps["lam"].offset, half)
    with pytest.raises(ValueError, match="damaged; copy it unchanged"):
        solver.load_state_dict({key: each / 3 for key, each in first.items()})
