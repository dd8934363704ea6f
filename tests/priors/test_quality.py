"""The shipped models, on pictures that they were not trained on."""

from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data

import pnpd_torch
from benchmarks.pictures import photograph, psnr
from benchmarks.robustness import oddities, stripes
from pnpd_torch import deblur, disk_psf, gaussian_psf, motion_psf, pretrained
from pnpd_torch.fused import network
from pnpd_torch.learning.random_psfs import random_psf
from pnpd_torch.priors import blocks, deep
from tests.restore import scenes

CAMERA = data.camera()[70:230, 160:320] / 255
MOTION = motion_psf(11, 30).numpy()
each_prior = pytest.mark.parametrize("prior", ["tv", "learned", "deep"])


def case(psf=MOTION, noise=0.01, scene=CAMERA):
    return photograph(scene, psf, noise, np.random.default_rng(0))


def test_the_weights_are_under_4_mb_together_and_all_but_the_networks_under_200_kb():
    files = Path(pnpd_torch.__file__).parent.rglob("*.safetensors")
    sizes = {file.stem: file.stat().st_size for file in files}
    assert sum(sizes.values()) < 4_000_000
    assert sum(sizes[name] for name in ("estimator", "tv", "learned")) < 200_000


@pytest.mark.parametrize("noise", [0.005, 0.02, 0.08])
@pytest.mark.parametrize(
    "psf", [MOTION, gaussian_psf(1.5), disk_psf(4)], ids=["motion", "gaussian", "disk"]
)
def test_the_noise_is_estimated_within_15_percent(psf, noise):
    _, observed = case(psf, noise, 0.2 + 0.6 * CAMERA)
    pair = (torch.as_tensor(each)[None, None] for each in (observed, psf))
    statistics = pretrained("tv").requires_grad_(False).measure(*pair, None)
    assert statistics.noise == pytest.approx(noise, rel=0.15)


@pytest.mark.parametrize("noise", [0.01, 0.05])
def test_on_average_tv_keeps_up_with_a_grid_search_and_the_learned_prior_beats_it(noise):
    gains = []
    for psf in (MOTION, gaussian_psf(1.5), disk_psf(4)):
        truth, observed = case(psf, noise)
        grid = np.geomspace(0.1, 3, 10) * noise
        best = max(psnr(deblur(observed, psf, lam=lam, iterations=30), truth) for lam in grid)
        gains.append(
            [psnr(deblur(observed, psf, prior=p), truth) - best for p in ("tv", "learned", "deep")]
        )
    tv, learned, network = np.mean(gains, axis=0)
    assert tv > -0.3
    assert learned > 0.2
    assert network > learned + 0.2


@each_prior
@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("psf", [gaussian_psf(0.7, 3), disk_psf(16)], ids=["small", "large"])
def test_a_blurred_picture_comes_back_better(prior, psf, noise):
    truth, observed = case(psf, noise)
    assert psnr(deblur(observed, psf, prior=prior), truth) > psnr(observed, truth) + 1


@each_prior
def test_a_clean_picture_with_a_psf_of_one_pixel_is_left_alone(prior):
    assert psnr(deblur(CAMERA, np.ones((1, 1)), prior=prior), CAMERA) > 40


@each_prior
@pytest.mark.parametrize("factor", [0.9, 1.1])
def test_a_psf_of_the_wrong_width_still_helps(prior, factor):
    truth, observed = case(disk_psf(5), 0.003)
    assert psnr(deblur(observed, disk_psf(5 * factor), prior=prior), truth) > psnr(observed, truth)


@each_prior
def test_a_few_bright_stars_get_sharper(prior):
    sky, psf = np.full((96, 96), 100.0), gaussian_psf(1.5).numpy()
    sky[[20, 48, 70], [30, 48, 75]] += 5e4
    observed = ndimage.convolve(sky, psf) + np.random.default_rng(0).normal(0, 3, sky.shape)
    assert deblur(observed, psf, prior=prior).max() > 2 * observed.max()


def test_a_wide_psf_gains_from_steps_that_complete_the_margin(monkeypatch):
    calls, psf = [], random_psf("shake", 31, np.random.default_rng(0)).numpy()
    truth, observed = case(psf)
    restored = deblur(observed, psf, progress=lambda *pair: calls.append(pair))
    assert calls == [(n + 1, 15 + 8) for n in range(15 + 8)]  # the warm start, and the networks
    assert psnr(restored, truth) > psnr(deblur(observed, psf, prior="tv"), truth)
    monkeypatch.setattr(deep, "_WIDE_ROUNDS", 0)
    assert psnr(restored, truth) > psnr(deblur(observed, psf), truth) + 0.05


def test_a_hot_pixel_does_not_smooth_the_rest_of_the_picture():
    truth, observed = case(gaussian_psf(1.5), 0.005)
    spoiled = observed.copy()
    spoiled[20, 20] = 60
    clean, hot = (deblur(image, gaussian_psf(1.5))[70:] for image in (observed, spoiled))
    assert psnr(hot, truth[70:]) > psnr(clean, truth[70:]) - 0.2


@pytest.mark.filterwarnings("error")
def test_a_schedule_that_ends_on_its_longest_step_is_not_called_diverging():
    picture = data.microaneurysms() / 255
    assert psnr(deblur(picture, np.ones((1, 1))), picture) > 40


@each_prior
def test_coupled_colour_beats_channel_by_channel(prior):
    truth, observed = case(noise=0.02, scene=data.chelsea()[80:180, 120:220] / 255)
    apart = deblur(observed.transpose(2, 0, 1), MOTION, prior=prior).transpose(1, 2, 0)
    assert psnr(deblur(observed, MOTION, -1, prior), truth) > psnr(apart, truth)


