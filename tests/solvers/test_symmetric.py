"""PNPD's step on masked data: the form that is a gradient, and the runs that need it."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from skimage import data, transform

from pnpd_torch import PNPD, TV, Bounds, Denoiser, DivergenceError, History, blur
from tests.solvers import dense
from tests.solvers.problems import assert_same, blocks, error, problem, random_psf, uniform

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

# A lensless camera: a few bright points, spread as widely as the picture.
PSF = (uniform(25, 25) < 0.05).float()
PSF /= PSF.sum()
SCENE = torch.zeros(48, 48)
SCENE[18:30, 16:28] = blocks(12, 12)
SHARP, OBSERVED = SCENE[12:36, 12:36], blur(SCENE, PSF)[12:36, 12:36]


def bounded(nu, **options):
    return PNPD(100, 1e-3, nu, boundary="open", regularizer=Bounds(beside=TV()), **options)


def test_the_limit_minimises_the_masked_misfit_in_the_norm_of_s():
    psf, frame, seen = random_psf(1, 3), (3, 16), np.s_[:, 4:12]
    observed, weights = blur(uniform(*frame) - 0.3, psf)[seen], 2 * uniform(3, 8, seed=1) + 1
    A, u = dense.blur_matrix(psf, frame), cp.Variable(48, nonneg=True)
    rows = np.eye(48).reshape(*frame, 48)[seen].reshape(24, 48)
    misfit = cp.multiply(weights.sqrt().ravel().numpy(), rows @ A @ u - observed.ravel().numpy())
    root = np.linalg.inv(np.linalg.cholesky(A @ A.T + 0.03 * np.eye(48)))
    slopes = cp.reshape(dense.gradient_matrix(frame) @ u, (2, 48), order="C")
    objective = cp.sum_squares(root @ rows.T @ misfit) / 2 + 0.05 * cp.sum(cp.norm(slopes, axis=0))
    cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    options = {"boundary": "open", "regularizer": Bounds(beside=TV()), "inner_iterations": 10}
    result = PNPD(400, 0.05, 0.03, **options)(observed, psf, weights=weights, symmetric=True)
    dense.assert_matches(result, rows @ u.value, atol=3e-3)


@pytest.mark.parametrize("nu", [0.1, 0.01])
def test_a_run_that_the_bounds_spoil_is_replaced(nu):
    expected = bounded(nu)(OBSERVED, PSF, symmetric=True)
    assert error(expected, SHARP) < error(OBSERVED, SHARP) / 4
    assert torch.equal(bounded(nu)(OBSERVED, PSF), expected)
    assert_same(bounded(nu).run(OBSERVED, PSF).image, expected, atol=1e-4)


def test_a_drift_without_a_constraint_is_named_and_the_remedy_works():
    scene = torch.from_numpy(transform.resize(data.astronaut().mean(2) / 255, (96, 96))).float()
    psf, seen = (uniform(33, 33) < 0.03).float(), np.s_[16:-16, 16:-16]
    psf /= psf.sum()
    observed, solver = blur(scene, psf)[seen], PNPD(200, 0.01, 0.003, boundary="open")
    with pytest.warns(RuntimeWarning, match="may be drifting.*symmetric=True"):
        drifted = solver(observed, psf)
    assert torch.equal(drifted, solver(observed, psf, symmetric=False))
    mended = solver(observed, psf, symmetric=True)
    assert error(mended, scene[seen]) < error(drifted, scene[seen]) / 1.5
    narrow = random_psf(3, 3).float()
    solver(blur(scene, narrow)[seen], narrow)  # and no warning


def test_a_denoiser_may_hide_a_constraint():
    solver = PNPD(40, nu=0.03, boundary="open", regularizer=Denoiser(torch.nn.ReLU()))
    assert torch.equal(solver(OBSERVED, PSF), solver(OBSERVED, PSF, symmetric=True))


def test_a_run_that_converges_keeps_its_result_beside_one_that_does_not():
    solver, batch = bounded(0.1), torch.stack([OBSERVED, OBSERVED + 5])[:, None]
    spoilt, sound = solver(batch, PSF)[:, 0]
    assert_same(spoilt, solver(OBSERVED, PSF, symmetric=True), atol=1e-4)
    assert_same(sound, solver(OBSERVED + 5, PSF, symmetric=False), atol=1e-4)
    assert error(sound, solver(OBSERVED + 5, PSF, symmetric=True)) > 1e-3


def test_a_run_that_cannot_be_replaced_names_the_remedy():
    with pytest.warns(RuntimeWarning, match="not converging.*symmetric=True"):
        bounded(0.1).run(OBSERVED, PSF, callback=History())
    with pytest.warns(RuntimeWarning, match="not converging.*symmetric=True"):
        bounded(0.1, learnable=True)(OBSERVED, PSF)
    with pytest.raises(DivergenceError, match="symmetric=True"):
        bounded(0.01)(OBSERVED, PSF, symmetric=False)


def test_the_gradient_is_that_of_the_run_that_is_returned():
    def gradient(**options):
        observed = OBSERVED.clone().requires_grad_()
        solver = PNPD(15, 1e-3, 0.01, boundary="open", regularizer=Bounds(), inner_iterations=1)
        return torch.autograd.grad(solver(observed, PSF, **options).sum(), observed)[0]

    assert torch.equal(gradient(), gradient(symmetric=True))


def test_gradcheck_through_the_estimated_step():
    def restore(observed, psf, nu):
        return PNPD(2, 0.02, boundary="open")(observed, psf, nu=nu, symmetric=True)

    point = [each.requires_grad_() for each in (*problem((4, 5)), torch.tensor([0.03]).double())]
    assert torch.autograd.gradcheck(restore, point, fast_mode=True)
    (expected,) = torch.autograd.grad(restore(*point).sum(), point[2])
    assert_same(torch.func.grad(lambda nu: restore(*point[:2], nu).sum())(point[2]), expected, 1e-9)
