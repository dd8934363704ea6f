"""Complex pictures and complex data."""

import cmath

import cvxpy as cp
import pytest
import torch

from pnpd_torch import (
    FISTA,
    NPD,
    PNPD,
    TV,
    DecimatedBlur,
    FilterBank,
    Hessian,
    History,
    LinearOperator,
    WaveletL1,
)
from tests.solvers import dense
from tests.solvers.problems import assert_same, blocks, error, random_psf, uniform

PSF, TURN = random_psf(2, 3), cmath.exp(0.7j)
OBSERVED = torch.complex(uniform(2, 5, 6), uniform(2, 5, 6, seed=1))
KEPT = (uniform(12, 12) < 0.5).index_fill(0, torch.tensor([0, 1, 11]), True)


def fourier(real=False):
    def adjoint(data):
        image = torch.fft.ifft2(KEPT * data, norm="ortho")
        return image.real if real else image

    return LinearOperator(
        lambda image: KEPT * torch.fft.fft2(image, norm="ortho"),
        adjoint,
        precondition=lambda residual, nu: residual / (1 + nu),
    )


@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize(
    "solver",
    [
        PNPD(3, 0.05, boundary="open"),
        PNPD(3, 0.05, regularizer=TV(isotropic=False)),
        PNPD(3, 0.05, regularizer=Hessian(coupled=True)),
        PNPD(3, 0.05, regularizer=FilterBank(3, 3)),
        FISTA(3, 0.05, regularizer=WaveletL1("haar", 1)),
    ],
    ids=["TV", "anisotropic", "Hessian", "FilterBank", "WaveletL1"],
)
@torch.no_grad()
def test_a_global_phase_only_turns_the_result(solver, channels):
    observed, psf = OBSERVED[:channels], random_psf(1, channels, 2, 3)
    options = {"missing": uniform(5, 6) < 0.1, "lam_map": uniform(channels, 5, 6)}
    assert_same(solver(TURN * observed, psf, **options), TURN * solver(observed, psf, **options))
    real = solver(observed.real, psf, **options)
    assert_same(solver(TURN * observed.real, psf, **options), TURN * real, atol=1e-10)


@pytest.mark.parametrize("channels", [1, 2])
def test_the_limit_minimises_the_total_variation_of_complex_slopes(channels):
    observed, u = OBSERVED[:channels], cp.Variable((30, 2))
    A, W, b = dense.matrices(observed[0], PSF)
    slopes = cp.hstack([W[:30] @ u, W[30:] @ u])
    fidelity = cp.sum_squares(A @ u - b.view(float).reshape(30, 2)) / 2
    cp.Problem(cp.Minimize(fidelity + 0.02 * cp.sum(cp.norm(slopes, axis=1)))).solve(cp.CLARABEL)
    result = NPD(150, 0.02)(observed, PSF)[0]
    dense.assert_matches(torch.view_as_real(result), u.value.ravel(), atol=5e-3)


@pytest.mark.parametrize("real", [False, True])
def test_a_picture_comes_back_from_part_of_its_spectrum(real):
    picture = blocks(12, 12) if real else blocks(12, 12) * TURN + 1j * blocks(12, 12, seed=1)
    operator, history = fourier(real), History(picture)
    data = operator.forward(picture)
    start = operator.adjoint(data)
    state = PNPD(40, 0.01).run(data, operator, start=start, callback=history)
    assert state.image.dtype == picture.dtype
    assert history.rre[-1] == pytest.approx(error(state.image, picture))
    assert history.rre[-1] < error(start, picture) / 4
    assert history.objective[-1] < history.objective[0]


@pytest.mark.parametrize("operator", [PSF, DecimatedBlur(PSF)], ids=["PSF", "decimation"])
def test_gradcheck_and_finite_gradients_in_the_dark(operator):
    solver, dark = PNPD(2, 0.05), torch.zeros(2, 5, 6, dtype=torch.cfloat, requires_grad=True)
    point = OBSERVED.clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda b: solver(b, operator), point, fast_mode=True)
    assert torch.autograd.grad(solver(dark, operator).real.sum(), dark)[0].isfinite().all()
