import numpy as np
import pytest
import torch
from scipy import ndimage, signal

from pnpd_torch import disk_psf, gaussian_psf, motion_psf
from pnpd_torch.blind.mismatch import find_mismatch
from pnpd_torch.blind.spectrum import Periodogram, faded_slopes
from tests.blind.shots import SCENE, SHAKE, STREAK, shot

DISK, BELL = disk_psf(4).numpy(), gaussian_psf(1.5).numpy()


def batch(array):
    return torch.tensor(np.array(array))[None, None]


def fault_of(picture, psf, missing=None, counts=False, tick=lambda: None):
    return find_mismatch(
        batch(picture), None if missing is None else batch(missing), batch(psf), counts, tick
    )


@pytest.mark.parametrize("psf", [SHAKE, STREAK, DISK, BELL], ids=["shake", "line", "disk", "bell"])
def test_a_right_a_rough_and_a_narrow_psf_pass(psf):
    picture = shot(psf)[1]
    rough = ndimage.gaussian_filter(np.pad(psf, 2), 0.7)
    for given in (psf, rough * (rough > 0.05 * rough.max()), ndimage.zoom(psf, 0.7, order=1)):
        assert fault_of(picture, given) is None


@pytest.mark.parametrize(
    ("psf", "given", "scale"),
    [(BELL, gaussian_psf(3), 0.55), (DISK, disk_psf(6), 0.67), (STREAK, motion_psf(22, 30), 0.5)],
)
def test_a_psf_that_is_too_wide_is_told_the_scale_that_fits(psf, given, scale):
    fault = fault_of(shot(psf)[1], given.numpy())
    assert (fault.kind, fault.scale) == ("too wide", pytest.approx(scale, rel=0.12))
    assert "psf seems too wide" in fault.sentence
    assert f"{fault.scale:.2f} times as wide" in fault.sentence


def test_a_sharp_picture_is_said_to_show_no_blur():
    assert "next to no blur" in fault_of(SCENE, disk_psf(5).numpy()).sentence


@pytest.mark.parametrize(("angle", "way"), [(50, " anticlockwise"), (-70, " clockwise")])
def test_a_turned_line_is_told_the_angle_that_fits(angle, way):
    fault = fault_of(shot(STREAK)[1], motion_psf(11, 30 - angle).numpy())
    assert (fault.kind, fault.angle) == ("turned", pytest.approx(angle, abs=4))
    assert way in fault.sentence


@pytest.mark.parametrize("angle", [60, -130])
def test_the_edges_tell_a_turn_of_a_shake_from_the_opposite_one(angle):
    fault = fault_of(shot(SHAKE)[1], ndimage.rotate(SHAKE, -angle, order=1))
    assert (fault.kind, fault.angle) == ("turned", pytest.approx(angle, abs=6))


@pytest.mark.parametrize(
    "given", [SHAKE[::-1, ::-1], SHAKE[::-1], SHAKE[:, ::-1], SHAKE.T, SHAKE.T[::-1, ::-1]]
)
def test_the_advice_for_a_flipped_psf_gives_the_right_one(given):
    fault = fault_of(shot(SHAKE)[1], given)
    assert fault.kind == "flipped"
    code = fault.sentence[fault.sentence.rindex(", psf") + 2 :].split(";")[0]
    np.testing.assert_array_equal(eval(code, {"psf": given}), SHAKE)


@pytest.mark.parametrize("psf", [SHAKE, STREAK, DISK], ids=["shake", "line", "disk"])
def test_repeating_patterns_do_not_fool_it(psf):
    down, across = np.indices((200, 200))
    for pattern in (across % 9 < 4, (across + down) % 14 < 7, (down % 10 < 5) & (across % 13 < 7)):
        assert fault_of(shot(psf, 0.2 + 0.6 * pattern)[1], psf) is None


def test_missing_and_clipped_parts_are_not_taken_for_sharp_edges():
    picture = shot(DISK, 1.3 * SCENE)[1]
    missing = np.random.default_rng(0).random(picture.shape) < 0.02
    missing[40:70, 30:150] = missing[:, :9] = True
    assert fault_of(picture * ~missing, DISK, missing) is None
    assert fault_of(picture * ~missing, disk_psf(7).numpy(), missing).kind == "too wide"


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_the_units_do_not_matter(unit):
    picture = shot(DISK)[1]
    scales = [fault_of(np.float32(u * (picture + 3)), disk_psf(6).numpy()).scale for u in (1, unit)]
    assert scales[0] == scales[1]


def test_what_shows_nothing_gets_no_verdict():
    noise, wide = np.random.default_rng(0).normal(size=(100, 100)), disk_psf(6).numpy()
    for picture in (np.zeros((80, 80)), noise, SCENE[:30], SCENE[:1, :1]):
        assert fault_of(picture, wide) is None
    assert fault_of(0 * noise, wide, np.ones(noise.shape, bool)) is None
    assert fault_of(SCENE[:60, :60], disk_psf(50).numpy()) is None
    assert fault_of(SCENE, np.ones((1, 1))) is None


def test_each_channel_is_judged_with_its_own_psf():
    samples = torch.cat([batch(shot(DISK)[1])] * 2, dim=1)
    psfs = torch.stack([disk_psf(4, 13), disk_psf(6, 13)])[None]
    assert "the psf of channel 1" in find_mismatch(samples, None, psfs, False, list).sentence


def test_puncta_in_a_volume_are_judged_by_their_planes():
    rng, psf = np.random.default_rng(0), gaussian_psf((1, 1.5, 1.5)).numpy()
    light = signal.fftconvolve(1e4 * (rng.random((8, 96, 96)) < 0.002), psf, "same")
    volume = np.float32(rng.poisson(light + 5))
    for samples in (batch(volume), torch.tensor(volume)[:, None, None]):
        assert find_mismatch(samples, None, batch(psf), True, list) is None
        fault = find_mismatch(samples, None, batch(gaussian_psf((1, 3, 3)).numpy()), True, list)
        assert fault.scale == pytest.approx(0.5, rel=0.2)


def test_it_can_be_cancelled():
    def cancel():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fault_of(SCENE, DISK, tick=cancel)


def test_the_periodogram_is_that_of_the_fft():
    slopes = faded_slopes(batch(SCENE[:65, :65]), None)
    found, window = Periodogram.of(slopes, 64), signal.windows.hann(66)[1:-1]
    power = (abs(np.fft.fft2(slopes[0].numpy() * np.outer(window, window))) ** 2).sum(axis=0)
    expected = power[tuple((64 * found.frequencies.T).round().long())]
    np.testing.assert_allclose(found.power, expected / expected.mean(), rtol=1e-4)
