"""Clipped lights: finding their level, and restoring around them."""

import io
import math

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage, signal
from skimage import data

from benchmarks.pictures import photograph, psnr
from pnpd_torch import deblur, disk_psf, pretrained
from pnpd_torch.learning.random_psfs import random_psf
from pnpd_torch.operators import frame
from pnpd_torch.priors import binning, lamps, warm_start
from pnpd_torch.priors.clipping import piles
from pnpd_torch.priors.linear_light import from_light, to_light
from pnpd_torch.priors.statistics import Estimator
from pnpd_torch.solvers.problem import observe

SHAKE = random_psf("shake", 21, np.random.default_rng(0)).numpy()
NIGHT = 0.4 * data.camera()[70:218, 160:308] / 255
for row, column in ((30, 30), (40, 100), (100, 60), (110, 115)):
    NIGHT[row : row + 12, column : column + 12] = 6
TRUTH, LAMPS = photograph(NIGHT, SHAKE, 0.005, np.random.default_rng(0))
each_prior = pytest.mark.parametrize("prior", ["tv", "learned", "deep"])


def levels(pixels):
    return piles(torch.tensor(np.asarray(pixels, np.float32)))


@pytest.mark.parametrize("white", [255, 4095, 15871, 3e-7])
def test_the_level_is_found_on_any_scale(white):
    assert levels(white * LAMPS)[1] == np.float32(white)


def test_a_clipped_picture_is_measured_once(monkeypatch):
    measure, calls = Estimator.measure, []
    monkeypatch.setattr(Estimator, "measure", lambda *given: calls.append(1) or measure(*given))
    corner = LAMPS[:64, :64]
    deblur(corner, SHAKE, prior="tv")
    with torch.no_grad():
        pretrained("tv")(torch.tensor(corner), torch.tensor(SHAKE))
    assert len(calls) == 2


def test_a_picture_within_its_range_has_no_levels():
    _, observed = photograph(0.2 + NIGHT.clip(0, 0.5), SHAKE, 0.01, np.random.default_rng(0))
    assert levels(observed) == levels(np.ones((9, 9))) == (-math.inf, math.inf)
    assert levels(observed.clip(0.3))[0] == np.float32(0.3)


def test_the_level_lies_below_what_jpeg_has_scattered():
    file = io.BytesIO()
    Image.fromarray(np.round(255 * LAMPS).astype(np.uint8)).save(file, "JPEG", quality=85)
    assert 245 < levels(Image.open(file))[1] < 254


@each_prior
def test_lamps_no_longer_spoil_the_picture(prior):
    lines = []
    found = deblur(LAMPS, SHAKE, prior=prior, report=lines.append)
    ignored = deblur(LAMPS, SHAKE, prior=prior, clipping=None, report=lines.append)
    assert psnr(found, TRUTH) > psnr(ignored, TRUTH) + 4
    assert ["white at 1" in line for line in lines] == [True, False]


def test_twelve_bits_in_sixteen_score_as_floats_with_a_given_level_do():
    twelve_bits = deblur(np.round(4095 * LAMPS).astype(np.uint16), SHAKE, prior="tv") / 4095
    given = deblur(LAMPS, SHAKE, prior="tv", clipping=(0, 1))
    assert psnr(twelve_bits, TRUTH) == pytest.approx(psnr(given, TRUTH), abs=0.05)


@pytest.mark.parametrize(
    "tones", [(0.2, 0.8), (np.uint8(50), np.uint8(200)), (np.uint8(255), np.uint8(0))]
)
def test_the_flat_parts_of_a_clean_picture_are_not_taken_for_clipped(tones):
    phantom, psf = np.full((70, 70), float(tones[0])), disk_psf(3).double().numpy()
    phantom[20:50, 25:45] = tones[1]
    blurred = signal.convolve2d(phantom, psf / psf.sum(), "valid")
    blurred = blurred.round(5 if isinstance(tones[0], float) else 0).astype(type(tones[0]))
    np.testing.assert_array_equal(deblur(blurred, psf), deblur(blurred, psf, clipping=None))


def test_lamps_without_noise_are_still_found():
    lines, (_, clean) = [], photograph(NIGHT, SHAKE, 0, np.random.default_rng(0))
    deblur(clean, SHAKE, prior="tv", report=lines.append)
    assert "clipping white at 1" in lines[0]


@pytest.mark.parametrize("background", [0.3, 1, 3])
def test_counts_of_zero_are_no_crushed_blacks(background):
    counts = np.random.default_rng(0).poisson(background + 100 * (NIGHT > 1))
    assert levels(counts)[0] == -math.inf


