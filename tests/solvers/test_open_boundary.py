"""The picture as a window on a larger scene, and pixels that were not observed."""

import pytest
import torch
from scipy import ndimage

from pnpd_torch import NPD, NPDIT, PNPD, blur, gaussian_psf, pretrained
from tests.solvers.problems import assert_same, blocks, error, problem, random_psf, uniform


@pytest.mark.parametrize(("method", "lam"), [(NPD, 2e-4), (NPDIT, 2e-4), (PNPD, 2e-3)])
@pytest.mark.parametrize(("shape", "psf_shape"), [((45, 50), (7, 6)), ((14, 24, 26), (3, 5, 4))])
def test_a_window_on_a_scene_is_restored_without_ringing(method, lam, shape, psf_shape):
    scene, psf = blocks(*shape).float(), random_psf(*psf_shape).float()
    window = tuple(slice(size // 2, -(size // 2)) for size in psf_shape)
    sharp, observed = scene[window], blur(scene, psf)[window]
    restored = method(30, lam, boundary="open")(observed, psf)
    assert error(restored, sharp) < error(observed, sharp) / 2
    assert error(restored, sharp) < error(method(30, lam)(observed, psf), sharp) / 2


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("nu", "extrapolate"), [(0.1, True), (0.01, False)])
def test_a_long_run_settles_with_the_default_nu_or_without_inertia(nu, extrapolate):
    scene, psf = blocks(40, 40).float(), random_psf(7, 7).float()
    sharp, observed = scene[4:-4, 4:-4], blur(scene, psf)[4:-4, 4:-4]
    solver = PNPD(200, 1e-4 / nu, nu, boundary="open", inner_iterations=20, extrapolate=extrapolate)
    state = solver.run(observed, psf)
    assert state.relative_change < 1e-3
    assert error(state.image, sharp) < error(observed, sharp) / 1.5


@pytest.mark.parametrize("boundary", ["periodic", "open"])
def test_missing_pixels_are_restored_whatever_they_hold(boundary):
    sharp, psf = blocks(2, 24, 24), random_psf(3, 4)
    observed, missing = blur(sharp, psf), uniform(24, 24, seed=7) < 0.1
    solver = PNPD(40, boundary=boundary)
    restored = solver(observed.masked_fill(missing, torch.nan), psf, missing=missing)
    assert torch.equal(restored, solver(observed.masked_fill(missing, 9), psf, missing=missing))
    assert error(restored, sharp) < error(observed, sharp) / 2


def test_a_mask_with_nothing_missing_changes_nothing():
    observed, psf = problem()
    nothing = torch.zeros_like(observed, dtype=torch.bool)
    assert_same(PNPD(5)(observed, psf, missing=nothing), PNPD(5)(observed, psf))


def test_a_picture_with_nothing_observed_comes_back_black():
    observed, psf = problem((4, 5, 7), (2, 3, 3))
    assert not PNPD(3)(observed, psf, missing=torch.tensor(True)).any()


def test_the_tolerance_looks_at_the_picture_and_not_at_its_margin():
    solver, (observed, psf) = PNPD(3, 0.02, boundary="open"), problem((12, 14))
    states = []
    solver.run(observed, psf, callback=states.append)
    before, after = (state.image for state in states[-2:])
    assert float(states[-1].relative_change) == pytest.approx(
        float((after - before).norm() / after.norm())
    )


def test_a_psf_larger_than_the_picture_wraps_round_a_periodic_one():
    sharp, psf = blocks(8, 9), gaussian_psf(1.2, (15, 12)).double() * random_psf(15, 12) ** 0.1
    observed = torch.from_numpy(ndimage.convolve(sharp, psf, mode="wrap"))
    assert_same(blur(sharp, psf), observed)
    assert error(PNPD(60, 0.0, 1e-4)(observed, psf), sharp) < error(observed, sharp) / 5


def test_a_psf_larger_than_the_picture_brings_in_the_scene_around_it():
    scene, psf = blocks(64, 64).float(), (gaussian_psf(1.0, 31) + 0.1 * random_psf(31, 31)).float()
    sharp, observed = scene[20:44, 20:44], blur(scene, psf / 1.1)[20:44, 20:44]
    for layer, gain in ((PNPD(30, boundary="open"), 1.4), (pretrained("tv"), 1.2)):
        assert error(layer(observed, psf / 1.1), sharp) < error(observed, sharp) / gain
    with pytest.raises(ValueError, match="channels come before"):
        PNPD(1, boundary="open")(uniform(24, 24, 3), gaussian_psf(3.0))
