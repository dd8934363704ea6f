import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from pnpd_torch import NPD, NPDIT, PNPD, Denoiser, deblur
from pnpd_torch.operators.convolution import pad_psf
from pnpd_torch.restore.memory import parse_memory
from tests.restore.scenes import STREAK, colour_photograph, photograph, psnr

TRUTH, OBSERVED = photograph((40, 48))
HOLES = np.random.default_rng(0).uniform(size=OBSERVED.shape) < 0.05


@pytest.mark.parametrize("boundary", ["open", "periodic"])
@pytest.mark.parametrize("solver", [PNPD, NPDIT, NPD])
def test_an_explicit_lam_runs_the_papers_solver_in_float64(solver, boundary):
    options = {"lam": 2e-3, "iterations": 7, "boundary": boundary}
    options |= {} if solver is NPD else {"nu": 0.1}
    expected = solver(**options)(torch.tensor(OBSERVED), torch.tensor(STREAK))
    result = deblur(OBSERVED, STREAK, method=solver.__name__.lower(), **options)
    assert_allclose(result, expected.numpy(), atol=1e-12, rtol=0)


def test_lam_and_models_see_integers_divided_by_their_maximum():
    image = np.round(OBSERVED * 65535).astype("u2")
    model = PNPD(iterations=5, lam=0.01, nu=0.1, boundary="open", learnable=True)
    for options in ({"lam": 0.01, "iterations": 5}, {"model": model}):
        expected = deblur(image / 65535, STREAK, **options).clip(0, 1)
        assert_allclose(deblur(image, STREAK, **options) / 65535, expected, atol=1e-4)


def test_more_strength_is_smoother():
    results = [deblur(OBSERVED, STREAK, strength=strength) for strength in (0.3, 1, 3)]
    weak, plain, strong = (np.abs(np.diff(result)).sum() for result in results)
    assert weak > plain > strong


@pytest.mark.parametrize("shape", [(9, 9), (10, 12), (40, 48), (101, 100)])
def test_the_scale_and_the_empty_border_of_a_psf_do_not_matter(shape):
    padded = pad_psf(torch.tensor(STREAK * 22).round().to(torch.uint8), shape)
    assert_allclose(deblur(OBSERVED, padded), deblur(OBSERVED, STREAK), atol=1e-5)


@pytest.mark.parametrize("place", [(0, 0), (7, 8), (4, 1), (5, 4)])
def test_cropping_leaves_a_psf_as_far_off_centre_as_it_was(place):
    psf = np.zeros((8, 9))
    psf[place] = 1
    shifted = np.roll(TRUTH, np.subtract(place, 4), (0, 1))
    assert psnr(deblur(shifted, psf, lam=1e-6, boundary="periodic"), TRUTH) > 60


def test_missing_pixels_come_back_filled_in():
    result = deblur(np.where(HOLES, np.nan, OBSERVED), STREAK, missing="nan")
    assert psnr(result[HOLES], TRUTH[HOLES]) > psnr(OBSERVED, TRUTH) + 3


def test_what_lies_under_a_mask_does_not_matter():
    expected = deblur(np.where(HOLES, np.nan, OBSERVED), STREAK, missing="nan")
    for junk in (np.inf, 1e300, 0):
        assert_array_equal(deblur(np.where(HOLES, junk, OBSERVED), STREAK, missing=HOLES), expected)
    assert_array_equal(deblur(np.ma.array(OBSERVED, mask=HOLES), STREAK), expected)


@pytest.mark.parametrize("axis", [0, -1])
def test_one_mask_serves_all_channels(axis):
    image = np.moveaxis(colour_photograph(HOLES.shape)[1], -1, axis)
    full = np.stack([HOLES] * 3, axis)
    expected = deblur(np.where(full, np.nan, image), STREAK, axis, missing="nan")
    for mask in (HOLES, np.expand_dims(HOLES, axis), full):
        assert_array_equal(deblur(image, STREAK, axis, missing=mask), expected)


def test_nothing_missing_changes_nothing():
    assert_array_equal(deblur(OBSERVED, STREAK, missing="nan"), deblur(OBSERVED, STREAK))


def test_progress_counts_to_its_total_and_one_line_is_reported():
    steps, lines = [], []
    stack = np.stack([OBSERVED, OBSERVED * 2])
    deblur(stack, STREAK, lam=0.01, iterations=3, progress=lambda *step: steps.append(step))
    assert steps == [(done, 6) for done in range(1, 7)]
    deblur(stack, STREAK, report=lines.append)
    (line,) = lines
    assert "noise" in line
    assert "2 pictures" in line


@pytest.mark.parametrize(
    ("text", "size"),
    [("2GiB", 2**31), ("500 MB", 5e8), ("1.5g", 1.5e9), ("64kib", 65536), ("1e9", 1e9), (4e6, 4e6)],
)
def test_memory_is_read_as_people_write_it(text, size):
    assert parse_memory(text) == size


def test_a_model_runs_in_evaluation_mode_and_is_left_as_it_was():
    model = PNPD(2, regularizer=Denoiser(torch.nn.BatchNorm2d(1)))
    deblur(np.ones((12, 12), np.float32), np.ones((3, 3)), model=model)
    assert model.training
    assert [int(b) for name, b in model.named_buffers() if name.endswith("tracked")] == [0]