def test_the_papers_solvers_heed_clipping_only_when_asked():
    plain, off, on = (deblur(LAMPS, SHAKE, lam=0.003, nu=1, clipping=c) for c in ("auto", None, 1))
    np.testing.assert_array_equal(plain, off)
    assert psnr(on, TRUTH) > psnr(off, TRUTH) + 0.5


@each_prior
@pytest.mark.parametrize("noise", [0, 0.01])
def test_white_paper_does_not_suffer(prior, noise):
    page = (data.page()[:128, 200:360] / 190).clip(0, 1)
    truth, observed = photograph(page, SHAKE, noise, np.random.default_rng(0))
    found, ignored = (deblur(observed, SHAKE, prior=prior, clipping=c) for c in ("auto", None))
    assert psnr(found, truth) > psnr(ignored, truth) - 0.1


@each_prior
def test_linear_light_helps_where_the_light_was_blurred(prior):
    light = np.where(NIGHT > 1, NIGHT, to_light(torch.tensor(NIGHT)))
    blurred = from_light(torch.tensor(signal.fftconvolve(light, SHAKE, "valid"))).numpy()
    noisy = blurred + np.random.default_rng(0).normal(0, 0.005, blurred.shape)
    stored = np.round(255 * noisy.clip(0, 1)).astype(np.uint8)
    plain, linear = (deblur(stored, SHAKE, prior=prior, linear=on) / 255 for on in (False, True))
    assert psnr(linear, TRUTH) > psnr(plain, TRUTH) + 1


def test_the_papers_solver_runs_on_the_light_itself():
    light = deblur(to_light(torch.tensor(LAMPS)), SHAKE, lam=0.003)
    np.testing.assert_allclose(deblur(LAMPS, SHAKE, lam=0.003, linear=True), from_light(light))


@pytest.mark.parametrize("white", [255, 65535])
def test_the_srgb_curve_is_undone_exactly(white):
    steps = torch.arange(white + 1.0)
    assert torch.equal((white * from_light(to_light(steps / white))).round(), steps)
    assert to_light(torch.tensor(0.5)) == pytest.approx(0.214041, abs=1e-6)


@pytest.mark.parametrize("clipping", ["on", (1, 0), True, (0, 1, 2), math.nan])
def test_a_bad_level_is_refused(clipping):
    with pytest.raises((TypeError, ValueError), match="clipping must"):
        deblur(LAMPS, SHAKE, clipping=clipping)


@pytest.mark.parametrize("lamp", [None, (60, 70), (12, 186)])
def test_the_long_run_at_full_size_is_only_around_lamps_and_does_as_well(lamp, monkeypatch):
    scene = data.camera()[40:200, 100:300, None] / 255 * [0.7, 0.9, 1.4]
    if lamp:
        scene[lamp[0] : lamp[0] + 5, lamp[1] : lamp[1] + 5] = 15
    psf, runs = random_psf("shake", 15, np.random.default_rng(0)).numpy(), []
    truth, observed = photograph(scene, psf, 0.005, np.random.default_rng(0))

    def counted(task, saturation, *others):
        runs.append((task.observation.observed[0, 0].numel(), saturation.iterations))
        return warm_start.recover_highlights(task, saturation, *others)

    monkeypatch.setattr(lamps, "recover_highlights", counted)
    short, pixels = deblur(observed, psf, -1), observed[..., 0].size
    assert [(4 * n > pixels, count > 12) for n, count in runs[1:]] == [(True, False)] + [
        (False, True)
    ] * bool(lamp)
    long = deblur(observed, psf, -1, model=pretrained())
    assert runs[-1] == (pixels, runs[0][1])
    assert psnr(short, truth) > psnr(long, truth) - 0.15


@pytest.mark.parametrize("side", [2, 4])
def test_a_solution_on_bins_comes_back_in_its_place(side):
    psf = torch.tensor(SHAKE[:-1, 2:]) / SHAKE[:-1, 2:].sum()
    observation = observe(torch.zeros(45, 38), psf, "open", None, None)
    small = binning.binned(observation, side)
    assert float(small.operator.sum()) == pytest.approx(1)
    solution = frame.padded(
        small.observed, frame.open_frame(small.observed.shape[2:], small.operator.shape[2:])
    )
    solution[0, 0][frame.centred_window(small.observed.shape[2:], solution.shape[2:])][5, 3] = 1
    whole = binning.enlarged(solution, small, observation, side)[0, 0]
    picture = whole[frame.centred_window((45, 38), whole.shape)].numpy()
    assert ndimage.center_of_mass(picture) == pytest.approx((5.5 * side - 0.5, 3.5 * side - 0.5))
