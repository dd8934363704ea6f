import numpy as np
import pytest
import torch
from scipy import ndimage

from pnpd_torch import blur
from pnpd_torch.learning import DeblurData
from pnpd_torch.learning.registration import register
from tests.learning.photos import blocks

PSF = np.array([[3.0, 0, 0, 0], [0, 2, 4, 1], [0, 0, 1, 2]]) / 13


def scene(number):
    return ndimage.gaussian_filter(blocks(number, 96) / 255, 1)


def shot(sharp, shift=(0, 0), gain=1, offset=0, noise=0):
    moved = ndimage.shift(sharp, np.negative(shift), order=5, mode="reflect")
    noise = np.random.default_rng(0).normal(0, noise, sharp.shape)
    return (gain * ndimage.convolve(moved, PSF) + offset + noise).clip(0, 1)


def matched(blurred, sharp):
    psf = np.broadcast_to(PSF, (1, len(sharp), *PSF.shape))
    return register(*(torch.tensor(np.array(each)).float() for each in (blurred, sharp, psf)))


@pytest.mark.parametrize("shift", [(0, 0), (4.5, -2.3), (-13.2, 0.7)])
def test_it_finds_the_shift_and_each_channels_brightness(shift):
    sharp, lines = [scene(n)[:, :81] for n in range(2)], [(0.7, 0.05), (1.1, -0.03)]
    blurred = [shot(each, shift, *line, 0.02) for each, line in zip(sharp, lines, strict=True)]
    match = matched(blurred, sharp)
    assert match.shift == pytest.approx(shift, abs=0.05)
    np.testing.assert_allclose(torch.cat([match.gain, match.offset], 1)[..., 0], lines, atol=0.01)


def test_saturated_pixels_do_not_lower_the_gain():
    sharp = scene(0) * np.where(np.arange(96) < 30, 1, 0.4)
    assert matched([shot(sharp, (1, 2), 2)], [sharp]).gain.item() == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize(
    ("blurred", "sharp", "message"),
    [
        (shot(scene(1)), scene(0), "same still scene"),
        (shot(ndimage.rotate(scene(0), 4, reshape=False, mode="reflect")), scene(0), "angle"),
        (shot(1 - scene(0)), scene(0), "no shift"),
        (shot(scene(0), gain=0.02, offset=0.5, noise=0.05), scene(0), "too little detail"),
        (np.full((40, 40), 0.5), np.full((40, 40), 0.5), "too little detail"),
        (scene(0)[:12], scene(0)[:12], "too small"),
    ],
    ids=["other", "turned", "negative", "drowned", "flat", "small"],
)
def test_what_cannot_be_matched_says_why(blurred, sharp, message):
    with pytest.raises(ValueError, match=message):
        matched([blurred], [sharp])


@pytest.fixture
def pairs(tmp_path):
    for part in ("blurred", "sharp"):
        (tmp_path / part).mkdir()
    for number, shift in enumerate([(3.4, -1.7), (-5, 2.5), (0.3, 4.8)]):
        np.save(tmp_path / "sharp" / f"{number}.npy", scene(number))
        np.save(tmp_path / "blurred" / f"{number}.npy", shot(scene(number), shift, 0.8, 0.04))
    return tmp_path


def misfit(pairs, **options):
    data = DeblurData(pairs=pairs, psf=torch.tensor(PSF), batch_size=6, samples=6, **options)
    data.setup()
    observed, psf, sharp = next(iter(data.train_dataloader()))
    return (observed - blur(sharp, psf))[..., 2:-2, 2:-2].abs().max(), sharp.shape[-1]


@pytest.mark.parametrize(("patch_size", "side"), [(24, 24), (128, 91)])
def test_patches_of_shifted_pairs_fit_each_other(pairs, patch_size, side):
    assert misfit(pairs, patch_size=patch_size) == (pytest.approx(0, abs=0.01), side)
    assert misfit(pairs, patch_size=patch_size, register=False)[0] > 0.2


def test_a_pair_that_cannot_be_matched_is_named_and_skipped(pairs):
    np.save(pairs / "sharp" / "1.npy", scene(7))
    with pytest.warns(UserWarning, match=r"skipped .*blurred.1\.npy: no shift") as notes:
        assert misfit(pairs)[0] < 0.01
    assert len(notes) == 1
