"""An operator's own S⁻¹, and the noise models on any operator, against the convex solver."""

import cvxpy as cp
import numpy as np
import pytest
import torch

from pnpd_torch import (
    NPD,
    NPDIT,
    PNPD,
    BootstrapSchedule,
    LinearOperator,
    Poisson,
    ScaledLam,
)
from tests.solvers import dense
from tests.solvers.dense import assert_matches
from tests.solvers.problems import assert_same, blocks, error, uniform

SHAPE, LAM = (4, 5), 0.02
A = uniform(16, 20) ** 6 + torch.eye(16, 20)
A = A / torch.linalg.matrix_norm(A, 2)
B = A @ uniform(*SHAPE, seed=7).round().ravel() + 0.05 * uniform(16, seed=2)
W, EYE = dense.gradient_matrix(SHAPE), torch.eye(16, dtype=torch.float64)
MISSING, WEIGHTS = uniform(16, seed=3) < 0.2, 3 * 4 ** -uniform(16, seed=4)


def operator(precondition=None, matrix=A, **options):
    return LinearOperator(
        lambda u: u.flatten(2) @ matrix.T,
        lambda y: (y @ matrix).unflatten(2, SHAPE),
        precondition=precondition,
        **options,
    )


def inverse_of(gram):
    values, vectors = torch.linalg.eigh(gram)
    return lambda residual, nu: (residual @ vectors / (values + nu)) @ vectors.T


EXACT, ROUGH = inverse_of(A @ A.T), inverse_of(0.5 * A @ A.T + 0.1 * (A @ A.T).diag().diag())


def minimiser(fidelity, lam=LAM, **options):
    u = cp.Variable(20, **options)
    penalty = cp.sum(cp.norm(cp.reshape(W @ u, (2, 20), order="C"), axis=0))
    least = cp.Problem(cp.Minimize(fidelity(A.numpy() @ u) + lam * penalty)).solve(cp.CLARABEL)
    return u.value, least


def squares(metric):
    return lambda z: cp.quad_form(z - B.numpy(), cp.psd_wrap(metric.numpy())) / 2


@pytest.mark.parametrize(
    "solver",
    [PNPD(4, LAM), PNPD(4, ScaledLam(LAM), BootstrapSchedule(0.01, 2)), NPDIT(2, LAM)],
    ids=["shifted", "blended", "NPDIT"],
)
def test_the_exact_inverse_gives_the_result_of_conjugate_gradients(solver):
    expected = solver(B, operator(norm=1, cg_tolerance=1e-10))
    assert_same(solver(B, operator(EXACT, norm=1, cg_tolerance=1e-10)), expected, atol=1e-6)


@pytest.mark.parametrize("factor", [0.02, 1, 30])
def test_the_limit_is_the_minimiser_in_the_norm_of_any_inverse(factor):
    expected, least = minimiser(squares(factor * ROUGH(EYE, 0.1)), factor * LAM)
    own = operator(lambda residual, nu: factor * ROUGH(residual, nu))
    state = PNPD(200, factor * LAM, inner_iterations=10).run(B, own)
    assert_matches(state.image, expected, atol=1e-3)
    assert state.objective.item() == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize("nu", [0.003, 0.02, 0.1])
def test_the_step_is_just_within_the_theorems_bound(nu):
    lipschitz = torch.linalg.matrix_norm(A.T @ ROUGH(A.T, nu).T, 2)
    alpha = PNPD(1, nu=nu).run(B, operator(ROUGH)).snapshot.settings.alpha
    assert lipschitz > 1.3
    assert 0.9 < alpha * lipschitz <= 1


@pytest.mark.parametrize("name", ["NPD", "NPDIT", "PNPD"])
def test_weights_and_missing_data_serve_any_operator(name):
    roots = (WEIGHTS * ~MISSING).sqrt()
    inner = ROUGH(EYE, 0.1) if name == "PNPD" else EYE
    expected, least = minimiser(squares(roots[:, None] * inner * roots))
    solver = {
        "NPD": NPD(300, LAM, inner_iterations=10),
        "NPDIT": NPDIT(100, LAM, 0.1, extrapolate=False, inner_iterations=1),
        "PNPD": PNPD(300, LAM, inner_iterations=10),
    }[name]
    spoiled = B.masked_fill(MISSING, torch.nan)
    state = solver.run(spoiled, operator(ROUGH), weights=WEIGHTS, missing=MISSING)
    assert_matches(state.image, expected, atol=3e-3)
    assert state.objective.item() == pytest.approx(least, rel=3e-3)


