"""`prepare`: the choice as a value, regions, another strength, and progress."""

import dataclasses
import inspect
from unittest import mock

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from pnpd_torch import deblur, disk_psf, prepare
from pnpd_torch.restore import estimating, methods, samples
from pnpd_torch.restore.deciding import decide
from pnpd_torch.restore.request import Request
from pnpd_torch.restore.tiles import Memory
from tests.blind.shots import SCENE, SHAKE, shot
from tests.restore.scenes import GAUSSIAN, STREAK, colour_photograph, photograph, psnr

OBSERVED = photograph((40, 48))[1]


def star_field(side, seed=0):
    random = np.random.default_rng(seed)
    stars = (random.random((side, side)) < 1e-3) * random.uniform(1e3, 1e5, (side, side))
    return 100.0 + 2 * random.poisson(20 + signal.fftconvolve(stars, GAUSSIAN, "same").clip(0))


def test_it_takes_the_arguments_of_deblur_and_restores_nothing():
    assert inspect.signature(prepare).parameters == inspect.signature(deblur).parameters
    with mock.patch.object(methods.PhotographMethod, "restore") as restore:
        job = prepare(OBSERVED, STREAK, None, "tv", clipping=0.8)
    restore.assert_not_called()
    assert_array_equal(job.run().image, deblur(OBSERVED, STREAK, None, "tv", clipping=0.8))
    (choice,) = job.choices
    assert (choice.prior, choice.clipping[1]) == ("tv", pytest.approx(0.8))
    assert choice.noise[0].deviation == pytest.approx(0.01, rel=0.3)
    assert set(choice.reasons) == {"prior", "psf", "noise", "clipping"}
    assert_allclose(choice.psf, STREAK)
    with pytest.raises(dataclasses.FrozenInstanceError):
        choice.prior = "deep"
    with pytest.raises(TypeError, match="unexpected keyword argument 'floats'"):
        prepare(OBSERVED, STREAK, floats=True)


def test_each_picture_of_a_stack_has_its_choice_and_the_line_names_each_prior():
    stack, lines = np.stack([photograph((96, 96), GAUSSIAN)[1], *[star_field(96)] * 2]), []
    job = prepare(stack, GAUSSIAN, report=lines.append)
    assert [each.prior for each in job.choices] == ["deep", "photons", "photons"]
    assert "picture 0: PNPD with the deep" in lines[0]
    assert "picture 1 and 1 more: Unrolled Richardson-Lucy with the photons" in lines[0]
    da = pytest.importorskip("dask.array")
    lazy = prepare(da.from_array(stack, 50), GAUSSIAN)
    assert [each.summary for each in lazy.choices] == [each.summary for each in job.choices]
    assert_array_equal(lazy.run(np.s_[1:, :9]).image.compute(), job.run(np.s_[1:, :9]).image)


def test_little_memory_does_not_take_a_star_field_for_a_photograph():
    sky = star_field(192)
    job = prepare(sky, GAUSSIAN, memory="3MiB")
    assert job.choices[0].prior == "photons"
    assert job.run().image.min() > 100
    for options in ({"memory": "1000KiB"}, {"memory": "100KiB", "gain": 2}):
        with pytest.raises(ValueError, match=r"^memory is .* the photons prior.*at least memory="):
            prepare(sky, GAUSSIAN, **options)


def test_the_decision_needs_no_picture_and_gives_its_reason():
    measured = prepare(OBSERVED, STREAK, memory="1GiB").choices[0].measured
    measured = dataclasses.replace(measured, shape=(1, 4000, 4000))
    assert decide(Request(), measured).prior == "deep"
    choice = decide(Request(memory=Memory(2**21)), measured)
    assert (choice.prior, "deep prior would not fit" in choice.reasons["prior"]) == ("tv", True)


@pytest.mark.parametrize("prior", ["deep", "tv", "photons"])
def test_a_region_agrees_with_the_whole_and_only_its_surroundings_are_restored(prior):
    image = 255 * photograph((90, 300), GAUSSIAN)[1]
    job, region = prepare(image, GAUSSIAN, prior=prior), np.s_[31:60, 141:180]
    kind = type(job.choices[0].method)
    with mock.patch.object(kind, "restore", autospec=True, side_effect=kind.restore) as restore:
        part = job.run(region=region).image
    ((_, tile, _),) = (call.args for call in restore.call_args_list)
    assert tile.window[1].start > 100
    assert tile.observed.shape[-1] < 120
    assert psnr(part / 255, job.run().image[region] / 255) > 48


@pytest.mark.parametrize("region", [np.s_[1], np.s_[:, 5:], np.s_[..., -1], np.s_[-1, 3, :9, 1:]])
@pytest.mark.parametrize("kind", [np.asarray, torch.tensor, "dask"])
def test_a_region_indexes_the_images_own_axes(region, kind):
    image = np.stack([colour_photograph((10, 12))[1] * factor for factor in (1, 0.5)])
    kind = pytest.importorskip("dask.array").from_array if kind == "dask" else kind
    job = prepare(kind(image), STREAK, -1, lam=0.01, iterations=2)
    assert_array_equal(np.asarray(job.run(region).image), np.asarray(job.run().image)[region])


@pytest.mark.parametrize(
    ("region", "said"),
    [
        (np.s_[::2], "without a step"),
        (np.s_[50:], "size is 40"),
        (np.s_[:, 48], "size is 48"),
        (np.s_[:, :, :], "too many axes"),
        ([1, 2], "must be slices"),
    ],
)
def test_a_bad_region_is_named(region, said):
    with pytest.raises((TypeError, ValueError), match=said):
        prepare(OBSERVED, STREAK, lam=0.01).run(region)


def test_another_strength_needs_no_new_estimate():
    image = shot(disk_psf(5))[1]
    job, expected = prepare(image, prior="tv"), deblur(image, prior="tv", strength=3)
    with mock.patch.object(estimating.Search, "run") as estimate:
        assert_array_equal(job.run(strength=3).image, expected)
        assert np.abs(job.run().image - expected).max() > 0.01
    estimate.assert_not_called()
    with pytest.raises(ValueError, match="strength has no effect with lam"):
        prepare(OBSERVED, STREAK, lam=0.01).run(strength=2)


def test_without_a_psf_dask_takes_the_same_samples_and_tiles(monkeypatch):
    da = pytest.importorskip("dask.array")
    monkeypatch.setattr(samples, "_PIXELS", 2 * 96 * 96)
    monkeypatch.setattr(samples, "_LEAST_SIDE", 96)
    wide = shot(disk_psf(5), np.hstack([SCENE, SCENE[:, ::-1], SCENE]))[1]
    options = {"prior": "tv", "memory": "9MiB"}
    assert_array_equal(
        deblur(da.from_array(wide, 100), **options).compute(), deblur(wide, **options)
    )


def test_progress_begins_with_the_estimate_and_an_exception_cancels_it():
    class CancelledError(Exception):
        pass

    def cancel(done, total):
        assert done < total
        if done == 3:
            raise CancelledError

    with pytest.raises(CancelledError):
        prepare(shot(SHAKE)[1], progress=cancel)


def test_progress_meets_its_total_once_although_saturation_adds_steps():
    steps = []
    job = prepare(OBSERVED.clip(max=0.5), STREAK, clipping=0.5, progress=lambda *s: steps.append(s))
    for _ in range(2):
        steps.clear()
        job.run()
        assert [done for done, _ in steps] == list(range(1, 40 + 8 + 1))
        assert [done for done, total in steps if done >= total] == [len(steps)]
