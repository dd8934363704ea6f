"""Any linear operator in place of a PSF, with P⁻¹ by conjugate gradients."""

import pytest
import torch
from torch.nn.functional import avg_pool2d, interpolate

from benchmarks.training_step import kept_bytes
from pnpd_torch import NPD, NPDIT, PNPD, History, LinearOperator, blur
from pnpd_torch.operators.system import conjugate_gradients
from tests.solvers.problems import assert_same, each_backend, each_method, error, problem, uniform


def from_matrix(matrix, shape, **options):
    return LinearOperator(
        lambda u: u.flatten(2) @ matrix.T, lambda y: (y @ matrix).unflatten(2, shape), **options
    )


def projections(size, angles):
    """The matrix of parallel-beam tomography, scaled to norm 1."""
    y, x = torch.cartesian_prod(*[torch.arange(size) - (size - 1) / 2] * 2).T
    theta = torch.arange(angles)[:, None, None] * torch.pi / angles
    bins = torch.arange(-0.75 * size, 0.75 * size)[:, None]
    matrix = (1 - (x * theta.cos() + y * theta.sin() - bins).abs()).clamp(min=0).flatten(0, 1)
    return matrix / torch.linalg.matrix_norm(matrix, 2)


def test_conjugate_gradients_solve_each_system_of_a_batch():
    factor = uniform(6, 6)
    matrix = factor @ factor.T + torch.eye(6)
    target = uniform(3, 6, seed=1) * torch.tensor([[1], [1e-6], [0]])
    solution = conjugate_gradients(lambda x: x @ matrix, target, 50, 0)
    torch.testing.assert_close(solution @ matrix, target, rtol=1e-10, atol=0)


@each_method
@each_backend
def test_a_blur_given_as_an_operator_gives_the_result_of_its_psf(method, backend):
    observed, psf = problem((2, 1, 7, 9), (3, 3))
    operator = LinearOperator(
        lambda u: blur(u, psf), lambda y: blur(y, psf.flip(0, 1)), norm=1, cg_tolerance=1e-10
    )
    solver = method(2, 0.02, inner_iterations=2, backend=backend)
    assert_same(solver(observed, operator), solver(observed, psf), atol=1e-8)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_preconditioning_speeds_up_a_small_tomography_problem():
    phantom = torch.zeros(16, 16)
    phantom[3:12, 4:13], phantom[6:9, 6:9] = 1, 0.4
    matrix = projections(16, 8)
    sinogram, operator = matrix @ phantom.ravel(), from_matrix(matrix, (16, 16))
    history = History(phantom)
    PNPD(20, 1e-2, 0.01).run(sinogram, operator, callback=history)
    assert history.rre[-1] < 0.03
    assert history.objective[-1] < history.objective[0] / 10
    assert history.rre[-1] < error(NPD(20, 1e-4)(sinogram, operator), phantom) / 3


def test_the_step_follows_from_the_estimated_norm():
    matrix = 5 * projections(8, 12)
    image = uniform(2, 1, 8, 8).float()
    data = image.flatten(2) @ matrix.T
    restored = NPD(100, 0)(data, from_matrix(matrix, (8, 8)))
    assert restored.shape == image.shape
    assert error(restored.flatten(2) @ matrix.T, data) < 0.01


def test_gradients_reach_the_data_the_operator_and_nu():
    def restore(data, matrix, nu):
        operator = from_matrix(matrix, (2, 3), norm=3, cg_tolerance=0)
        return NPDIT(2, 0.02, inner_iterations=1)(data, operator, nu=nu)

    point = [tensor.requires_grad_() for tensor in (uniform(4), uniform(4, 6), uniform(1))]
    assert torch.autograd.gradcheck(restore, point, fast_mode=True)


def as_operator(psf, **options):
    return LinearOperator(lambda u: blur(u, psf), lambda y: blur(y, psf.flip(0, 1)), **options)


