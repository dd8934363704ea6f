import numpy as np
import pytest
import torch
from scipy import ndimage

from pnpd_torch import PNPD, blur, gaussian_psf
from pnpd_torch.learning import BlurAndNoise, DeblurData
from pnpd_torch.learning.sure import estimate_risk
from tests.learning.photos import blocks, write_blurred


@pytest.mark.parametrize("photons", [None, 100])
@pytest.mark.parametrize("psf_shape", [(4, 3), (2, 3, 3)])
def test_the_estimate_is_the_true_error_on_average(psf_shape, photons):
    torch.manual_seed(0)
    psf = torch.rand(1, 1, *psf_shape) ** 3
    psf, depth = psf / psf.sum(), (4,) * (len(psf_shape) - 2)
    sharp = (
        torch.from_numpy(blocks(0, 24) / 255).float().expand(24 if depth else 96, 1, *depth, -1, -1)
    )
    light = blur(sharp, psf)
    observed = BlurAndNoise(torch.ones(1, 1), 0.04, photons=photons)(light)
    variance = 0.04**2 + (observed / photons if photons else torch.tensor(0.0))
    solver, generator = PNPD(3, 0.02, backend="torch"), torch.Generator().manual_seed(1)
    estimate = estimate_risk(solver, observed, psf, variance, generator)
    # Against the light itself, and with no noise, the formula is the plain error.
    restored = solver(observed, psf)
    true = estimate_risk(lambda *_: restored, light, psf, torch.tensor(0.0), generator)
    assert true.error.mean() < 0.5 * estimate.noise.mean()
    assert estimate.error.mean().item() == pytest.approx(true.error.mean().item(), rel=0.15)


def test_the_rim_where_light_comes_from_outside_does_not_count():
    torch.manual_seed(0)
    scene, psf = torch.rand(1, 1, 30, 30), torch.rand(4, 5) / 10
    observed, sharp = (each[..., 5:-5, 5:-5] for each in (blur(scene, psf), scene))
    risk = estimate_risk(lambda *_: sharp, observed, psf, torch.tensor(0.0), torch.Generator())
    assert risk.error.abs() < 1e-10


def test_noise_that_is_left_where_the_blur_passes_nothing_counts():
    observed, variance = torch.zeros(4, 1, 48, 48), torch.tensor(0.01)
    wide, none = (
        estimate_risk(lambda image, _: image, observed, psf, variance, torch.Generator())
        for psf in (gaussian_psf(3), torch.ones(1, 1))
    )
    assert 0.008 < wide.stray.mean() < 0.01
    assert none.stray.mean() < 1e-4
    assert (wide.total() > wide.error).all()


def test_a_flat_patch_weighs_more_and_an_empty_one_nothing():
    torch.manual_seed(0)
    contrasts = torch.tensor([1, 0.1, 0]).view(3, 1, 1, 1)
    sharp, psf = contrasts * torch.from_numpy(blocks(0) / 255).float(), gaussian_psf(1)
    variance = 1e-6 * (contrasts > 0)
    observed = blur(sharp, psf) + variance.sqrt() * torch.randn_like(sharp)
    risk = estimate_risk(PNPD(2), observed, psf, variance, torch.Generator())
    assert (risk.detail[0] / risk.detail[1]).item() == pytest.approx(100, rel=0.05)
    assert risk.error[2] == 0
    assert risk.relative().isfinite()
    assert risk.decibels().isfinite()


def first_batch(folder, **options):
    data = DeblurData(blurred=folder, psf=gaussian_psf(1.5), patch_size=32, samples=8, **options)
    data.setup()
    return next(iter(data.train_dataloader()))


@pytest.mark.parametrize("photons", [None, 300])
def test_the_noise_is_measured_or_given(tmp_path, photons):
    write_blurred(tmp_path, 0.01, photons, size=192)
    for given, tolerance in (({}, 0.15), ({"noise": 0.01, "photons": photons}, 1e-5)):
        batch = first_batch(tmp_path, **given)
        expected = 1e-4 + batch["observed"] * (1 / photons if photons else 0)
        assert (batch["variance"] / expected - 1).abs().mean() < tolerance
    assert batch["psf"].shape == (8, 1, 13, 13)


@pytest.mark.parametrize(("shape", "count"), [((20, 50), 1), ((40, 16), 3), ((20, 30), 3)])
def test_validation_has_its_own_strip_of_each_picture_or_else_its_own_picture(
    tmp_path, shape, count
):
    for number in range(count):  # each pixel has its own value
        np.save(
            tmp_path / f"{number}.npy", number / 4 + np.arange(np.prod(shape)).reshape(shape) / 8e3
        )
    data = DeblurData(blurred=tmp_path, psf=torch.ones(3, 3), noise=0.01, patch_size=16, samples=24)
    data.setup()
    training, validation = (
        torch.cat([batch["observed"] for batch in loader])
        for loader in (data.train_dataloader(), data.val_dataloader())
    )
    assert not torch.isin(validation, training).any()
    assert len((4 * validation).floor().unique()) == (count if max(shape) >= 32 else 1)


def test_saturated_pixels_have_no_noise(tmp_path):
    for file in write_blurred(tmp_path, 0.01).iterdir():
        np.save(file, (2 * np.load(file)).clip(max=1))
    batch = first_batch(tmp_path, noise=0.02)
    assert 0.1 < (batch["observed"] == 1).float().mean() < 0.9
    assert torch.equal(batch["variance"] == 0, batch["observed"] == 1)


def test_pictures_whose_noise_would_mislead_are_skipped(tmp_path):
    write_blurred(tmp_path, 0.01)
    noise = np.random.default_rng(0).normal(0.5, 0.02, (96, 96))
    np.save(tmp_path / "denoised.npy", ndimage.gaussian_filter(noise, 0.8))
    np.save(tmp_path / "empty.npy", np.zeros((64, 64)))
    with pytest.warns(UserWarning, match="skipped") as notes:
        first_batch(tmp_path)
    first, second = (str(note.message) for note in notes)
    assert "denoised.npy: its noise is not independent" in first
    assert "empty.npy: its noise cannot be measured" in second


def test_blurred_volumes_are_read_from_a_folder(tmp_path):
    rng, psf = np.random.default_rng(0), gaussian_psf((0.8, 0.8, 0.8), 3)
    (folder := tmp_path / "stacks").mkdir()
    for name, shape in {"a": (20, 24, 48), "b": (12, 48, 24), "thin": (5, 24, 48)}.items():
        np.save(folder / name, rng.normal(0.5, 0.02, shape))
    np.save(folder / "flat", rng.random((24, 48)))
    np.save(tmp_path / "psf", psf.numpy())
    data = DeblurData(
        blurred=folder, psf=tmp_path / "psf.npy", patch_size=16, batch_size=2, validation_samples=2
    )
    with pytest.warns(UserWarning, match="skipped") as caught:
        data.setup()
    flat, thin = (str(each.message) for each in caught)
    assert "axes are YX" in flat
    assert "crop the PSF to 2 planes" in thin
    batch = next(iter(data.train_dataloader()))
    assert batch["observed"].shape == batch["variance"].shape == (2, 1, 12, 16, 16)
    torch.testing.assert_close(batch["psf"], psf.float().expand(2, 1, 3, 3, 3))
    assert data.measured_noise() == pytest.approx(0.02, rel=0.1)
    with pytest.raises(ValueError, match="volumes only if it trains on blurred ones"):
        DeblurData(folder, psf=psf)
    with pytest.raises(ValueError, match="leave out color"):
        DeblurData(blurred=folder, psf=psf, color=True)
