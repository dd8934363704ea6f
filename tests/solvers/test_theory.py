"""The paper's propositions, and the limits of the methods against an independent convex solver."""

import cvxpy as cp
import numpy as np
import pytest
import torch

from pnpd_torch import (
    FISTA,
    L1,
    NPD,
    NPDIT,
    PNPD,
    TV,
    BootstrapSchedule,
    Bounds,
    LinearOperator,
    ScaledLam,
)
from pnpd_torch.operators.least_squares import LeastSquares
from pnpd_torch.operators.linear import FunctionModel
from pnpd_torch.operators.periodic_blur import PeriodicBlur
from pnpd_torch.operators.preconditioner import Preconditioner
from tests.solvers import dense
from tests.solvers.dense import assert_matches, polynomial
from tests.solvers.problems import assert_same, problem, trained, uniform

OBSERVED, PSF = problem((6, 7), (2, 3))
A, W, B = dense.matrices(OBSERVED, PSF)
PIXELS, LAM = len(B), 0.02

each_polynomial = pytest.mark.parametrize("c", [(0.1, 1.0), (0.3, 0.7), (0.2, 0.3, 0.4, 0.1)])


def total_variation(u):
    return cp.sum(cp.norm(cp.reshape(W @ u, (2, PIXELS), order="C"), axis=0))


def minimiser(A=A, b=B, penalty=total_variation, bounds=None):
    u = cp.Variable(A.shape[1], bounds=bounds)
    objective = cp.Minimize(cp.sum_squares(A @ u - b) / 2 + LAM * penalty(u))
    cp.Problem(objective).solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    return u.value


def assert_reaches(result, expected):
    assert_matches(result, expected, atol=1e-4)


@each_polynomial
def test_the_preconditioned_gradient_is_that_of_the_weighted_model(c):
    """P⁻¹Aᵀ = AᵀS⁻¹, for a blur and for a matrix that is neither square nor normal."""
    image, matrix = uniform(1, 1, 6, 7, seed=5), uniform(20, PIXELS) / 10
    operator = LinearOperator(
        lambda u: u.flatten(2) @ matrix.T,
        lambda y: (y @ matrix).unflatten(2, (6, 7)),
        cg_tolerance=0,
    )
    data = uniform(1, 1, 20)
    for term, M, b in (
        (PeriodicBlur(OBSERVED[None, None], PSF[None, None]), A, B),
        (
            LeastSquares(FunctionModel(data, operator), data, image),
            matrix.numpy(),
            data.numpy().ravel(),
        ),
    ):
        residual = M @ image.numpy().ravel() - b
        weighted = np.linalg.solve(polynomial(c, M @ M.T), residual)
        preconditioner = Preconditioner(*c[:2], c[2:])
        assert_matches(image - term.descend(image, 1.0, preconditioner), M.T @ weighted, 1e-10)
        assert_matches(term.value(image, preconditioner), residual @ weighted / 2, 1e-10)


@each_polynomial
@pytest.mark.parametrize("scale", [0.5, 1, 4])
def test_the_step_bound_holds_and_is_sharp_for_degree_one(c, scale):
    term = PeriodicBlur(OBSERVED[None, None], scale * PSF[None, None])
    bound = Preconditioner(*c[:2], c[2:]).step_bound(term.norm_squared()).item()
    normal = scale**2 * A.T @ A
    product = bound * np.linalg.norm(np.linalg.solve(polynomial(c, normal), normal), 2)
    assert product == pytest.approx(1) if len(c) == 2 else product < 1


def test_npdit_is_right_preconditioned_npd():
    values, vectors = np.linalg.eigh(polynomial([0.1, 1], A.T @ A))
    R = vectors * np.sqrt(values) @ vectors.T
    inverse = np.linalg.inv(R)
    # The safeguard measures steps in z = Ru there and in u here, so it must not set in.
    z = dense.pnpd(
        A @ inverse, W @ inverse, B, [np.eye(PIXELS)] * 6, [LAM] * 6, beta=0.099 / 8, start=R @ B
    )
    assert_matches(NPDIT(6, LAM, 0.1)(OBSERVED, PSF), inverse @ z)


@pytest.mark.parametrize(
    "solver",
    [
        NPD(600, LAM, inner_iterations=10),
        NPDIT(400, LAM, 2, extrapolate=False),
        NPDIT(800, LAM, 1, inner_iterations=5, backtracking=True),
        PNPD(600, ScaledLam(LAM), BootstrapSchedule(0.05, 20), inner_iterations=10),
    ],
    ids=["NPD", "NPDIT", "backtracking", "bootstrap"],
)
def test_the_limit_minimises_the_l2_model(solver):
    assert_reaches(solver(OBSERVED, PSF), minimiser())


