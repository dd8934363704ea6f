"""Volumes under a widefield PSF, whose light reaches every plane."""

import numpy as np
import pytest
import torch
from scipy import signal
from torch.nn import functional

from benchmarks.counts import photons, record
from pnpd_torch import deblur, gaussian_psf, prepare, widefield_psf
from pnpd_torch.operators.convolution import convolve
from pnpd_torch.priors.photons import far_light
from pnpd_torch.restore.tiles import VOLUME_MEMORY, Footprint, Memory, excess

PSF = widefield_psf(1.4, 500, 1.515, (0.3, 0.13, 0.13), size=(39, 49, 49))


@pytest.mark.parametrize("size", [(5, 7), (6, 8)])
def test_the_binned_psf_blurs_a_binned_scene_as_the_whole_one_does(size):
    generator = torch.Generator().manual_seed(0)
    psf, small = (torch.rand(1, 1, *s, generator=generator) for s in ((3, *size), (4, 8, 10)))
    blurred = convolve(functional.interpolate(small, scale_factor=(1, 2, 2)), psf)
    expected = functional.avg_pool3d(blurred, (1, 2, 2))
    torch.testing.assert_close(convolve(small, far_light._binned_psf(psf)), expected)


def test_only_a_psf_with_most_of_its_light_far_from_its_peak_is_split():
    assert far_light.has_far_light(PSF[None, None], True)
    assert not far_light.has_far_light(PSF.roll(15, 2)[None, None], True)
    assert not far_light.has_far_light(gaussian_psf((2, 3, 3), (15, 49, 49))[None, None], True)


@pytest.mark.parametrize("peak", [50, 2000])
def test_a_ball_gets_its_light_back_and_none_stays_above_or_below(peak):
    z, y, x = np.ogrid[-10:10, -25:26, -25:25]
    ball = ((z / 3) ** 2 + (y / 7) ** 2 + (x / 7) ** 2 < 1) * 1.0
    blurred = signal.fftconvolve(ball, PSF.numpy(), "same").clip(0)
    frame, steps = record(peak * blurred / blurred.max(), np.random.default_rng(0)), []
    light = photons(deblur(frame, PSF, progress=lambda *step: steps.append(step))).clip(0)
    assert light[[0, 1, 2, -3, -2, -1]].sum() < 0.02 * light.sum()
    assert np.corrcoef(light.ravel(), ball.ravel())[0, 1] > 0.85
    assert steps == [(n + 1, 54) for n in range(54)]


def test_every_second_row_may_be_missing():
    scene = np.zeros((6, 50, 50))
    scene[3, 20:30:4, 20:30:4] = 1e5
    frame = record(signal.fftconvolve(scene, PSF.numpy(), "same").clip(0), np.random.default_rng(0))
    light = photons(deblur(frame, PSF, missing=np.indices(scene.shape)[1] % 2 == 1))
    assert light[3, 18:31, 18:31].sum() > 0.5 * photons(deblur(frame, PSF))[3, 18:31, 18:31].sum()


def test_a_deep_stack_goes_in_tiles_within_the_default_memory():
    stack, lines = np.broadcast_to(np.float32(100), (120, 1024, 1024)), []
    psf = widefield_psf(1.4, 500, 1.515, (0.3, 0.13, 0.13), size=(239, 63, 63))
    da = pytest.importorskip("dask.array")
    job = prepare(da.from_array(stack, 128, name=False), psf, prior="photons", report=lines.append)
    assert int(lines[0].split()[0]) > 1
    assert job.choices[0].warnings == ()


def test_more_memory_than_the_default_is_announced_and_more_than_there_is_refused():
    shape, footprint = (400, 2000, 2000), Footprint(88, (11, 19, 19), (999, 120, 120))
    said = excess(shape, footprint, Memory())
    assert "GiB of memory with this psf; for less, crop" in said
    assert excess((40, *shape[1:]), footprint, Memory()) == ""
    with pytest.raises(ValueError, match=r"one tile needs .* the computer has 2.5; crop"):
        excess(shape, footprint, Memory(installed=VOLUME_MEMORY))


def test_a_volume_that_fits_whole_for_counts_is_not_cut_for_the_sake_of_tv():
    stack = np.broadcast_to(np.float32(100), (64, 512, 512))
    da, psf = pytest.importorskip("dask.array"), gaussian_psf((4, 2, 2), size=31)
    lines = []
    for prior in ("auto", "tv"):
        prepare(da.from_array(stack, 512, name=False), psf, prior=prior, report=lines.append)
    assert int(lines[0].split()[0]) == 1 < int(lines[1].split()[0])
