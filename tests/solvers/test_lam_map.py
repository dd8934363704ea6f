"""A factor on λ for each pixel and channel."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch import nn

from pnpd_torch import (
    FISTA,
    L1,
    NPD,
    NPDIT,
    PNPD,
    TV,
    Bounds,
    DecimatedBlur,
    Denoiser,
    FilterBank,
    Hessian,
    Poisson,
    WaveletL1,
)
from tests.solvers import dense
from tests.solvers.dense import assert_matches
from tests.solvers.problems import assert_same, each_boundary, error, problem, uniform

OBSERVED, PSF = problem((2, 2, 5, 6), (2, 3))
FACTORS = 2 * uniform(2, 2, 5, 6, seed=5) * (uniform(5, 6, seed=6) > 0.1)


@pytest.mark.parametrize("coupled", [False, True])
def test_the_limit_minimises_the_weighted_total_variation(coupled):
    observed, factors, u = OBSERVED[0], FACTORS[0], cp.Variable(60)
    A, W, _ = dense.matrices(observed[0], PSF)
    slopes = [cp.reshape(W @ part, (2, 30), order="C") for part in (u[:30], u[30:])]
    slopes = [
        cp.multiply(m.numpy().reshape(1, 30), s) for m, s in zip(factors, slopes, strict=True)
    ]
    groups = [cp.vstack(slopes)] if coupled else slopes
    penalty = sum(cp.sum(cp.norm(each, axis=0)) for each in groups)
    fidelity = cp.sum_squares(np.kron(np.eye(2), A) @ u - observed.numpy().ravel()) / 2
    least = cp.Problem(cp.Minimize(fidelity + 0.02 * penalty)).solve(cp.CLARABEL)
    solver = NPD(200, 0.02, inner_iterations=5, regularizer=TV(coupled=coupled))
    state = solver.run(observed, PSF, lam_map=factors)
    assert_matches(state.image, u.value, atol=5e-3)
    assert state.objective.item() == pytest.approx(least, rel=5e-3)


class Shrinking(nn.Module):
    def forward(self, image, sigma):
        return image / (1 + sigma.reshape(*sigma.shape, *[1] * (image.ndim - sigma.ndim)))


@pytest.mark.parametrize(
    "solver",
    [
        PNPD(3, boundary="open"),
        NPDIT(3, regularizer=Bounds(0.3, beside=TV(coupled=True))),
        PNPD(3, regularizer=Hessian()),
        PNPD(3, regularizer=FilterBank(3, 3)),
        PNPD(3, regularizer=Denoiser(Shrinking(), takes_sigma=True)),
        FISTA(3, regularizer=L1()),
        FISTA(3, regularizer=WaveletL1("db2", 2)),
    ],
    ids=["TV", "Bounds", "Hessian", "FilterBank", "Denoiser", "L1", "WaveletL1"],
)
def test_a_constant_map_multiplies_lam(solver):
    factors = torch.tensor([0.5, 3]).double()
    with torch.no_grad():
        mapped = solver(OBSERVED, PSF, lam=0.02, lam_map=factors.reshape(2, 1, 1, 1))
        assert_same(mapped, solver(OBSERVED, PSF, lam=0.02 * factors))
        assert error(mapped, solver(OBSERVED, PSF, lam=0.02)) > 1e-3


def test_the_map_serves_photons_and_has_the_shape_of_a_larger_result():
    counts, solver = 50 * OBSERVED.abs(), NPD(3, 0.1)
    for operator, options in ((PSF, {"likelihood": Poisson()}), (DecimatedBlur(PSF), {})):
        expected = solver(counts, operator, lam=0.2, **options)
        twos = torch.full_like(expected, 2)
        assert_same(solver(counts, operator, lam_map=twos, **options), expected)


@pytest.mark.parametrize(
    ("method", "regularizer", "shape", "map_shape"),
    [
        (PNPD, TV(), (2, 2, 5, 6), (2, 2, 5, 6)),
        (NPDIT, TV(isotropic=False), (2, 2, 5, 6), (5, 6)),
        (PNPD, Bounds(0.3, beside=TV(coupled=True)), (2, 2, 5, 6), (2, 1, 5, 6)),
        (NPD, TV(), (1, 1, 3, 4, 5), (3, 4, 5)),
    ],
    ids=["grey", "NPDIT", "coupled", "volume"],
)
def test_the_kernels_and_checkpoints_agree_with_torch(method, regularizer, shape, map_shape):
    observed, psf = problem(shape, (2, 3, 2)[: len(shape) - 2])
    factors, results = uniform(*map_shape, seed=5).requires_grad_(), []
    for options in ({"backend": "torch"}, {"backend": "fused", "checkpoint": True}):
        solver = method(
            7, 0.02, boundary="open", regularizer=regularizer, learnable=True, **options
        )
        result = solver.double()(observed, psf, lam_map=factors)
        inputs = factors, *solver.parameters()
        results.append((result, *torch.autograd.grad(result.square().sum(), inputs)))
    assert_same(*results, atol=1e-9)
    assert results[0][1].any()
    with torch.no_grad():
        assert_same(solver(observed, psf, lam_map=factors), result, atol=1e-9)


@each_boundary
@pytest.mark.parametrize("coupled", [False, True])
def test_gradcheck_of_the_map(boundary, coupled):
    solver = PNPD(2, 0.02, boundary=boundary, regularizer=TV(coupled=coupled))
    factors = (uniform(2, 2, 5, 6) + 0.1).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda each: solver(OBSERVED, PSF, lam_map=each), factors, fast_mode=True
    )


def test_vmap_takes_a_map_for_each_picture():
    mapped = torch.vmap(lambda b, m: PNPD(2, 0.02)(b, PSF, lam_map=m))(OBSERVED, FACTORS)
    assert_same(mapped, PNPD(2, 0.02)(OBSERVED, PSF, lam_map=FACTORS))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"regularizer": Bounds()}, "no effect.*beside=TV"),
        ({"regularizer": Denoiser(nn.Identity())}, "no effect.*takes_sigma=True"),
        ({"regularizer": FilterBank(3, 3, coupled=True)}, "give lam_map a single one"),
        ({"regularizer": TV(coupled=True), "backend": "fused"}, "use backend='auto'"),
    ],
)
def test_a_map_that_cannot_act_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        PNPD(1, **options)(OBSERVED, PSF, lam_map=FACTORS)