def test_conjugate_gradients_leave_out_missing_data_as_if_a_had_no_such_rows():
    solver, start = PNPD(3, LAM), blocks(*SHAPE)
    masked = solver(B, operator(cg_tolerance=0), missing=MISSING, start=start)
    fewer = solver(B[~MISSING], operator(matrix=A[~MISSING], cg_tolerance=0), start=start)
    assert_same(masked, fewer, atol=1e-9)


def test_clipped_data_only_bound_the_result():
    white = B.quantile(0.7).item()
    inner, blown = (white > B).double(), (white <= B).numpy()
    expected, _ = minimiser(
        lambda z: (
            squares(inner[:, None] * ROUGH(EYE, 0.1) * inner)(z)
            + cp.sum_squares(cp.pos(white - z[blown])) / 2.2
        )
    )
    solver = PNPD(300, LAM, inner_iterations=30)
    result = solver(B.clamp(max=white), operator(ROUGH, norm=1), clipping=white)
    assert_matches(result, expected, atol=2e-3)


def test_the_limit_with_photons_is_the_most_probable_scene():
    counts = torch.poisson(100 * B + 2, torch.Generator().manual_seed(0))
    expected, least = minimiser(lambda z: cp.sum(cp.kl_div(counts.numpy(), 3 * z + 2)), nonneg=True)
    own, photons = operator(inverse_of(9 * A @ A.T), 3 * A), Poisson(background=2)
    state = NPD(300, LAM).run(counts, own, likelihood=photons)
    assert_matches(state.image, expected, atol=0.01 * expected.max())
    assert state.objective.item() == pytest.approx(least, rel=1e-2)
    early = [each(6, 0.0)(counts, own, likelihood=photons) for each in (PNPD, NPD)]
    misfits = [error(3 * A @ each.ravel() + 2, counts) for each in early]
    assert misfits[0] < misfits[1]


def test_gradients_reach_the_data_the_operator_lam_and_nu_through_the_step():
    def restore(data, matrix, lam, nu):
        own = operator(ROUGH, matrix, norm=1)
        return PNPD(2, inner_iterations=1)(data, own, lam=lam, nu=nu)

    numbers = torch.tensor([[0.02, 0.01]]).double(), torch.tensor([[0.1, 0.03]]).double()
    point = [each.clone().requires_grad_() for each in (B, A, *numbers)]
    assert torch.autograd.gradcheck(restore, point, fast_mode=True)


def test_norms_are_remembered_until_the_operator_changes():
    matrix, calls = 0.77 * A, []

    def forward(image):
        calls.append(image)
        return image.flatten(2) @ matrix.T

    own = LinearOperator(forward, operator(matrix=matrix).adjoint, precondition=ROUGH)
    first, cold = PNPD(2)(B, own), len(calls)
    assert torch.equal(PNPD(2)(B, own), first)
    assert len(calls) - cold <= 5 < cold
    matrix *= 10
    assert error(matrix @ PNPD(40, 0.0)(B, own).ravel(), B) < 0.05


@pytest.mark.parametrize(
    ("precondition", "message"),
    [
        (lambda r, nu: r[..., 1:], r"precondition maps \(1, 1, 16\) to \(1, 1, 15\)"),
        (lambda r, nu: -r, "precondition is not positive"),
        (lambda r, nu: r @ (EYE - 1.5 * A @ A.T), "precondition is not positive"),
        (lambda r, nu: r + 0.9 * r.roll(1, -1), "precondition is not symmetric"),
        (lambda r, nu: r / 0, "precondition returns NaN"),
        (lambda r, nu: r.cdouble(), "precondition returns complex"),
        (lambda r, nu: np.asarray(r), "precondition returns ndarray"),
        (EYE, "precondition must be a function"),
    ],
)
def test_an_inverse_that_is_none_is_named(precondition, message):
    with pytest.raises((ValueError, TypeError), match=message):
        PNPD(2)(B, operator(precondition))
