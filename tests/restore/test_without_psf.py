import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from pnpd_torch import deblur, disk_psf, estimate_psf
from pnpd_torch.restore import scene as scenes
from pnpd_torch.restore.source import Source
from tests.blind.shots import SCENE, SHAKE, aligned_psnr, shot

# A disk is found from the spectrum, which keeps these tests short.
TRUTH, DEFOCUSED = shot(disk_psf(5))
WIDER = shot(disk_psf(7))[1]


def test_the_estimate_is_deterministic_and_leaves_the_random_numbers_alone():
    picture, state = shot(SHAKE)[1][:120, :120], torch.get_rng_state()
    first, second = estimate_psf(picture), estimate_psf(torch.from_numpy(picture))
    assert isinstance(second, torch.Tensor)
    assert_array_equal(first, second.numpy())
    assert torch.equal(state, torch.get_rng_state())


def test_the_units_and_the_colours_do_not_matter():
    colour = np.stack([DEFOCUSED * 4000 + 100] * 3).astype(np.uint16)
    assert_allclose(estimate_psf(colour, 0), estimate_psf(DEFOCUSED), atol=2e-3)


@pytest.mark.parametrize("size", [21, 22])
def test_a_given_size_is_the_psfs(size):
    assert_allclose(estimate_psf(DEFOCUSED, size=size), disk_psf(5, size), atol=3e-3)


def test_each_picture_of_a_stack_gets_its_own_estimate():
    side, steps = len(WIDER), []
    stack = np.stack([DEFOCUSED[:side, :side], SCENE[:side, :side], WIDER])
    result = deblur(stack, prior="tv", progress=lambda *step: steps.append(step))
    assert_array_equal(result[1], stack[1])
    for index in (0, 2):
        assert_array_equal(result[index], deblur(stack[index], prior="tv"))
    assert [done for done, _ in steps] == list(range(1, steps[-1][1] + 1))


def test_tiles_share_one_estimate():
    wide, lines = shot(disk_psf(5), np.hstack([SCENE, SCENE[:, ::-1], SCENE]))[1], []
    tiled = deblur(wide, prior="tv", memory="9MiB", report=lines.append)
    assert lines[0].startswith("defocus of radius")
    assert " tiles; the guard kept " in lines[0]
    assert np.abs(tiled - deblur(wide, prior="tv")).mean() < 1e-3


def test_dask_gives_the_same_whatever_its_chunks():
    da = pytest.importorskip("dask.array")
    side = len(DEFOCUSED)
    lazy = da.from_array(np.stack([DEFOCUSED, SCENE[:side, :side]]), (1, 70, 90))
    result = deblur(lazy, prior="tv").compute(scheduler="synchronous")
    assert_allclose(result[0], deblur(DEFOCUSED, prior="tv"), atol=1e-6)
    assert_array_equal(result[1], SCENE[:side, :side])
    assert_array_equal(estimate_psf(lazy[0]), estimate_psf(DEFOCUSED))


def test_missing_pixels_are_left_out_and_filled_in():
    holed = DEFOCUSED.copy()
    holed[20:24, 30:36] = np.nan
    result = deblur(holed, prior="tv", missing="nan")
    assert aligned_psnr(result, TRUTH) > aligned_psnr(DEFOCUSED, TRUTH) + 3
    with pytest.raises(ValueError, match="24 NaN values"):
        deblur(holed)


def test_only_a_few_fields_of_a_huge_picture_are_read():
    rows, columns = scenes.field_windows((50_000, 80_000))
    assert len(rows) == len(columns) == 3
    assert all(window.stop - window.start == 1280 for window in rows + columns)


def test_without_a_trusted_estimate_it_warns_and_changes_nothing():
    small = DEFOCUSED[:30, :90]
    with pytest.warns(UserWarning, match="left as it is: a picture needs 48 pixels"):
        assert_array_equal(deblur(small), small)
    with pytest.warns(UserWarning, match="not to be trusted"):
        estimate_psf(small)


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda: estimate_psf(np.ones((9, 60, 60))), "pnpd psf"),
        (lambda: deblur(np.ones((9, 60, 60)), spacing=(3, 1, 1)), "pnpd psf"),
        (lambda: estimate_psf(np.ones((60, 60, 3))), "channel_axis=-1"),
        (lambda: estimate_psf(np.ones((60, 60)), size=61), "lower it"),
        (lambda: estimate_psf(np.ones((60, 60)), size=0), "size"),
        (lambda: estimate_psf(np.full((60, 60), np.nan)), "covers all"),
    ],
)
def test_bad_input_is_named(call, said):
    with pytest.raises(ValueError, match=said):
        call()


def test_the_blur_is_sought_in_the_least_clipped_colour_that_is_not_empty():
    red, green = (3 * DEFOCUSED).clip(0, 1), 0.8 * DEFOCUSED
    scene = scenes.scene_of(Source(np.stack([red, green, 0 * red]))).picture[0, 0].numpy()
    assert np.corrcoef(scene.ravel(), green.ravel())[0, 1] > 0.9999
