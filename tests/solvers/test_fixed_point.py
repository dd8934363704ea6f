"""With `implicit=True` the gradient is that of the limit."""

import pytest
import torch

from benchmarks.training_step import kept_bytes
from pnpd_torch import (
    FISTA,
    NPD,
    NPDIT,
    PNPD,
    TV,
    Bounds,
    LinearOperator,
    Poisson,
    blur,
    load_model,
    save_model,
)
from pnpd_torch.solvers.fixed_point import gmres
from tests.solvers.problems import assert_same, error, problem, trained, uniform

OBSERVED, PSF = problem((2, 1, 6, 8), (3, 3))
PLAIN = {"extrapolate": False}

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def gradients(restore):
    inputs = [t.clone().requires_grad_() for t in (OBSERVED, PSF, torch.tensor([0.02, 0.01]))]
    result = restore(*inputs[:2], lam=inputs[2])
    return result, *torch.autograd.grad((result * uniform(*result.shape, seed=3)).sum(), inputs)


def test_gmres_solves_each_system_of_a_batch():
    matrix = torch.eye(30) + (uniform(30, 30) - 0.5) / 3
    target = uniform(3, 30, seed=1) * torch.tensor([[1], [1e-30], [0]])
    solution, residual = gmres(lambda x: x @ matrix, target, 100)
    torch.testing.assert_close(solution @ matrix, target, rtol=1e-3, atol=0)
    assert residual.max() < 1e-5


@pytest.mark.parametrize(
    ("method", "options", "call"),
    [
        (PNPD, PLAIN, {}),
        (PNPD, PLAIN | {"backend": "torch"}, {"missing": OBSERVED > 0.85}),
        (PNPD, PLAIN | {"regularizer": Bounds(0.3, beside=TV()), "backend": "fused"}, {}),
        (PNPD, PLAIN, {"likelihood": Poisson(read_noise=0.5)}),
        (NPDIT, PLAIN | {"nu": 0.5}, {}),
        (FISTA, {}, {}),
    ],
    ids=["fused", "missing", "bounds", "photons", "npdit", "fista"],
)
def test_it_is_the_gradient_of_a_long_unrolled_run(method, options, call):
    # The derivative of the iterates settles later than they do, and inertia makes them ring.
    short, long = (400, 600) if method is FISTA else (300, 450)
    solvers = method(short, implicit=True, **options), method(long, **options)
    found, expected = (gradients(lambda *a, s=s, **k: s(*a, **k, **call)) for s in solvers)
    assert_same(found[0], expected[0], atol=1e-4)
    assert max(map(error, found[1:], expected[1:])) < 0.01


def test_a_run_to_a_tolerance_and_an_operator_have_it_too():
    solver = PNPD(300, implicit=True, **PLAIN)
    expected = gradients(solver)
    stopped = gradients(lambda *a, **k: solver.run(*a, tolerance=1e-7, **k).image)
    assert max(map(error, stopped, expected)) < 0.01

    def through_an_operator(observed, psf, lam):
        maps = lambda u: blur(u, psf), lambda y: blur(y, psf.flip(0, 1))
        return FISTA(150, implicit=True)(observed, LinearOperator(*maps, norm=1), lam=lam)

    exact = gradients(FISTA(150, implicit=True))
    assert max(map(error, gradients(through_an_operator), exact)) < 0.01


def test_its_memory_does_not_grow_with_the_iterations():
    def kept(iterations):
        solver = PNPD(iterations, 0.02, implicit=True, **PLAIN)
        return kept_bytes(lambda: solver(OBSERVED, PSF.clone().requires_grad_()).square().sum())

    assert kept(300) == kept(100)


def test_a_learnable_parameter_is_one_number_with_the_slope_of_the_limit(tmp_path):
    solver = trained(PNPD(300, 0.02, learnable=["lam"], implicit=True, **PLAIN).double())
    solver(OBSERVED, PSF).square().sum().backward()
    (offset,), lam = solver.parameters(), solver.schedule()["lam"][0].item()
    with torch.no_grad():
        up, down = (solver(OBSERVED, PSF, lam=lam * (1 + h)).square().sum() for h in (1e-5, -1e-5))
    assert offset.grad.item() == pytest.approx((up - down).item() / 2e-5, rel=0.01)
    save_model(solver, tmp_path / "model")
    assert load_model(tmp_path / "model").implicit
    assert torch.equal(load_model(tmp_path / "model")(OBSERVED, PSF), solver(OBSERVED, PSF))


def test_under_a_transform_the_iterations_are_differentiated():
    found, expected = (
        torch.func.grad(lambda image, s=solver: s(image, PSF).square().sum())(OBSERVED)
        for solver in (PNPD(3, implicit=True), PNPD(3))
    )
    assert torch.equal(found, expected)


def test_what_it_cannot_give_is_said():
    observed = OBSERVED.clone().requires_grad_()
    with pytest.warns(RuntimeWarning, match="run has not settled.*raise iterations"):
        loss = NPD(2, implicit=True)(observed, PSF).square().sum()
    with pytest.raises(RuntimeError, match="no second derivatives"):
        torch.autograd.grad(loss, observed, create_graph=True)
    with pytest.warns(RuntimeWarning, match="gradient has not settled"):
        loss.backward()
    with pytest.raises(ValueError, match="choose one"):
        PNPD(implicit=True, checkpoint=True)
