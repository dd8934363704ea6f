"""A solver between other layers: bound to its PSF, in batches, and under a gradient scaler."""

import copy
import warnings

import pytest
import torch
from torch import nn

from pnpd_torch import NPDIT, PNPD, BoundSolver, Denoiser, blur, gaussian_psf, pretrained
from tests.solvers.problems import blocks, each_backend, problem, random_psf

OBSERVED, PSF = problem((2, 1, 8, 10), dtype=torch.float32)


class Lens(nn.Module):
    def __init__(self):
        super().__init__()
        self.sigma = nn.Parameter(torch.tensor(1.0))

    def forward(self):
        return gaussian_psf(self.sigma, 5)


@pytest.mark.parametrize("build", [lambda: PNPD(2), lambda: pretrained("tv")])
def test_a_bound_solver_is_a_layer_that_keeps_its_psf(build):
    psf = PSF.clone()
    network = nn.Sequential(nn.Identity(), BoundSolver(build(), psf))
    expected = build()(OBSERVED, psf)
    psf.zero_()
    assert torch.equal(network(OBSERVED), expected)
    other = nn.Sequential(nn.Identity(), BoundSolver(build(), PSF.flip(0)))
    other.load_state_dict(network.state_dict())
    assert torch.equal(other(OBSERVED), expected)
    assert network.double()[1].psf.dtype == torch.float64


@pytest.mark.parametrize("psf", [nn.Parameter(PSF.clone()), Lens()], ids=["parameter", "module"])
def test_a_bound_psf_trains(psf):
    layer = BoundSolver(PNPD(2), psf)
    layer(OBSERVED, lam=0.01).square().sum().backward()
    (parameter,) = layer.parameters()
    assert parameter.grad.abs().min() > 0


def test_a_psf_whose_gradient_would_be_cut_is_not_bound():
    with pytest.raises(ValueError, match=r"would cut; give an nn\.Parameter"):
        BoundSolver(PNPD(2), Lens()())


@pytest.mark.parametrize(
    ("shape", "fix"),
    [((3, 3, 8, 8), r"image, pass psf\[:, None\]"), ((2, 3, 8, 8), r"channel, pass psf\[None\]")],
)
def test_three_axes_that_may_be_a_batch_get_a_warning_with_both_readings(shape, fix):
    observed, psf = blocks(*shape), random_psf(3, 3, 3)
    with pytest.warns(UserWarning, match=rf"3D PSF for a volume.*2D.*{fix}.*psf\[None, None\]"):
        doubted = PNPD(1)(observed, psf)
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert torch.equal(PNPD(1)(observed, psf[None, None]), doubted)
        blur(blocks(4, 8, 8), psf)


def test_a_batch_of_psfs_that_fits_no_volume_is_told_its_axis():
    with pytest.raises(ValueError, match=r"each image, pass psf\[:, None\]"):
        PNPD(1)(OBSERVED, PSF.expand(2, -1, -1))


def test_a_replica_doubts_a_psf_that_data_parallel_may_have_cut():
    replica = PNPD(1)._replicate_for_data_parallel()
    with pytest.warns(UserWarning, match=r"whole PSF.*piece.*expand.*BoundSolver"):
        replica(OBSERVED, PSF.chunk(2)[0])
    with warnings.catch_warnings(action="error", category=UserWarning):
        replica(OBSERVED, PSF.expand(2, 1, -1, -1))
        BoundSolver(replica, PSF)(OBSERVED)


def assert_the_scaler_skips(network, loss):
    optimizer, scaler = torch.optim.SGD(network.parameters(), 0.1), torch.amp.GradScaler("cpu")
    before = copy.deepcopy(network.state_dict())
    scaler.scale(loss).backward()
    scaler.step(optimizer)
    scaler.update()
    assert scaler.get_scale() == 2**15
    torch.testing.assert_close(network.state_dict(), before, rtol=0, atol=0)


def overflowing():
    layer = nn.Conv2d(1, 1, 1)
    nn.init.constant_(layer.weight, 1e6)
    return layer


@each_backend
@pytest.mark.parametrize("argument", ["observed", "psf", "lam", "start"])
def test_an_overflow_before_the_solver_makes_the_scaler_skip_the_step(backend, argument):
    network = nn.ModuleList([overflowing(), PNPD(3, learnable=True, backend=backend)])
    given = {"observed": OBSERVED, "psf": PSF[None, None], "lam": OBSERVED[:, :, :1, :1]}
    given["start"] = OBSERVED
    with torch.autocast("cpu", torch.float16), pytest.warns(RuntimeWarning, match="scaler skips"):
        loss = network[1](**given | {argument: network[0](given[argument])}).square().mean()
    assert_the_scaler_skips(network, loss)


@pytest.mark.parametrize(
    "build",
    [
        lambda: nn.Sequential(overflowing(), BoundSolver(NPDIT(2, boundary="open"), PSF)),
        lambda: nn.Sequential(overflowing(), BoundSolver(PNPD(2, implicit=True), PSF)),
        lambda: nn.Sequential(overflowing(), BoundSolver(pretrained("tv"), PSF)),
        lambda: BoundSolver(PNPD(2, regularizer=Denoiser(overflowing())), PSF),
    ],
    ids=["npdit", "implicit", "shipped", "denoiser"],
)
def test_an_overflow_passes_every_kind_of_layer(build):
    network = build()
    with torch.autocast("cpu", torch.float16), pytest.warns(RuntimeWarning, match="scaler skips"):
        loss = network(OBSERVED).square().mean()
    assert_the_scaler_skips(network, loss)


@each_backend
def test_an_infinite_gradient_passes_back(backend):
    solver = PNPD(3, learnable=True, backend=backend)
    assert_the_scaler_skips(solver, solver(OBSERVED, PSF).sum() * 1e38)


def test_bad_data_is_refused_under_autocast_too():
    with torch.autocast("cpu", torch.float16), pytest.raises(ValueError, match="observed holds"):
        PNPD(2, learnable=True)(OBSERVED / 0, PSF)


@pytest.mark.filterwarnings("ignore:.*implicit gradient")
@pytest.mark.parametrize("option", ["checkpoint", "implicit"])
def test_a_denoisers_statistics_are_updated_once_an_iteration(option):
    def trained_with(**options):
        torch.manual_seed(0)
        # The spectral norm's buffers change the result too, so a repeated step needs the old ones.
        mixing = nn.utils.parametrizations.spectral_norm(nn.Conv2d(2, 2, 1))
        network = nn.Sequential(mixing, nn.BatchNorm2d(2))
        solver = PNPD(40, regularizer=Denoiser(network), extrapolate=False, **options)
        solver(torch.rand(2, 2, 4, 4), gaussian_psf(0.5, 3)).pow(3).mean().backward()
        return network

    plain, other = trained_with(), trained_with(**{option: True})
    assert other[1].num_batches_tracked == 40
    torch.testing.assert_close(other.state_dict(), plain.state_dict())
    if option == "checkpoint":
        torch.testing.assert_close(*([p.grad for p in n.parameters()] for n in (other, plain)))
