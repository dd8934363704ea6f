"""Clipping, weights and the Poisson likelihood: their limits, gradients and refusals."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch import nn
from torch.autograd import gradcheck

from pnpd_torch import (
    FISTA,
    L1,
    NPD,
    NPDIT,
    PNPD,
    TV,
    BootstrapSchedule,
    Bounds,
    Denoiser,
    Hessian,
    LinearOperator,
    Poisson,
    blur,
    gaussian_psf,
    motion_psf,
)
from tests.solvers import dense
from tests.solvers.dense import assert_matches
from tests.solvers.problems import assert_same, error, problem, random_psf, trained, uniform

OBSERVED, PSF = problem((5, 6), (2, 3))
A, W, B = dense.matrices(OBSERVED, PSF)
WEIGHTS = 400 * 5 ** -uniform(5, 6, seed=6)
MISSING = uniform(5, 6, seed=4) < 0.15
KNOWN = ~MISSING.numpy().ravel()


def lengths(matrix, u):
    return cp.sum(cp.norm(cp.reshape(matrix @ u, (-1, u.size), order="C"), axis=0))


def minimise(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)


def as_far_as_clipping_allows(b, black, white):
    """The light that reached the sensor: a variable, with the constraints that `b` puts on it."""
    light, low, high = cp.Variable(len(b)), b <= black, b >= white
    assert low.any()
    assert high.any()
    return light, light[~low] >= b[~low], light[~high] <= b[~high]


def counted(scene, psf, background, read_noise):
    rng = np.random.default_rng(0)
    mean = (blur(scene, psf) + background).clamp(min=0).numpy()
    return torch.tensor(rng.poisson(mean) + np.asarray(read_noise) * rng.normal(size=mean.shape))


def test_clipped_pixels_only_bound_the_blurred_picture():
    black, white = np.quantile(B, [0.2, 0.7]).tolist()
    observed, u = OBSERVED.clamp(black, white), cp.Variable(30)
    light, *limits = as_far_as_clipping_allows(observed.numpy().ravel(), black, white)
    minimise(cp.sum_squares(A @ u - light) / 2 + 0.01 * lengths(W, u), *limits)
    solver = NPD(400, 0.01, inner_iterations=10)
    assert_matches(solver(observed, PSF, clipping=(black, white)), u.value, atol=1e-3)


@pytest.mark.parametrize("boundary", ["periodic", "open"])
def test_each_image_has_its_own_levels_and_one_that_is_not_reached_changes_nothing(boundary):
    solver, batch = PNPD(4, 0.01, boundary=boundary), OBSERVED.clamp(max=0.75).expand(2, 1, 5, 6)
    clipped, plain = solver(batch, PSF, clipping=torch.tensor([0.75, 2.0]))
    assert_same(plain, solver(batch[0], PSF))
    assert_same(clipped, solver(batch[0], PSF, clipping=(None, 0.75)))
    assert_same(clipped, -solver(-batch[0], PSF, clipping=(-0.75, None)))
    assert error(clipped, plain) > 1e-3


@pytest.mark.parametrize(
    ("solver", "matrix"),
    [
        (NPD(300, 2.0, inner_iterations=10), W),
        (NPDIT(300, 2.0, 0.5, backtracking=True, extrapolate=False), W),
        (NPDIT(400, 2.0, 0.5, extrapolate=False, regularizer=Hessian()), None),
    ],
    ids=["NPD", "backtracking", "Hessian"],
)
def test_the_limit_with_weights_minimises_chi_squared(solver, matrix):
    u, w = cp.Variable(30), WEIGHTS.numpy().ravel() * KNOWN
    matrix = dense.hessian_matrix((5, 6)) if matrix is None else matrix
    least = minimise(w @ cp.square(A @ u - B) / 2 + 2 * lengths(matrix, u))
    state = solver.run(OBSERVED, PSF, weights=WEIGHTS, missing=MISSING)
    assert_matches(state.image, u.value, atol=1e-3)
    assert state.objective.item() == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize("method", [PNPD, FISTA])
def test_equal_weights_divide_lam_and_a_weight_of_zero_is_a_missing_pixel(method):
    solver, batch = method(4, boundary="open"), OBSERVED.expand(2, 1, 5, 6)
    factors, options = torch.tensor([0.01, 300.0]).double(), {"clipping": 0.8}
    weights = factors.reshape(2, 1, 1, 1) * ~MISSING
    result = solver(batch.masked_fill(MISSING, torch.nan), PSF, weights=weights, **options)
    lam = solver.schedule()["lam"][0] / factors
    assert_same(result, solver(batch, PSF, missing=MISSING, lam=lam, **options))


@pytest.mark.parametrize(
    ("shape", "psf_shape", "regularizer", "matrix"),
    [
        ((5, 6), (2, 3), Hessian(), dense.hessian_matrix),
        ((3, 3, 4), (2, 2, 3), TV(), dense.gradient_matrix),
    ],
    ids=["Hessian", "volume"],
)
def test_the_limit_with_photons_is_the_most_probable_scene(shape, psf_shape, regularizer, matrix):
    psf, scene = 1.3 * random_psf(*psf_shape), 300 * uniform(*shape) ** 8
    background, read_noise = 1 + uniform(*shape, seed=1), 1 + uniform(shape[-1], seed=2)
    observed, u = counted(scene, psf, background, read_noise), cp.Variable(scene.numel())
    variance = read_noise.square().expand(shape)
    z = dense.blur_matrix(psf, shape) @ u + (background + variance).numpy().ravel()
    c = (observed + variance).clamp(min=0).numpy().ravel()
    least = minimise(cp.sum(cp.kl_div(c, z)) + 0.005 * lengths(matrix(shape), u), u >= 0)
    assert (u.value < 1e-4).any()
    likelihood = Poisson(read_noise=read_noise, background=background)
    solver = NPD(300, 0.005, inner_iterations=2, regularizer=regularizer)
    state = solver.run(observed, psf, likelihood=likelihood)
    assert_matches(state.image, u.value, atol=1e-3 * u.value.max())
    assert state.objective.item() == pytest.approx(least, rel=1e-3)


def test_the_limit_with_photons_an_open_boundary_missing_pixels_and_clipping():
    psf, frame, seen = random_psf(1, 3), (3, 16), np.s_[:, 4:12]
    observed = counted(60 * uniform(*frame) ** 2, psf, 2, 0)[seen].clamp(12, 35)
    missing, u = uniform(3, 8, seed=5) < 0.1, cp.Variable(48)
    rows = dense.blur_matrix(psf, frame).reshape(*frame, -1)[seen][~missing]
    light, *limits = as_far_as_clipping_allows(observed[~missing].numpy(), 12, 35)
    penalty = 0.03 * lengths(dense.gradient_matrix(frame), u)
    minimise(cp.sum(cp.kl_div(light, rows @ u + 2)) + penalty, u >= 0, *limits)
    solver = PNPD(600, 0.03, BootstrapSchedule(0.1, 10), boundary="open", extrapolate=False)
    options = {"likelihood": Poisson(background=2), "missing": missing, "clipping": (12, 35)}
    assert_matches(solver(observed, psf, **options), u.value.reshape(frame)[seen].ravel(), 0.02)


def test_without_a_regulariser_a_step_near_the_data_is_richardson_and_lucys():
    start = 50 + 10 * uniform(5, 6)
    observed, u = counted(start, PSF, 0, 0), start.numpy().ravel()
    expected = (u + 4) * (A.T @ ((observed.numpy().ravel() + 4) / (A @ u + 4))) - 4
    result = NPD(1, 0.0)(observed, PSF, start=start, likelihood=Poisson(read_noise=2))
    assert_matches(result, expected, atol=1e-10)


@pytest.mark.parametrize("psf", [gaussian_psf(1.5), motion_psf(7.0, 30.0)], ids=["round", "motion"])
def test_stars_over_five_decades_settle_in_float32_and_sooner_with_pnpd(psf):
    scene = torch.zeros(40, 40)
    scene[[3, 12, 20, 29, 14], [20, 10, 27, 12, 20]] = torch.tensor([1e4, 1e6, 1e3, 1e5, 1e2])
    observed, scene = counted(scene, psf, 0, 0)[4:-4, 4:-4].float(), scene[4:-4, 4:-4]
    plain, early, late = (
        method(iterations, 1e-4, boundary="open", inner_iterations=1).run(
            observed, psf, likelihood=Poisson()
        )
        for method, iterations in ((NPD, 8), (PNPD, 8), (PNPD, 80))
    )
    assert error(early.image, scene) < error(plain.image, scene)
    assert error(late.image, scene) < 0.02
    assert late.relative_change < 1e-3
    assert late.image.min() >= 0


def test_a_denoiser_serves_photons_and_leaves_no_negative_light():
    observed = counted(30 * uniform(5, 6) ** 8, PSF, 0, 1)
    solver = PNPD(3, regularizer=Denoiser(nn.Threshold(1.0, -1.0)))
    result = solver(observed, PSF, likelihood=Poisson(read_noise=1))
    assert result.min() == 0
    assert result.max() > 1


def with_weights(solver, observed, psf, levels):
    return solver(observed, psf, weights=levels)


def with_photons(solver, observed, psf, levels):
    likelihood = Poisson(read_noise=levels[0], background=levels)
    return solver(20 * observed, psf, likelihood=likelihood, missing=MISSING, clipping=17)


each_noise = pytest.mark.parametrize("call", [with_weights, with_photons])


@each_noise
@pytest.mark.parametrize("method", [NPD, PNPD])
def test_gradcheck_of_the_data_the_psf_the_noise_and_the_schedule(call, method):
    regularizer = Bounds(beside=Hessian()) if method is NPD else TV()
    solver = method(2, 0.05, boundary="open", learnable=True, regularizer=regularizer)
    parameters = dict(trained(solver.double()).named_parameters())

    def function(observed, psf, levels, *values):
        def layer(*data, **options):
            given = dict(zip(parameters, values, strict=True))
            return torch.func.functional_call(solver, given, data, options)

        return call(layer, observed, psf, levels)

    point = [each.clone().requires_grad_() for each in (OBSERVED, 1.2 * PSF, WEIGHTS / 200)]
    torch.manual_seed(0)
    assert gradcheck(function, (*point, *parameters.values()), fast_mode=True, atol=1e-7)


@each_noise
def test_the_kernels_checkpoints_and_vmap_agree_where_only_the_noise_is_tracked(call):
    levels, results = (WEIGHTS / 200).requires_grad_(), []
    for options in ({"backend": "torch"}, {"checkpoint": True}):
        solver = PNPD(7, 0.05, inner_iterations=1, **options)
        result = call(solver, OBSERVED, PSF, levels)
        results.append((result, *torch.autograd.grad(result.square().mean(), levels)))
    assert_same(*results, atol=1e-9)
    assert_same(call(solver, OBSERVED, PSF, levels.detach()), result, atol=1e-9)
    with torch.no_grad():
        mapped = torch.vmap(lambda each: call(solver, OBSERVED, PSF, each))(levels.expand(2, 5, 6))
    assert_same(mapped[1], result, atol=1e-9)


def test_gradients_are_finite_in_the_dark():
    observed, psf = torch.zeros(6, 6, requires_grad=True), torch.eye(3).div(3).requires_grad_()
    zero = torch.zeros((), requires_grad=True)
    solver = PNPD(3, learnable=True, regularizer=Hessian())
    for options in ({"likelihood": Poisson(read_noise=zero, background=zero)}, {"weights": zero}):
        inputs = observed, psf, zero, *solver.parameters()
        grads = torch.autograd.grad(solver(observed, psf, **options).sum(), inputs)
        assert all(grad.isfinite().all() for grad in grads)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"clipping": "white"}, r"clipping must be the white level or a pair"),
        ({"clipping": torch.ones(3)}, r"one for each image, \(1,\)"),
        ({"clipping": (1, 0)}, r"black level below its white"),
        ({"weights": WEIGHTS.numpy()}, r"weights must be a torch.Tensor"),
        ({"weights": WEIGHTS.T}, r"weights has shape \(6, 5\); it must broadcast"),
        ({"weights": -WEIGHTS}, r"weights holds negative.*1/variance"),
        ({"weights": WEIGHTS / MISSING}, r"weights holds negative, NaN or infinite"),
        ({"weights": WEIGHTS, "likelihood": Poisson()}, r"leave out one of them"),
        ({"likelihood": "poisson"}, r"likelihood must be Poisson\(read_noise"),
        ({"likelihood": Poisson(read_noise=-1)}, r"read_noise must be .* at least 0"),
        ({"likelihood": Poisson(background=-WEIGHTS)}, r"background holds negative.*in photons"),
        ({"likelihood": Poisson(background=WEIGHTS[None])}, r"background has shape \(1, 5, 6\)"),
        ({"likelihood": Poisson(), "psf": PSF - 0.1}, r"psf holds negative.*clamp it at 0"),
        ({"likelihood": Poisson(), "solver": NPDIT(2)}, r"use NPD or PNPD"),
        ({"likelihood": Poisson(), "solver": FISTA(2, regularizer=L1())}, r"use NPD or PNPD"),
        ({"likelihood": Poisson(), "solver": NPD(2, backend="fused")}, r"use 'auto'"),
        (
            {"likelihood": Poisson(), "psf": LinearOperator(torch.neg, torch.neg)},
            r"negative values",
        ),
    ],
)
def test_a_call_names_what_is_wrong(options, message):
    options = dict(options)
    solver, psf = options.pop("solver", PNPD(2)), options.pop("psf", PSF)
    with pytest.raises((TypeError, ValueError), match=message):
        solver(OBSERVED, psf, **options)