@each_prior
def test_the_result_follows_the_scale_of_the_input(prior, monkeypatch):
    monkeypatch.setattr(blocks, "has_bfloat16", lambda: False)  # which turns last bits into more
    _, observed = case(scene=CAMERA[:64, :64])
    plain = deblur(observed, MOTION, prior=prior)
    for factor in (1e-6, 1e6):
        scaled = deblur(factor * observed, MOTION, prior=prior)
        np.testing.assert_allclose(scaled / factor, plain, atol=1e-4)
    twelve_bits = deblur(np.round(4095 * observed).astype(np.uint16), MOTION, prior=prior)
    np.testing.assert_allclose(twelve_bits / 4095, plain.clip(0), atol=5e-3)


@each_prior
def test_more_strength_and_more_noise_give_a_smoother_picture(prior):
    _, observed = case(scene=CAMERA[:80, :80])

    def roughness(**options):
        return np.abs(np.diff(deblur(observed, MOTION, prior=prior, **options))).mean()

    assert roughness(strength=0.5) > roughness() > roughness(strength=2)
    assert roughness(noise=0.005) > roughness() > roughness(noise=0.02)


@each_prior
@pytest.mark.parametrize("level", [0.0, 0.4])
def test_a_flat_picture_stays_flat(prior, level):
    flat = np.full((20, 24), level, np.float32)
    np.testing.assert_allclose(deblur(flat, MOTION, prior=prior), flat, atol=1e-6)


def test_tv_keeps_up_with_a_grid_search_on_a_volume():
    psf = np.multiply.outer([1, 4, 6, 4, 1], scenes.GAUSSIAN) / 16
    truth, observed = scenes.photograph((20, 48, 48), psf, noise=0.02)
    best = max(
        psnr(deblur(observed, psf, lam=lam, iterations=30), truth) for lam in (0.003, 0.01, 0.03)
    )
    assert psnr(deblur(observed, psf), truth) > best - 0.3


@each_prior
def test_autocast_changes_nothing(prior):
    _, observed = case(scene=CAMERA[:48, :48])
    with torch.autocast("cpu", dtype=torch.float16):
        inside = deblur(observed, MOTION, prior=prior)
    np.testing.assert_array_equal(inside, deblur(observed, MOTION, prior=prior))


def test_faulty_files_and_pictures_that_are_no_photographs_come_back_better():
    for name, (truth, observed, psf) in oddities(128):
        for prior in ("tv", "learned", "deep"):
            restored = deblur(observed, psf, prior=prior)
            assert psnr(restored, truth) > min(psnr(observed, truth), 40), (name, prior)


@each_prior
def test_bars_along_a_motion_blur_come_back_no_worse(prior):
    for name, (truth, observed, psf) in stripes(128):
        assert psnr(deblur(observed, psf, prior=prior), truth) > psnr(observed, truth), name


@each_prior
def test_a_psf_as_a_blind_method_delivers_it_costs_little(prior):
    rng = np.random.default_rng(3)
    psf = random_psf("shake", 19, rng).numpy()
    truth, observed = case(psf, 0.003)
    rough = ndimage.gaussian_filter(psf, 0.7)
    rough *= rough > 0.05 * rough.max()
    assert psnr(deblur(observed, rough, prior=prior), truth) > psnr(observed, truth) + 5


def test_bfloat16_scores_as_float32_does(monkeypatch):
    monkeypatch.setattr(blocks, "has_bfloat16", lambda: True)
    monkeypatch.setattr(network, "serves", lambda *_: False)  # its kernel has float32 alone
    truth, observed = case()
    fast = deblur(observed, MOTION)
    monkeypatch.setattr(blocks, "has_bfloat16", lambda: False)
    exact = deblur(observed, MOTION)
    assert not np.array_equal(fast, exact)
    assert psnr(fast, truth) == pytest.approx(psnr(exact, truth), abs=0.02)


def test_faint_detail_on_a_bright_ground_keeps_its_16_bits():
    truth, observed = case(noise=0.005)
    plain = deblur(observed, MOTION, clipping=None)
    # One step of bfloat16 is 256 levels here, which is the picture's whole contrast.
    lifted = deblur(np.round(60000 + 255 * observed).astype(np.uint16), MOTION, clipping=None)
    assert psnr((lifted - 60000.0) / 255, truth) > psnr(plain, truth) - 0.05


def test_auto_takes_the_network_for_a_picture_and_tv_for_a_volume_and_says_so():
    lines, (_, observed) = [], case(scene=CAMERA[:48, :48])
    automatic = deblur(observed, MOTION, report=lines.append)
    np.testing.assert_array_equal(automatic, deblur(observed, MOTION, prior="deep"))
    deblur(np.stack([observed] * 4), np.ones((3, 3, 3)), report=lines.append)
    deblur(observed, MOTION, spacing=(1, 2), report=lines.append)
    deblur(observed, MOTION, boundary="periodic", memory=100 * observed.size, report=lines.append)
    named = ["the deep prior", "with TV", "the tv prior", "the tv prior"]
    assert [name in line for name, line in zip(named, lines, strict=True)] == [True] * 4


@each_prior
def test_scattered_missing_pixels_cost_little(prior):
    truth, observed = case(scene=CAMERA[:96, :96])
    gaps = np.random.default_rng(1).random(observed.shape) < 0.03
    filled = deblur(np.where(gaps, np.nan, observed), MOTION, prior=prior, missing="nan")
    assert psnr(filled, truth) > psnr(deblur(observed, MOTION, prior=prior), truth) - 0.7
