"""Each regulariser's W, adjoint, norm and prox belong together."""

import cvxpy as cp
import numpy as np
import pytest
import pywt
import torch

from pnpd_torch import L1, PNPD, TV, Bounds, Hessian, Regularizer, WaveletL1
from tests.solvers.problems import assert_same, problem, uniform

REGULARIZERS = {
    "isotropic": TV(),
    "anisotropic": TV(isotropic=False),
    "coupled": TV(coupled=True),
    "coupled anisotropic": TV(coupled=True, isotropic=False),
    "hessian": Hessian(),
    "coupled hessian": Hessian(coupled=True),
    "l1": L1(),
    "wavelets": WaveletL1("db2", 2),
    "bounds": Bounds(0.2, 0.7),
    "bounds beside TV": Bounds(0.2, beside=TV()),
}
each_shape = pytest.mark.parametrize("shape", [(4, 6), (5, 7), (1, 6), (3, 1), (3, 4, 5)])


def matrix_of(regularizer, shape):
    units = torch.eye(np.prod(shape), dtype=torch.float64).reshape(-1, 1, *shape)
    return regularizer(units).flatten(1).T


def assert_consistent(regularizer, shape):
    image = uniform(2, 3, *shape)
    dual = uniform(*regularizer.zero_dual(image).shape, seed=1)
    assert_same((regularizer(image) * dual).sum(), (image * regularizer.adjoint(dual)).sum())
    norm = torch.linalg.matrix_norm(matrix_of(regularizer, shape), 2)
    assert norm**2 <= regularizer.norm_squared(len(shape)) + 1e-12


@each_shape
@pytest.mark.parametrize("name", REGULARIZERS)
def test_the_adjoint_and_the_norm_are_those_of_w(name, shape):
    assert_consistent(REGULARIZERS[name], shape)


@pytest.mark.parametrize("name", REGULARIZERS)
def test_dual_steps_divided_by_the_largest_scale_in_reach_are_safe(name):
    regularizer, scale = REGULARIZERS[name], 1e4 ** uniform(1, 1, 5, 7)
    dual = regularizer.zero_dual(scale)
    steps = 1 / regularizer.largest_in_reach(scale, dual).expand_as(dual)
    scaled = steps.reshape(-1, 1).sqrt() * matrix_of(regularizer, (5, 7)) * scale.flatten().sqrt()
    assert torch.linalg.matrix_norm(scaled, 2) ** 2 <= regularizer.norm_squared(2) + 1e-9


def test_the_hessian_is_that_of_a_quadratic_and_a_ramp_costs_nothing():
    hessian, sides = Hessian(spacing=(4, 1, 0.5)), (5.0, 4.0, 6.0)
    assert_consistent(hessian, (2, 4, 5))
    axes = [torch.arange(side) * step for side, step in zip(sides, hessian.spacing, strict=True)]
    z, y, x = (each[None, None] for each in torch.meshgrid(*axes, indexing="ij"))
    assert hessian.penalty(3 * z - y + 2 * x + 1) == 0
    lengths = hessian(z * z / 2 + 2 * z * x - x * x).norm(dim=2)[..., 1:-1, 1:-1, 1:-1]
    assert_same(lengths, torch.full_like(lengths, (1 + 2 * 4 + 4) ** 0.5), atol=1e-5)


def test_the_spacing_divides_the_differences():
    tv = TV(spacing=(4, 1, 0.5))
    assert_consistent(tv, (3, 4, 5))
    ramp = torch.arange(3.0).reshape(1, 1, 3, 1, 1).expand(1, 1, 3, 4, 5)
    assert tv.penalty(ramp) == 2 * 20 / 4


