import numpy as np
import pytest
import torch
from scipy import ndimage

from pnpd_torch import PNPD, FilterBank
from pnpd_torch.fused import filter_bank
from tests.solvers.problems import problem, uniform


def random_bank(size, **options):
    bank = FilterBank(3, size, **options).double()
    bank.weight.data = uniform(3, size, size)
    return bank


@pytest.mark.parametrize("size", [2, 3, 4, 5])
def test_each_filter_is_a_periodic_correlation_of_mean_zero(size):
    bank, image = random_bank(size), uniform(1, 1, 9, 11)
    for weight, response in zip(bank.weight.detach(), bank(image)[0, 0].detach(), strict=True):
        expected = ndimage.correlate(image[0, 0], weight - weight.mean(), mode="wrap")
        np.testing.assert_allclose(response, expected, atol=1e-12)


@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize("size", [2, 5])
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (3, 2), (8, 8), (13, 10)])
def test_the_adjoint_is_exact_for_any_shape(shape, size, coupled):
    bank, image = random_bank(size, coupled=coupled), uniform(2, 3, *shape).requires_grad_()
    dual = uniform(2, 3, 3, *shape)
    (expected,) = torch.autograd.grad((bank(image) * dual).sum(), image)
    torch.testing.assert_close(bank.adjoint(dual), expected)


def test_the_norm_is_that_of_the_matrix():
    bank, basis = random_bank(3), torch.eye(24 * 24, dtype=torch.float64).reshape(-1, 1, 24, 24)
    exact = torch.linalg.matrix_norm(bank(basis).flatten(1).detach(), 2) ** 2
    assert bank.norm_squared(2).item() == pytest.approx(exact.item(), rel=1e-5)


def test_coupled_channels_of_a_grey_picture_have_no_differences():
    responses = random_bank(3, coupled=True)(uniform(1, 1, 6, 7).expand(1, 3, 6, 7)).detach()
    assert responses[:, 1:].abs().max() < 1e-12 < responses[:, 0].abs().min()


def test_the_shrinkage_takes_out_weak_responses_and_leaves_strong_ones():
    dual = torch.tensor([1e-3, 1e3]).expand(1, 1, 3, 1, 2)
    weak, strong = (FilterBank(3, 3).prox_conjugate(dual, 1.0, 1.0) / dual).unbind(-1)
    assert (weak > 0.999).all()
    assert (strong < 0.001).all()


def test_gradients_reach_the_picture_and_all_weights():
    solver = PNPD(2, 0.05, inner_iterations=1, regularizer=FilterBank(3, 3, coupled=True)).double()
    observed, psf = problem((2, 5, 6), (3, 3))
    weights = dict(solver.named_parameters())

    # ‖W‖² is found in float32, so the dual step is given.
    def restore(observed, *values):
        state = dict(zip(weights, values, strict=True))
        return torch.func.functional_call(solver, state, (observed, psf), {"beta": 0.9})

    assert len(weights) == 2
    assert torch.autograd.gradcheck(
        restore, (observed.requires_grad_(), *weights.values()), fast_mode=True
    )


def test_bad_sizes_and_volumes_are_refused():
    with pytest.raises(ValueError, match="filters must be below size² = 9"):
        FilterBank(9, 3)
    with pytest.raises(ValueError, match="for 2D pictures"):
        PNPD(2, regularizer=FilterBank())(*problem((6, 7, 8), (3, 3, 3)))


@pytest.mark.parametrize("lam", [0.05, torch.tensor([0.02, 0.1])], ids=["one λ", "λ for each"])
def test_working_in_bands_and_in_place_changes_nothing(lam, monkeypatch):
    monkeypatch.setattr(filter_bank, "_BAND", 100)
    solver = PNPD(3, inner_iterations=2, regularizer=FilterBank(3, 3, coupled=True)).double()
    observed, psf = problem((2, 3, 11, 8), (3, 3))
    tracked = solver(observed, psf, lam=lam)
    with torch.no_grad():
        torch.testing.assert_close(solver(observed, psf, lam=lam), tracked)
