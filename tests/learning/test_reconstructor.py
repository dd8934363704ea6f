import deepinv
import numpy as np
import pytest
import torch
from deepinv.datasets import TensorDataset
from deepinv.physics import Blur, BlurFFT, GaussianNoise, Inpainting, Physics
from torch.utils.data import DataLoader

from pnpd_torch import PNPD, pretrained
from pnpd_torch.learning import DeepinvSolver
from pnpd_torch.learning.pictures import dead_leaves

SHARP = torch.from_numpy(dead_leaves(40, np.random.default_rng(0)))[None, None]


def lopsided(height, width):
    psf = torch.rand(1, 1, height, width, generator=torch.Generator().manual_seed(0)) ** 4
    return psf / psf.sum()


def error(image, rim=0):
    return (image - SHARP)[..., rim : 40 - rim, rim : 40 - rim].square().mean().sqrt()


@pytest.mark.parametrize("psf", [lopsided(5, 5), lopsided(4, 6)], ids=["odd", "even"])
def test_periodic_physics_gives_the_periodic_solvers_result(psf):
    model = DeepinvSolver(PNPD(20, 1e-4, 0.02, boundary="open"))
    assert isinstance(model, deepinv.models.Reconstructor)
    for physics in (BlurFFT((1, 40, 40), psf), Blur(psf, padding="circular")):
        y = physics(SHARP)
        assert torch.equal(model(y, physics), PNPD(20, 1e-4, 0.02)(y, psf))
        assert error(model(y, physics)) < 0.1 * error(y)
    assert model.solver.boundary == "open"


@pytest.mark.parametrize("psf", [lopsided(5, 5), lopsided(4, 6)], ids=["odd", "even"])
@pytest.mark.parametrize("padding", ["reflect", "replicate"])
def test_a_padded_picture_is_restored_in_place(psf, padding):
    physics = Blur(psf, padding=padding)
    y = physics(SHARP)
    assert error(DeepinvSolver(PNPD(30, 1e-3, 0.05))(y, physics), 4) < 0.5 * error(y, 4)


@pytest.mark.parametrize(
    ("padding", "size"), [("valid", (5, 5)), ("valid", (4, 6)), ("constant", (3, 3))]
)
def test_deepinvs_blur_of_the_result_gives_y_again(padding, size):
    """Some pixels of the rim are never seen here, so the sharp picture is no fair yardstick."""
    physics = Blur(lopsided(*size), padding=padding)
    y = physics(SHARP)
    restored = DeepinvSolver(PNPD(20 if padding == "valid" else 6, 1e-3, 0.05))(y, physics)
    off_by_one = min((physics(SHARP.roll(1, axis)) - y).norm() for axis in (2, 3))
    assert restored.shape == SHARP.shape
    assert (physics(restored) - y).norm() < 0.2 * off_by_one


def test_other_linear_physics_runs_as_an_operator():
    physics = Inpainting((1, 40, 40), mask=0.7, rng=torch.Generator().manual_seed(0))
    y = physics(SHARP)
    assert error(DeepinvSolver(PNPD(20, 0.05, 0.5))(y, physics)) < 0.2 * error(y)


def test_the_keywords_of_a_call_reach_the_solver():
    model, other = DeepinvSolver(PNPD(2)), DeepinvSolver(PNPD(2, 0.03, 0.4))
    masking = Inpainting((1, 40, 40), mask=0.7)
    for physics in (BlurFFT((1, 40, 40), lopsided(3, 3)), Blur(lopsided(3, 3)), masking):
        y = physics(SHARP)
        given = model(y, physics, lam=0.03, nu=0.4, update_parameters=True)
        assert torch.equal(given, other(y, physics))
        assert error(model(y, physics, lam=0, start=SHARP)) < 1e-4 < error(model(y, physics, lam=0))
    with pytest.warns(UserWarning, match="ignores lamda; it takes lam, nu"):
        model(y, masking, lamda=0.1)


def test_a_valid_blur_takes_missing_pixels_in_the_shape_of_y():
    physics, model = Blur(lopsided(3, 3)), DeepinvSolver(PNPD(10, 1e-3))
    y = physics(SHARP)
    whole = error(model(y, physics), 4)
    y[..., 20, 20] = torch.nan
    assert error(model(y, physics, missing=y.isnan()), 4) < 1.5 * whole


def test_physics_that_cannot_be_solved_is_refused():
    model = DeepinvSolver(PNPD(2))
    with pytest.raises(TypeError, match="linear"):
        model(SHARP, Physics(torch.square))
    with pytest.raises(ValueError, match="no filter"):
        model(SHARP, Blur())


@pytest.mark.parametrize("kind", ["BlurFFT", "Blur"])
def test_deepinvs_trainer_improves_the_schedule(kind):
    torch.manual_seed(0)
    options = {"filter": lopsided(5, 5), "noise_model": GaussianNoise(0.01)}
    physics = Blur(**options) if kind == "Blur" else BlurFFT((1, 40, 40), **options)
    model, y = DeepinvSolver(PNPD(3, 0.1, 1.0, learnable=True)), physics(SHARP)
    before = error(model(y, physics), 4)
    deepinv.Trainer(
        model,
        physics=physics,
        optimizer=torch.optim.Adam(model.parameters(), lr=0.3),
        train_dataloader=DataLoader(
            TensorDataset(x=SHARP.expand(8, -1, -1, -1), use_dict_output=True)
        ),
        online_measurements=True,
        epochs=1,
        device="cpu",
        non_blocking_transfers=False,
        save_path=None,
        verbose=False,
        show_progress_bar=False,
    ).train()
    assert error(model(y, physics), 4) < 0.8 * before


@torch.no_grad()
def test_a_pretrained_layer_serves_a_blur_of_any_sum():
    model, psf = DeepinvSolver(pretrained("tv")), 2 * lopsided(5, 5)
    periodic = BlurFFT((1, 40, 40), psf)
    expected = pretrained("tv", boundary="periodic")(periodic(SHARP), psf, strength=2) / 2
    torch.testing.assert_close(model(periodic(SHARP), periodic, strength=2), expected)
    assert error(model(Blur(psf)(SHARP), Blur(psf)), 6) < 0.5 * error(periodic(SHARP) / 2, 6)
    with pytest.raises(TypeError, match="for this Inpainting use a solver"):
        model(SHARP, Inpainting((1, 40, 40), mask=0.7))
