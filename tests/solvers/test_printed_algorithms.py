"""Each method against a dense transcription of its printed iteration."""

import numpy as np
import pytest
import torch

from pnpd_torch import (
    FISTA,
    ISTA,
    ITTA,
    NPD,
    NPDIT,
    PNPD,
    TV,
    Backtracking,
    IncreasingSchedule,
    WaveletL1,
)
from tests.solvers import dense
from tests.solvers.dense import assert_matches, polynomial
from tests.solvers.problems import assert_same, each_backend, problem

OBSERVED, PSF = problem()
A, W, B = dense.matrices(OBSERVED, PSF)
N = 12
LAMS, NUS = np.geomspace(0.05, 0.005, N), np.linspace(0.05, 0.6, N)

each_inertia = pytest.mark.parametrize("extrapolate", [True, False])
each_form = pytest.mark.parametrize("form", ["shifted", "blended"])


def preconditioners(form, nus=NUS):
    return [polynomial([nu, 1 if form == "shifted" else 1 - nu], A.T @ A) for nu in nus]


@each_backend
@each_inertia
@pytest.mark.parametrize("inner", [1, 4])
def test_npd_is_algorithm_1(backend, extrapolate, inner):
    solver = NPD(N, LAMS, inner_iterations=inner, extrapolate=extrapolate, backend=backend)
    expected = dense.pnpd(A, W, B, [np.eye(len(B))] * N, LAMS, inner=inner, extrapolate=extrapolate)
    assert_matches(solver(OBSERVED, PSF), expected)


@each_backend
@each_inertia
@each_form
def test_npdit_is_algorithm_2_with_a_changing_preconditioner(backend, extrapolate, form):
    solver = NPDIT(N, LAMS, NUS, preconditioner=form, extrapolate=extrapolate, backend=backend)
    Ps, betas = preconditioners(form), 0.99 * NUS / 8
    expected, _ = dense.npdit(A, W, B, Ps, LAMS, betas, extrapolate=extrapolate)
    assert_matches(solver(OBSERVED, PSF), expected)


@each_backend
@each_inertia
@each_form
def test_pnpd_is_algorithm_3(backend, extrapolate, form):
    solver = PNPD(N, LAMS, NUS, preconditioner=form, extrapolate=extrapolate, backend=backend)
    expected = dense.pnpd(A, W, B, preconditioners(form), LAMS, extrapolate=extrapolate)
    assert_matches(solver(OBSERVED, PSF), expected)


@each_backend
def test_the_safeguard_caps_the_inertia_of_a_slow_run(backend):
    solver = NPD(60, 0.01, alpha=0.01, beta=0.1, backend=backend)
    expected = dense.pnpd(A, W, B, [np.eye(len(B))] * 60, [0.01] * 60, alpha=0.01, beta=0.1)
    assert_matches(solver(OBSERVED, PSF), expected)


@each_backend
@pytest.mark.parametrize("nu", [0.1, IncreasingSchedule(0.05)])
@pytest.mark.parametrize("search", [(0.1, 0.99, 0.8), (0.02, 0.7, 0.5)])
def test_backtracking_follows_the_print(backend, nu, search):
    nus = [nu(n) if callable(nu) else nu for n in range(N)]
    Ps = preconditioners("blended" if callable(nu) else "shifted", nus)
    betas = search[1] * np.array(nus) / 8
    expected, lipschitz = dense.npdit(A, W, B, Ps, [0.005] * N, betas, search=search)
    assert lipschitz > search[0]
    solver = NPDIT(N, 0.005, nu, backtracking=Backtracking(*search), backend=backend)
    assert_matches(solver(OBSERVED, PSF), expected, atol=1e-11)


def test_each_image_backtracks_by_itself():
    observed, psfs = problem((3, 1, 8, 8), (3, 1, 3, 3))
    psfs = psfs * torch.tensor([1, 3, 0.3]).reshape(3, 1, 1, 1)
    solver = NPDIT(6, 0.01, backtracking=True)
    alone = [solver(image[None], psf[None]) for image, psf in zip(observed, psfs, strict=True)]
    assert_same(solver(observed, psfs), torch.cat(alone))


@each_backend
@pytest.mark.parametrize("coefficients", [(0.2, 0.3, 0.4, 0.1), (0.1, 1.0, 0.5), (0.5,)])
def test_a_polynomial_preconditioner_takes_the_step_of_the_proposition(backend, coefficients):
    alpha = min(1, sum(coefficients[:2]))
    P = polynomial(coefficients, A.T @ A)
    solver = PNPD(N, LAMS, preconditioner=coefficients, backend=backend)
    assert_matches(solver(OBSERVED, PSF), dense.pnpd(A, W, B, [P] * N, LAMS, alpha=alpha))


@each_backend
def test_a_volume_takes_its_spacing(backend):
    observed, psf = problem((4, 5, 6), (3, 2, 3))
    spacing = (2.5, 1.0, 0.5)
    A, W = dense.blur_matrix(psf, (4, 5, 6)), dense.gradient_matrix((4, 5, 6), spacing)
    b, P = observed.numpy().ravel(), polynomial([0.1, 1], A.T @ A)
    beta = 0.99 / sum(4 / distance**2 for distance in spacing)
    options = {"regularizer": TV(spacing=spacing), "backend": backend}
    expected = dense.pnpd(A, W, b, [P] * N, LAMS, beta=beta)
    assert_matches(PNPD(N, LAMS, **options)(observed, psf), expected)
    expected, _ = dense.npdit(A, W, b, [P] * N, LAMS, [0.1 * beta] * N)
    assert_matches(NPDIT(N, LAMS, **options)(observed, psf), expected)


def soft(u, threshold):
    return np.sign(u) * np.maximum(np.abs(u) - threshold, 0)


def test_ista_is_the_textbook_iteration():
    u = B
    for _ in range(N):
        u = soft(u - 0.7 * A.T @ (A @ u - B), 0.7 * 0.6)
    assert (u == 0).any()
    assert_matches(ISTA(N, 0.6, alpha=0.7)(OBSERVED, PSF), u)


def test_fista_is_beck_and_teboulles_iteration_in_a_wavelet_basis():
    wavelets = WaveletL1("db2", 2)
    Q = wavelets(torch.eye(len(B)).double().reshape(-1, 1, *OBSERVED.shape)).flatten(1).numpy().T
    x, y, t = B, B, 1
    for _ in range(N):
        last, x = x, Q.T @ soft(Q @ (y - A.T @ (A @ y - B)), 0.02)
        before, t = t, (1 + np.sqrt(1 + 4 * t * t)) / 2
        y = x + (before - 1) / t * (x - last)
    assert_matches(FISTA(N, 0.02, regularizer=wavelets)(OBSERVED, PSF), x)


def test_itta_is_iterated_tikhonov_thresholding():
    u, S = B, polynomial([0.05, 1], A @ A.T)
    for _ in range(N):
        u = soft(u - A.T @ np.linalg.solve(S, A @ u - B), 0.2)
    assert_matches(ITTA(N, 0.2, 0.05)(OBSERVED, PSF), u)
