"""Bad input gets an error that names the argument and the fix."""

import pytest
import torch
from torch import nn

from pnpd_torch import (
    ISTA,
    NPD,
    NPDIT,
    PNPD,
    TV,
    Backtracking,
    Bounds,
    Denoiser,
    DivergenceError,
    History,
    ScaledLam,
    WaveletL1,
    blur,
)
from tests.solvers.problems import blocks, each_backend, each_method, problem

OBSERVED, PSF = problem((2, 3, 7, 9))
REMEDIES = r"more inner iterations.*larger nu.*no extrapolation"


def spoiled(tensor, value):
    return tensor.index_fill(-1, torch.tensor([1]), value)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"observed": spoiled(OBSERVED, torch.nan)}, r"observed holds 42 NaN.*missing="),
        ({"observed": spoiled(OBSERVED, torch.inf)}, r"observed holds 42 .*infinite.*replace"),
        ({"observed": OBSERVED[:0]}, r"observed is empty.*at least one pixel"),
        ({"observed": OBSERVED.cdouble(), "clipping": 1}, r"observed is complex.*leave them out"),
        ({"lam_map": OBSERVED[..., 1:]}, r"lam_map has shape.*broadcast to the result's"),
        ({"lam_map": -OBSERVED}, r"lam_map holds negative.*from 0 on"),
        ({"lam_map": 2.0}, r"lam_map must be a torch.Tensor"),
        ({"symmetric": "yes"}, r"symmetric must be True, False or None"),
        ({"observed": OBSERVED.byte()}, r"observed must be a floating.*\.float\(\)"),
        ({"observed": OBSERVED.numpy()}, r"observed must be a torch.Tensor.*as_tensor"),
        ({"observed": OBSERVED[0, 0, 0]}, r"observed has shape \(9,\).*\(H, W\)"),
        ({"observed": OBSERVED[None]}, r"observed has shape.*\(B, C, H, W\)"),
        ({"observed": OBSERVED[0].permute(1, 2, 0)}, r"larger than the image.*channels come"),
        ({"psf": spoiled(PSF, torch.nan)}, r"psf holds 3 NaN.*replace"),
        ({"psf": spoiled(PSF, -torch.inf)}, r"psf holds 3 .*infinite.*replace"),
        ({"psf": 0 * PSF}, r"psf is all zero.*give one"),
        ({"psf": [PSF, 0 * PSF]}, r"psf is all zero for an image"),
        ({"psf": torch.ones(8, 3)}, r"psf \(8, 3\) is larger.*crop"),
        ({"psf": PSF[0]}, r"psf has shape \(4,\); give \(h, w\)"),
        ({"psf": PSF.expand(3, 1, 3, 4)}, r"psf of shape.*first axis must be 1 or 2"),
        ({"psf": PSF.expand(1, 2, 3, 4)}, r"psf of shape.*second 1 or 3"),
        ({"psf": PSF.cfloat()}, r"psf is complex"),
        ({"psf": PSF.long()}, r"psf must be a floating"),
        ({"psf": PSF[:0]}, r"psf is empty"),
        ({"lam": -1}, r"lam must be .* at least 0"),
        ({"lam": torch.tensor([0.1, torch.nan])}, r"lam must be a finite"),
        ({"lam": torch.ones(3)}, r"lam has shape \(3,\).*each image, \(2,\)"),
        ({"nu": torch.tensor([0.1, 0.0])}, r"nu must be .* above 0"),
        ({"mu": 0.1}, r"no argument 'mu'; its call takes lam, nu"),
        ({"start": OBSERVED[0]}, r"start has shape.*give it the result's"),
        ({"start": spoiled(OBSERVED, torch.nan)}, r"start holds 42 NaN"),
        ({"missing": OBSERVED}, r"missing must be a boolean"),
        ({"missing": torch.ones(4, dtype=torch.bool)}, r"missing has shape \(4,\).*broadcast"),
    ],
)
def test_a_call_names_what_is_wrong(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        PNPD(3)(**{"observed": OBSERVED, "psf": PSF} | arguments)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: PNPD(0), r"iterations must be a whole number of at least 1"),
        (lambda: PNPD(2.5), r"iterations must be a whole number"),
        (lambda: PNPD(inner_iterations=0), r"inner_iterations must be"),
        (lambda: PNPD(lam=-1e-3), r"lam must be .* at least 0"),
        (lambda: PNPD(lam=float("nan")), r"lam must be a finite"),
        (lambda: PNPD(lam="0.1"), r"lam must be a number"),
        (lambda: PNPD(lam=torch.ones((), requires_grad=True)), r"lam requires a gradient.*call"),
        (lambda: PNPD(nu=0), r"nu must be .* above 0"),
        (lambda: PNPD(2, nu=[0.1, -1]), r"nu\[1\] must be .* above 0"),
        (lambda: PNPD(3, nu=[0.1, 0.2]), r"nu has 2 values, but iterations is 3; give one"),
        (lambda: PNPD(nu=2, preconditioner="blended"), r"nu must be .* at most 1"),
        (lambda: PNPD(nu=0.1, preconditioner=(0.1, 1)), r"c0 takes the place of nu"),
        (lambda: PNPD(preconditioner=(0.1, -1)), r"preconditioner\[1\] must be"),
        (lambda: PNPD(preconditioner="none"), r"preconditioner must be one of 'shifted'"),
        (lambda: PNPD(boundary="reflect"), r"boundary must be one of 'periodic', 'open'"),
        (lambda: PNPD(backend="cuda"), r"backend must be one of"),
        (lambda: PNPD(alpha=0), r"alpha must be .* above 0"),
        (lambda: PNPD(gamma=1.5), r"gamma must be .* at most 1"),
        (lambda: PNPD(gamma=0.5, extrapolate=False), r"gamma has no effect"),
        (lambda: PNPD(gamma=0, learnable="gamma"), r"gamma is trained.*above 0"),
        (lambda: PNPD(lam=0, learnable=True), r"lam is trained.*above 0"),
        (lambda: PNPD(regularizer="tv"), r"regularizer must be a Regularizer such as TV\(\)"),
        (lambda: PNPD(regularizer=nn.Identity()), r"Denoiser\(network\)"),
        (lambda: PNPD(3, regularizer=[TV()]), r"regularizer has 1 entries"),
        (lambda: PNPD(2, regularizer=[TV(), Denoiser(nn.Identity())]), r"mixes a Denoiser"),
        (lambda: PNPD(regularizer=Bounds(), backend="fused"), r"serves only TV"),
        (lambda: PNPD().freeze(lam=0.1), r"lam and nu are for extra_iterations"),
        (lambda: NPD(nu=0.1), r"unexpected keyword argument 'nu'"),
        (lambda: NPD(lam=ScaledLam(0.1)), r"ScaledLam is for lam of a solver with nu"),
        (lambda: NPD(learnable=["nu"]), r"learnable names 'nu'.*choose from 'lam'"),
        (lambda: NPDIT(backtracking=True, alpha=1), r"backtracking chooses alpha"),
        (lambda: NPDIT(backtracking=Backtracking(delta=1)), r"delta must lie between"),
        (lambda: NPDIT(regularizer=Denoiser(nn.Identity())), r"use PNPD or NPD"),
        (lambda: ISTA(regularizer=TV()), r"TV has no prox in closed form"),
        (lambda: TV(spacing=(1, 0)), r"spacing must be .* above 0"),
        (lambda: TV(spacing=2), r"spacing must hold one distance for each axis"),
        (lambda: Bounds(1, 0), r"lower \(1\) must be below upper"),
        (lambda: Bounds(beside=Denoiser(nn.Identity())), r"beside must be a Regularizer"),
        (lambda: WaveletL1("bior2.2"), r"not an orthogonal wavelet.*'db4'"),
        (lambda: Denoiser(abs), r"network must be a torch.nn.Module"),
        (lambda: History(OBSERVED.numpy()), r"truth must be a torch.Tensor"),
    ],
)
def test_a_constructor_names_what_is_wrong(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


@each_backend
def test_the_spacing_must_fit_the_axes(backend):
    with pytest.raises(ValueError, match="spacing has 3 values, but the PSF has 2 axes"):
        PNPD(2, regularizer=TV(spacing=(2, 1, 1)), backend=backend)(OBSERVED, PSF)


def test_a_watched_run_names_what_is_wrong():
    state = PNPD(3).run(OBSERVED, PSF)
    for solver, options, message in [
        (PNPD(3), {"state": state}, r"state is at iteration 3.*raise it"),
        (PNPD(5, boundary="open"), {"state": state}, r"state holds.*resume with the same"),
        (PNPD(5), {"state": state, "start": OBSERVED}, r"state and start"),
        (PNPD(5), {"state": OBSERVED}, r"state must be what run\(\) returned"),
        (PNPD(5), {"tolerance": -1}, r"tolerance must be"),
        (PNPD(5), {"callback": History(OBSERVED[0])}, r"truth has shape \(3, 7, 9\)"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            solver.run(OBSERVED, PSF, **options)


@each_method
@each_backend
@pytest.mark.parametrize(("alpha", "iterations"), [(3, 30), (1e4, 30), (10, 5)])
def test_a_run_that_blows_up_says_so_and_names_the_remedies(method, backend, alpha, iterations):
    solver = method(iterations, alpha=alpha, backend=backend)
    for run in (solver, solver.run):
        with pytest.raises(DivergenceError, match=REMEDIES):
            run(OBSERVED.float(), PSF)


def test_a_run_that_swings_without_blowing_up_warns():
    with pytest.warns(RuntimeWarning, match=REMEDIES):
        NPDIT(30, 0.02, 0.01, beta=0.12)(OBSERVED, PSF)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_steps_that_grow_on_the_way_to_the_solution_are_no_divergence():
    sharp = blocks(16, 16)
    NPD(15)(blur(sharp, PSF / 30), PSF / 30)
    PNPD(10, 1e-4, [30] * 9 + [0.01])(blur(sharp, PSF), PSF)
    PNPD(3, [1e-3, 1e-3, 1], inner_iterations=10)(blur(sharp, PSF), PSF)


def test_a_gradient_is_not_cut_silently_from_a_list_of_values():
    lam = torch.tensor(0.01, requires_grad=True)
    with pytest.raises(ValueError, match=r"lam\[0\] requires a gradient.*torch.stack"):
        PNPD(2)(*problem(), lam=[lam, lam])
