"""The noise's law, on generated scenes whose law is known."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from pnpd_torch.priors.photons.noise_law import estimate_noise_law

GAIN, OFFSET, READ_NOISE = 3.0, 200.0, 2.0


def light(kind, peak, shape=(192, 192), width=1.8, seed=0):
    rng = np.random.default_rng(seed)
    if kind == "stars":
        scene = (rng.random(shape) < 0.003) * 10 ** rng.uniform(-2, 0, shape)
    else:
        cells = ndimage.gaussian_filter(rng.normal(size=shape), 8).clip(0)
        scene = cells * rng.random(shape) ** 4
    blurred = ndimage.gaussian_filter(scene, width, truncate=6)
    return peak * blurred / blurred.max()


def frame(mean, smoothing=0.0, read_noise=READ_NOISE, seed=1):
    rng = np.random.default_rng(seed)
    photons = rng.poisson(mean) + read_noise * rng.normal(size=mean.shape)
    return torch.tensor(GAIN * ndimage.gaussian_filter(photons, smoothing) + OFFSET).round()


def with_even_noise(mean, smoothing=0.0, seed=1):
    noise = np.random.default_rng(seed).normal(size=mean.shape)
    return torch.tensor(mean + 2 * ndimage.gaussian_filter(noise, smoothing))


def assert_is_the_cameras(law, rel=0.12):
    assert law.follows_light
    assert law.gain == pytest.approx(GAIN, rel=rel)
    assert law.offset == pytest.approx(OFFSET, abs=GAIN / 2)
    assert law.read_noise == pytest.approx(READ_NOISE, rel=1.5 * rel)


each_kind = pytest.mark.parametrize("kind", ["stars", "cells"])


@each_kind
@pytest.mark.parametrize("peak", [30, 1e3, 1e5])
def test_it_finds_the_cameras_law_from_a_few_photons_to_very_many(kind, peak):
    law = estimate_noise_law(frame(light(kind, peak)))
    assert_is_the_cameras(law, rel=0.2 if kind == "stars" else 0.12)
    assert law.correlation == 1
    assert 2 < law.growth < 1 + peak / READ_NOISE**2


@each_kind
def test_a_detector_that_counts_single_photons_has_no_read_noise(kind):
    law = estimate_noise_law(frame(light(kind, 20), read_noise=0))
    assert (law.follows_light, law.offset) == (True, OFFSET)
    assert law.gain == pytest.approx(GAIN, rel=0.15)
    assert law.read_noise < 0.3


@pytest.mark.parametrize("smoothing", [0.6, (0, 0.8), 1.0], ids=["light", "along rows", "heavy"])
def test_correlated_noise_has_the_law_of_the_white_noise_that_was_smoothed(smoothing):
    law = estimate_noise_law(frame(light("cells", 300), smoothing))
    assert_is_the_cameras(law, rel=0.25)
    kernel = ndimage.gaussian_filter(np.pad([[1.0]], 8), smoothing)
    assert law.correlation == pytest.approx(1 / np.sum(kernel**2), rel=0.2)


def test_the_noise_of_a_subtracted_sky_counts_as_read_noise():
    law = estimate_noise_law(frame(light("cells", 2e4) + 500) - OFFSET - 500 * GAIN)
    assert law.follows_light
    assert law.gain == pytest.approx(GAIN, rel=0.1)
    assert law.offset == pytest.approx(0, abs=0.1 * law.floor)
    assert law.read_noise**2 == pytest.approx(500 + READ_NOISE**2, rel=0.15)


def test_what_is_given_is_kept_and_tells_the_sky_from_the_offset():
    picture = frame(light("cells", 1e3) + 20)
    assert estimate_noise_law(picture).offset == pytest.approx(OFFSET + 20 * GAIN, abs=GAIN)
    law = estimate_noise_law(picture, gain=GAIN, read_noise=READ_NOISE)
    assert (law.gain, law.read_noise) == (GAIN, READ_NOISE)
    assert law.offset == pytest.approx(OFFSET, abs=1.5 * GAIN)
    law = estimate_noise_law(picture, gain=GAIN, offset=OFFSET)
    assert law.read_noise == pytest.approx(READ_NOISE, abs=0.4)
    assert law.dark == pytest.approx(OFFSET + 20 * GAIN, abs=GAIN)


@each_kind
@pytest.mark.parametrize(("width", "smoothing"), [(1.8, 0), (0.9, 0), (1.8, 0.8)])
def test_even_noise_does_not_follow_the_light(kind, width, smoothing):
    law = estimate_noise_law(with_even_noise(light(kind, 1e4, width=width), smoothing))
    assert not law.follows_light
    assert law.floor == pytest.approx(2, rel=0.12)


def test_noise_that_a_tone_curve_has_bent_does_not_follow_the_light():
    ramp = np.broadcast_to(np.linspace(0, 1, 192) ** 2, (192, 192))
    photons = (frame(2000 * ramp) - OFFSET).clamp(min=0)
    assert estimate_noise_law(photons).follows_light
    assert not estimate_noise_law(photons ** (1 / 2.2)).follows_light


@each_kind
def test_crushed_blacks_neither_feign_a_law_nor_hide_one(kind):
    assert not estimate_noise_law(with_even_noise(light(kind, 30)).clamp(min=0)).follows_light
    law = estimate_noise_law(frame(light(kind, 200, (320, 320))).clamp(min=OFFSET))
    assert law.follows_light
    assert law.gain == pytest.approx(GAIN, rel=0.2)


def test_the_grain_of_a_scene_without_noise_is_no_law():
    assert not estimate_noise_law(torch.tensor(light("cells", 255, width=1))).follows_light


def test_hot_pixels_are_no_shot_noise():
    picture = with_even_noise(light("cells", 20))
    rng = np.random.default_rng(2)
    picture += torch.tensor((rng.random(picture.shape) < 0.002) * rng.uniform(50, 900, (192, 192)))
    law = estimate_noise_law(picture)
    assert not law.follows_light
    assert law.floor == pytest.approx(2, rel=0.1)


def test_clipped_padded_and_missing_pixels_are_left_out():
    picture = frame(light("cells", 1e3)).clamp(max=1500)
    missing = torch.zeros(192, 192, dtype=torch.bool)
    picture[:, :21], picture[50:53], picture[100:130], missing[100:130] = 0, torch.nan, -1e6, True
    assert_is_the_cameras(estimate_noise_law(picture, missing))


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_samples_in_any_unit_give_the_law_of_the_whole(unit):
    samples = frame(light("cells", 1e3)).reshape(3, 64, 3, 64).transpose(1, 2)
    law = estimate_noise_law((samples * unit).float())
    assert law.gain / unit == pytest.approx(GAIN, rel=0.1)
    assert law.offset / unit == pytest.approx(OFFSET, abs=GAIN)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "picture",
    [
        torch.full((40, 40), 7.0),
        torch.full((40, 40), torch.nan),
        torch.arange(35.0).reshape(5, 7),
        torch.arange(1600.0).reshape(40, 40),
        torch.eye(40),
        torch.kron(torch.arange(144.0).reshape(12, 12) ** 2 % 17, torch.ones(6, 6)),
    ],
    ids=["flat", "unknown", "tiny", "ramp", "line", "tiles"],
)
def test_a_picture_that_shows_no_noise_has_no_law(picture):
    law = estimate_noise_law(picture)
    assert not law.follows_light
    assert np.isfinite([law.gain, law.offset, law.floor, law.dark, law.correlation]).all()