@pytest.mark.parametrize(
    ("name", "h"),
    [
        ("isotropic", lambda w: cp.norm(w[:2], axis=0) + cp.norm(w[2:], axis=0)),
        ("anisotropic", cp.abs),
        ("coupled", lambda w: cp.norm(w, axis=0)),
        ("coupled anisotropic", lambda w: cp.norm(w[::2], axis=0) + cp.norm(w[1::2], axis=0)),
        ("hessian", lambda w: cp.norm(w[:3], axis=0) + cp.norm(w[3:], axis=0)),
        ("coupled hessian", lambda w: cp.norm(w, axis=0)),
        ("l1", cp.abs),
        ("wavelets", cp.abs),
    ],
)
def test_the_prox_and_the_penalty_agree_with_brute_force(name, h):
    regularizer, image, step, lam = REGULARIZERS[name], uniform(1, 2, 2, 3), 0.7, 0.4
    dual = uniform(*regularizer(image).shape, seed=1) - 0.5
    w = cp.Variable((dual.numel() // 6, 6))
    v = dual.reshape(w.shape).numpy()
    objective = lam * cp.sum(h(w)) + step / 2 * cp.sum_squares(w - v / step)
    cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    by_moreau = torch.tensor(v - step * w.value).reshape(dual.shape)
    assert_same(regularizer.prox_conjugate(dual, step, lam), by_moreau, atol=1e-4)
    w.value = regularizer(image).reshape(w.shape).numpy()
    assert regularizer.penalty(image).item() == pytest.approx(cp.sum(h(w)).value)


def test_the_prox_of_the_bounds_conjugate_agrees_with_brute_force():
    dual, grid = torch.linspace(-1, 1, 21).reshape(1, 1, 1, 3, 7), torch.linspace(-2, 2, 4001)
    support = torch.maximum(0.2 * grid, 0.7 * grid)
    best = grid[(0.6 * support + (grid - dual[..., None]) ** 2 / 2).argmin(-1)]
    assert_same(Bounds(0.2, 0.7).prox_conjugate(dual, 0.6, 5.0), best, atol=1e-3)


@each_shape
@pytest.mark.parametrize("wavelet", ["haar", "db4", "sym5"])
def test_the_wavelet_transform_is_orthogonal_at_any_size(wavelet, shape):
    matrix = matrix_of(WaveletL1(wavelet), shape)
    assert_same(matrix.T @ matrix, torch.eye(len(matrix)).double(), atol=1e-10)


@pytest.mark.parametrize("wavelet", ["haar", "db4", "coif1"])
def test_the_wavelet_coefficients_are_those_of_pywavelets(wavelet):
    image = uniform(32, 40)
    expected, _ = pywt.coeffs_to_array(pywt.wavedec2(image.numpy(), wavelet, "periodization", 2))
    assert_same(WaveletL1(wavelet, 2)(image[None, None])[0, 0, 0], torch.tensor(expected))


def test_a_users_regularizer_needs_four_methods():
    class Ridge(Regularizer):
        def forward(self, image):
            return image

        def adjoint(self, dual):
            return dual

        def norm_squared(self, dimensions):
            return 1.0

        def prox_conjugate(self, dual, step, lam):
            return dual * lam / (lam + step)

    observed, _ = problem()
    solver = PNPD(40, 0.5, 1.0, preconditioner="blended", regularizer=Ridge())
    assert_same(solver(observed, torch.ones(1, 1)), observed / 1.5, atol=1e-9)


def test_a_missing_method_is_named():
    with pytest.raises(NotImplementedError, match="Regularizer must define norm_squared"):
        PNPD(1, regularizer=Regularizer())(*problem())


@pytest.mark.parametrize("regularizer", [TV(), TV(coupled=True), Hessian(), L1()], ids=repr)
def test_the_penalty_has_a_subgradient_on_flat_areas(regularizer):
    image = torch.zeros(1, 2, 6, 7, dtype=torch.float64)
    image[..., 2:4, 3:] = 1
    penalty = regularizer.penalty(image.requires_grad_())
    (slope,) = torch.autograd.grad(penalty, image)
    assert_same((slope * image).sum(), penalty[0])
    other = uniform(*image.shape)
    assert regularizer.penalty(other) >= (slope * other).sum()
