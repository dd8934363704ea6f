"""Trainable schedules, and a denoiser in place of the prox."""

import pytest
import torch
from torch import nn

from pnpd_torch import NPD, NPDIT, PNPD, BootstrapSchedule, Denoiser, ScaledLam
from tests.solvers import dense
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
)


def learned_names(solver):
    return {name.split(".")[1] for name, _ in solver.named_parameters()}


def train(solver, steps, rate=0.05):
    """The loss of each step."""
    (observed, psf), sharp = problem((2, 1, 12, 12), dtype=torch.float32), blocks(2, 1, 12, 12)
    optimizer, losses = torch.optim.Adam(solver.parameters(), rate), []
    for _ in range(steps):
        optimizer.zero_grad()
        loss = (solver(observed, psf) - sharp).square().mean()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    return losses


@each_method
def test_the_user_chooses_what_is_trained(method):
    solver = method(4, learnable=True)
    assert learned_names(solver) == ({"lam"} if method is NPD else {"lam", "nu"})
    assert all(parameter.shape == (4,) for parameter in solver.parameters())
    assert learned_names(method(4, learnable=["beta", "gamma"])) == {"beta", "gamma"}
    assert learned_names(method(4, learnable="alpha")) == {"alpha"}
    assert learned_names(method(4)) == set()


@each_method
@each_backend
@each_boundary
def test_untrained_it_gives_the_fixed_result(method, backend, boundary):
    options = {"backend": backend, "boundary": boundary}
    solver = method(6, learnable=all_names(method), **options)
    assert_same(solver(*problem()), method(6, **options)(*problem()))


@each_method
def test_training_lowers_the_loss(method):
    losses = train(method(3, learnable=all_names(method)), 15)
    assert losses[-1] < 0.8 * losses[0]


@pytest.mark.parametrize("offset", [-torch.inf, -1e6, -30, 30, 1e6, torch.inf])
@pytest.mark.parametrize("form", ["shifted", "blended"])
def test_values_stay_in_range_whatever_the_optimiser_does(offset, form):
    solver = PNPD(4, preconditioner=form, learnable=all_names(PNPD))
    for parameter in solver.parameters():
        parameter.data.fill_(offset)
    most = {"alpha": 2, "beta": 2, "gamma": 1, "nu": 1 if form == "blended" else 1e9, "lam": 1e9}
    for name, values in solver.schedule().items():
        assert (values[1:] > 0).all()
        assert (values <= most[name]).all()
    assert all(t.isfinite().all() for t in gradients(solver, *problem(dtype=torch.float32)))


def test_a_schedule_spoiled_by_nan_is_named():
    solver = PNPD(3, learnable=True)
    next(solver.parameters()).data[1] = torch.nan
    with pytest.raises(ValueError, match="NaN in the solver's schedule"):
        solver(*problem())


def test_the_schedule_reads_as_the_values_in_use():
    solver = trained(PNPD(5, ScaledLam(1e-3), BootstrapSchedule(0.1, 9), learnable=True))
    values = solver.schedule()
    assert all(v.shape == (5,) and not v.requires_grad for v in values.values())
    rebuilt = PNPD(5, values["lam"], values["nu"], preconditioner="blended")
    assert_same(rebuilt(*problem()), solver(*problem()))


@each_method
def test_a_frozen_solver_gives_the_same_result_and_trains_no_more(method):
    solver = trained(method(5, learnable=all_names(method), boundary="open"))
    frozen = solver.freeze()
    assert type(frozen) is method
    assert list(frozen.parameters()) == []
    assert_same(frozen(*problem()), solver(*problem()))
    assert solver(*problem()).requires_grad


def test_extra_iterations_follow_the_schedule_with_safe_constants():
    solver = trained(NPDIT(3, learnable=all_names(NPDIT)))
    before, fixed = solver.schedule(), NPDIT(7, 0.01).schedule()
    fixed["nu"][:] = before["nu"][-1]
    for name, values in solver.freeze(4, lam=0.01).schedule().items():
        assert torch.equal(values, torch.cat([before[name], fixed[name][3:]]))


class Shrink(nn.Module):
    def forward(self, image, sigma):
        assert sigma.shape == (len(image),)
        return image / (1 + sigma.reshape(-1, 1, 1, 1) ** 2)


def test_a_denoiser_that_is_a_prox_minimises_its_model():
    observed, psf = problem()
    A, _, b = (torch.tensor(matrix) for matrix in dense.matrices(observed, psf))
    weighted = A.T @ torch.linalg.inv(A @ A.T + 0.1 * torch.eye(len(b)).double())
    expected = torch.linalg.solve(weighted @ A + 0.5 * torch.eye(len(b)), weighted @ b)
    solver = PNPD(120, 0.5, alpha=0.8, regularizer=Denoiser(Shrink(), takes_sigma=True))
    assert_same(solver(observed, psf).ravel(), expected, atol=1e-9)


def test_a_denoiser_has_a_finite_gradient_at_no_noise():
    lam = torch.zeros(1, requires_grad=True)
    PNPD(2, regularizer=Denoiser(Shrink(), takes_sigma=True))(*problem(), lam=lam).sum().backward()
    assert lam.grad.isfinite().all()


@each_boundary
def test_a_denoiser_trains_with_the_rest(boundary):
    network = nn.Conv2d(1, 1, 3, padding=1)
    nn.init.constant_(network.weight, 1 / 9)
    nn.init.zeros_(network.bias)
    solver = PNPD(3, regularizer=Denoiser(network), learnable=True, boundary=boundary)
    before = [parameter.clone() for parameter in solver.parameters()]
    losses = train(solver, 15, rate=0.002)
    assert losses[-1] < 0.95 * losses[0]
    assert len(before) == 3
    assert not any(map(torch.equal, before, solver.parameters()))
    assert not any(parameter.requires_grad for parameter in solver.freeze().parameters())
    assert network.weight.requires_grad


def test_a_denoiser_in_half_precision_gets_its_own_dtype():
    solver = PNPD(2, regularizer=Denoiser(nn.PReLU())).bfloat16()
    observed, psf = problem(dtype=torch.bfloat16)
    result = solver(observed, psf)
    assert_same(result, solver.float()(observed, psf), atol=0.02)


def test_a_denoiser_must_keep_the_shape():
    observed, psf = problem()
    with pytest.raises(ValueError, match="it must keep the shape"):
        PNPD(2, regularizer=Denoiser(nn.MaxPool2d(2)))(observed, psf)