@pytest.mark.parametrize("method", [PNPD, NPDIT])
@pytest.mark.parametrize("brightness", [0, 1], ids=["black", "flat"])
@pytest.mark.parametrize("scale", [1, 1e-14], ids=["plain", "faint"])
def test_the_gradient_is_right_where_the_solve_ends_at_once(method, brightness, scale):
    (observed, psf), solver = problem((7, 9), (3, 3), torch.float32), method(2, inner_iterations=1)
    image, weights = torch.full_like(observed, brightness, requires_grad=True), scale * observed

    def loss(picture, operator):
        return (solver(picture, operator) * weights).sum()

    operator = as_operator(psf, norm=1, cg_iterations=25)
    (expected,) = torch.autograd.grad(loss(image, psf), image)
    assert error(torch.autograd.grad(loss(image, operator), image)[0], expected) < 1e-3
    assert error(torch.func.grad(loss)(image, operator), expected) < 1e-3


def test_second_and_forward_derivatives_pass_the_solve():
    def restore(data, matrix, nu):
        operator = from_matrix(matrix / 3, (2, 3), norm=1, cg_tolerance=0, cg_iterations=20)
        return PNPD(1, 0.02, inner_iterations=1, backend="torch")(data, operator, nu=nu + 1)

    point = [tensor.requires_grad_() for tensor in (uniform(4), uniform(4, 6), uniform(1))]
    assert torch.autograd.gradcheck(restore, point, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(restore, point, fast_mode=True)


def test_the_backward_pass_keeps_nothing_of_the_solves_steps():
    (observed, psf), solver = problem((16, 16), (3, 3)), PNPD(2, nu=0.01, learnable=True)

    def kept(steps):
        operator = as_operator(psf, norm=1, cg_iterations=steps)
        return kept_bytes(lambda: solver(observed, operator).sum())

    assert kept(12) == kept(2)


def test_autocast_does_not_coarsen_the_operator():
    operator, data = from_matrix(projections(4, 3), (4, 4)), uniform(18).float()
    expected = PNPD(2)(data, operator)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(PNPD(2)(data, operator), expected)


@pytest.mark.parametrize(
    ("forward", "adjoint"),
    [
        (lambda u: u, lambda y: 0.9 * y),
        (lambda u: u, lambda y: y / 2),
        (lambda u: avg_pool2d(u, 2), lambda y: interpolate(y, scale_factor=2)),
        (
            lambda u: interpolate(u, scale_factor=0.25, mode="bicubic"),
            lambda y: interpolate(y, scale_factor=4, mode="bicubic") / 16,
        ),
    ],
    ids=["near", "halved", "unscaled", "interpolations"],
)
def test_an_adjoint_that_is_not_the_transpose_but_converges_gets_a_warning(forward, adjoint):
    observed = forward(uniform(1, 1, 16, 16))
    with pytest.warns(RuntimeWarning, match="not the transpose"):
        restored = NPD(30, 1e-5)(observed, LinearOperator(forward, adjoint))
    assert (forward(restored) - observed).abs().max() < 0.01


@pytest.mark.parametrize(
    ("forward", "adjoint", "options", "message"),
    [
        (lambda u: u, lambda y: y[0], {}, r"adjoint maps observed.*\(B, C, H, W\)"),
        (lambda u: u[..., 1:], lambda y: y, {}, "each other's transpose"),
        (lambda u: u, lambda y: -y, {}, "not the transpose.*diverge.*differ by 200%"),
        (lambda u: u.roll(1, -1), lambda y: y.roll(1, -1), {}, "not the transpose"),
        (torch.zeros_like, torch.zeros_like, {}, "only zeros"),
        (lambda u: u, lambda y: y, {"boundary": "open"}, "needs a PSF"),
    ],
)
def test_an_operator_that_does_not_fit_is_named(forward, adjoint, options, message):
    with pytest.raises(ValueError, match=message):
        PNPD(2, **options)(uniform(4, 4), LinearOperator(forward, adjoint))