def weighted_minimiser(c):
    root = np.linalg.inv(np.linalg.cholesky(polynomial(c, A @ A.T)))
    return minimiser(root @ A, root @ B)


@each_polynomial
def test_pnpds_limit_minimises_the_weighted_model(c):
    expected = weighted_minimiser(c)
    assert np.abs(expected - minimiser()).max() > 0.01
    assert_reaches(PNPD(600, LAM, preconditioner=c, inner_iterations=10)(OBSERVED, PSF), expected)


def test_fixed_iterations_after_a_trained_schedule_converge():
    solver = PNPD(5, inner_iterations=10, learnable=["lam", "nu", "alpha", "beta", "gamma"])
    frozen = trained(solver, spread=2).freeze(600, lam=LAM, nu=0.1)
    assert_reaches(frozen(OBSERVED, PSF), weighted_minimiser((0.1, 1)))


@pytest.mark.parametrize(
    ("solver", "c"),
    [
        (NPD(600, LAM, inner_iterations=10), (1,)),
        (NPDIT(600, LAM, 0.5, preconditioner="blended"), (1,)),
        (PNPD(600, LAM, 0.5, preconditioner="blended", inner_iterations=10), (0.5, 0.5)),
        (PNPD(600, LAM, 0.5, inner_iterations=10), (0.5, 1)),
    ],
    ids=["NPD", "NPDIT", "blended", "shifted"],
)
def test_a_psf_that_sums_to_four_still_converges(solver, c):
    root = np.linalg.inv(np.linalg.cholesky(polynomial(c, 16 * A @ A.T)))
    assert_reaches(solver(OBSERVED, 4 * PSF), minimiser(4 * root @ A, root @ B))


@pytest.mark.parametrize(
    ("regularizer", "penalty", "bounds"),
    [
        (TV(isotropic=False), lambda u: cp.norm1(W @ u), None),
        (L1(), cp.norm1, None),
        (Bounds(0.4, 0.7), lambda u: 0, [0.4, 0.7]),
        (Bounds(0.4, 0.7, beside=TV()), total_variation, [0.4, 0.7]),
    ],
    ids=["anisotropic", "l1", "bounds", "bounds beside TV"],
)
def test_other_regularizers_reach_their_minimisers(regularizer, penalty, bounds):
    solver = NPDIT(400, LAM, 0.5, inner_iterations=2, extrapolate=False, regularizer=regularizer)
    assert_reaches(solver(OBSERVED, PSF), minimiser(penalty=penalty, bounds=bounds))


def test_fista_reaches_the_minimiser_within_bounds():
    result = FISTA(400, regularizer=Bounds(0.4, 0.7))(OBSERVED, PSF)
    assert_reaches(result, minimiser(penalty=lambda u: 0, bounds=[0.4, 0.7]))


def test_coupled_tv_reaches_its_minimiser():
    observed, _ = problem((2, 6, 7), (2, 3))
    both = np.kron(np.eye(2), W)

    def penalty(u):
        return cp.sum(cp.norm(cp.reshape(both @ u, (4, PIXELS), order="C"), axis=0))

    expected = minimiser(np.kron(np.eye(2), A), observed.numpy().ravel(), penalty)
    solver = NPD(600, LAM, inner_iterations=10, regularizer=TV(coupled=True))
    assert_reaches(solver(observed, PSF), expected)


def test_missing_pixels_drop_out_of_the_model():
    missing = uniform(6, 7, seed=4) < 0.2
    known = ~missing.numpy().ravel()
    result = NPD(600, LAM, inner_iterations=10)(OBSERVED, PSF, missing=missing)
    assert_reaches(result, minimiser(A[known], B[known]))


def test_bootstrap_is_npd_from_its_last_iteration_on():
    def bootstrap(iterations):
        return PNPD(iterations, ScaledLam(LAM), BootstrapSchedule(0.01, 5))

    continued = NPD(12, LAM).run(OBSERVED, PSF, state=bootstrap(5).run(OBSERVED, PSF))
    assert_same(bootstrap(12)(OBSERVED, PSF), continued.image)
    early = NPD(12, LAM).run(OBSERVED, PSF, state=bootstrap(4).run(OBSERVED, PSF))
    assert not torch.allclose(early.image, continued.image, rtol=0, atol=1e-6)
