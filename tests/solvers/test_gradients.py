"""Gradients for the image, the PSF and every parameter, and what they keep in memory."""

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from benchmarks.training_step import kept_bytes
from pnpd_torch import FISTA, NPD, NPDIT, PNPD, TV, Bounds, WaveletL1
from tests.solvers.problems import (
    all_names,
    assert_same,
    blocks,
    each_backend,
    each_boundary,
    each_method,
    gradients,
    problem,
    trained,
    uniform,
)


def as_function(solver, shape=(2, 1, 5, 6), psf_shape=(2, 3), **options):
    """The solver as a function of the image, the PSF and its parameters, and a point."""
    parameters = dict(trained(solver.double()).named_parameters())

    def function(observed, psf, *values):
        values = dict(zip(parameters, values, strict=True))
        return torch.func.functional_call(solver, values, (observed, psf), options)

    observed, psf = problem(shape, psf_shape)
    # Above 1 the default α depends on the PSF.
    return function, (observed.requires_grad_(), (1.2 * psf).requires_grad_(), *parameters.values())


def assert_gradcheck(function, point, check=gradcheck):
    torch.manual_seed(0)
    assert check(function, point, fast_mode=True, atol=1e-8, rtol=1e-5)


@each_method
@each_backend
@each_boundary
def test_gradcheck(method, backend, boundary):
    solver = method(3, 0.02, learnable=all_names(method), backend=backend, boundary=boundary)
    assert_gradcheck(*as_function(solver))


@each_backend
def test_gradcheck_where_the_safeguard_caps_the_inertia(backend):
    options = {"alpha": [1e-3, 1, 1, 1], "backend": backend}
    solver = PNPD(4, 0.02, learnable=["lam", "gamma"], **options)
    assert torch.equal(*(PNPD(4, gamma=[0, 0, g, g], **options)(*problem()) for g in (0.5, 0.9)))
    assert_gradcheck(*as_function(solver))


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        (PNPD(2, 0.02, preconditioner=(0.2, 0.5, 0.3), learnable=True), {}),
        (PNPD(2, 0.02, preconditioner="blended", learnable=True), {}),
        (PNPD(2, 0.02, regularizer=Bounds(0.3, 0.7, beside=TV()), learnable=True), {}),
        (PNPD(2, 0.02, learnable=True), {"missing": uniform(5, 6) < 0.3}),
        (PNPD(2, 0.02, learnable=True), {"shape": (3, 4, 5), "psf_shape": (2, 3, 2)}),
        (NPDIT(2, 0.02, backtracking=True, learnable=True), {}),
        (FISTA(3, 0.02, regularizer=WaveletL1("db2", 1), learnable=True), {}),
    ],
    ids=["polynomial", "blended", "bounds", "missing", "volume", "backtracking", "wavelets"],
)
def test_gradcheck_of_the_other_methods(solver, options):
    assert_gradcheck(*as_function(solver, **options))


@each_backend
@pytest.mark.parametrize("method", [NPDIT, PNPD])
def test_gradcheck_of_values_predicted_for_each_image(method, backend):
    solver, (observed, psf) = method(3, backend=backend), problem((2, 1, 5, 6))
    point = (uniform(2) / 20).requires_grad_(), (0.1 + uniform(2, 3)).requires_grad_()
    assert_gradcheck(lambda lam, nu: solver(observed, psf, lam=lam, nu=nu), point)


@each_method
@each_boundary
def test_second_derivatives_work_on_the_torch_back_end(method, boundary):
    solver = method(2, 0.02, learnable=True, backend="torch", boundary=boundary, inner_iterations=2)
    assert_gradcheck(*as_function(solver), check=gradgradcheck)


def test_the_fused_back_end_names_the_way_to_other_derivatives():
    observed, psf = problem()
    solver = PNPD(2)
    with pytest.raises(RuntimeError, match="backend='torch'"):
        torch.func.jvp(lambda image: solver(image, psf), (observed,), (observed,))
    loss = solver(observed.requires_grad_(), psf).square().sum()
    (gradient,) = torch.autograd.grad(loss, observed, create_graph=True)
    with pytest.raises(RuntimeError, match="backend='torch'"):
        gradient.sum().backward()


@each_method
@each_backend
@each_boundary
def test_gradients_are_finite_on_black_flat_and_saturated_images(method, backend, boundary):
    levels = [torch.full((8, 8), level) for level in (0, 1e-20, 0.5, 1)]
    observed = torch.stack([*levels, blocks(8, 8).float().round()])[:, None]
    solver = method(4, learnable=all_names(method), backend=backend, boundary=boundary)
    _, psf = problem(dtype=torch.float32)
    for lam in (None, 0.0):
        if lam is not None:
            solver = method(4, lam, backend=backend, boundary=boundary)
        assert all(tensor.isfinite().all() for tensor in gradients(solver, observed, psf))


@each_method
@each_backend
def test_checkpoints_leave_the_gradients_as_they_are(method, backend):
    options = {"learnable": all_names(method), "backend": backend, "inner_iterations": 1}
    plain, saving = (method(8, 0.02, checkpoint=c, **options).double() for c in (False, True))
    assert_same(gradients(saving, *problem()), gradients(plain, *problem()))


@pytest.mark.parametrize(
    ("method", "options", "tracked"),
    [
        (PNPD, {}, "observed"),
        (PNPD, {}, "lam"),
        (NPD, {"boundary": "open"}, "psf"),
        (NPDIT, {"inner_iterations": 1}, "observed"),
    ],
)
def test_nested_checkpoints_serve_any_one_input(method, options, tracked):
    inputs = dict(zip(["observed", "psf"], problem(), strict=True), lam=uniform(1) / 20)
    inputs[tracked].requires_grad_()
    plain, saving = (
        torch.autograd.grad(method(37, checkpoint=c, **options)(**inputs).std(), inputs[tracked])
        for c in (False, True)
    )
    assert_same(saving, plain, atol=1e-10)


def step_bytes(iterations, **options):
    solver = PNPD(iterations, learnable=True, **options)
    observed, psf = problem((2, 1, 32, 32), dtype=torch.float32)
    return kept_bytes(lambda: solver(observed, psf).square().mean())


def test_the_fused_step_keeps_at_most_a_third_of_what_autograd_does():
    assert 0 < step_bytes(10, backend="fused") <= step_bytes(10, backend="torch") / 3


def test_200_checkpointed_iterations_keep_at_most_three_times_what_20_do():
    few, many = step_bytes(20, checkpoint=True), step_bytes(200, checkpoint=True)
    assert few < many <= 3 * few
    assert many < 1.5 * step_bytes(20)
