import math
import re

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from pnpd_torch import deblur, disk_psf, motion_psf
from pnpd_torch.operators.frame import open_frame
from pnpd_torch.restore import samples, tiles
from tests.restore.scenes import GAUSSIAN, STREAK, colour_photograph, photograph, psnr


def least_memory(image, psf, **options):
    with pytest.raises(ValueError, match="memory") as error:
        deblur(image, psf, memory=1, **options)
    return re.search("at least memory='(.*)'", str(error.value))[1]


def in_smallest_tiles(image, psf, **options):
    lines, memory = [], least_memory(image, psf, **options)
    result = deblur(image, psf, memory=memory, report=lines.append, **options)
    assert re.search(r"in \d+ tiles", lines[0])
    return result


@pytest.mark.parametrize(
    ("psf", "noise", "options"),
    [
        (STREAK, 0.03, {"prior": "tv"}),
        (GAUSSIAN, 0.002, {"prior": "tv"}),
        (disk_psf(3).numpy(), 0.002, {"prior": "tv"}),
        (motion_psf(9, 0).numpy(), 0.002, {"prior": "tv"}),
        (STREAK, 0.01, {"lam": 0.01, "nu": 0.1, "iterations": 20}),
        (STREAK, 0.01, {"prior": "learned"}),
        (STREAK, 0.01, {"prior": "deep"}),
    ],
)
def test_tiles_agree_with_the_whole_and_leave_no_seam(psf, noise, options):
    margin = tiles.margins(psf[None, None])[1]
    truth, observed = photograph((48, max(340, 4 * margin + 36)), psf, noise)
    whole, tiled = deblur(observed, psf, **options), in_smallest_tiles(observed, psf, **options)
    assert psnr(tiled, truth) == pytest.approx(psnr(whole, truth), abs=0.05)
    # No column may be off by half an 8-bit level. The picture's own edges hold no seam, and differ
    # because the solver's frame wraps round to other pixels there.
    assert np.abs(tiled - whole)[:, margin:-margin].mean(axis=0).max() < 0.5 / 255


def test_all_tiles_share_one_noise_estimate_and_one_scale():
    observed = photograph((48, 300))[1] * np.geomspace(0.05, 1, 300)
    assert (
        psnr(in_smallest_tiles(observed, STREAK, prior="tv"), deblur(observed, STREAK, prior="tv"))
        > 60
    )


def test_a_colour_tensor_with_missing_pixels_goes_in_tiles():
    truth, observed = colour_photograph((24, 260))
    observed[np.random.default_rng(0).uniform(size=observed.shape) < 0.02] = np.nan
    image, options = torch.tensor(observed), {"channel_axis": -1, "missing": "nan", "prior": "tv"}
    whole, tiled = deblur(image, STREAK, **options), in_smallest_tiles(image, STREAK, **options)
    assert psnr(tiled.numpy(), truth) == pytest.approx(psnr(whole.numpy(), truth), abs=0.05)


def test_a_volume_goes_in_tiles():
    psf = np.einsum("i,j,k->ijk", *[[0.2, 0.6, 0.2]] * 3)
    truth, observed = photograph((130, 12, 14), psf)
    whole, tiled = deblur(observed, psf), in_smallest_tiles(observed, psf)
    assert psnr(tiled, truth) == pytest.approx(psnr(whole, truth), abs=0.05)


def test_a_periodic_boundary_is_never_tiled(monkeypatch):
    observed = photograph((40, 200))[1]
    with pytest.raises(ValueError, match=r"periodic.*cannot work in tiles"):
        deblur(observed, STREAK, boundary="periodic", memory="100kB")
    memory = least_memory(observed, STREAK, boundary="periodic", prior="deep")
    expected = deblur(observed, STREAK, boundary="periodic", memory=memory)
    monkeypatch.setattr(tiles, "DEFAULT_MEMORY", 1)
    assert_array_equal(deblur(observed, STREAK, boundary="periodic"), expected)


def test_the_default_budget_gives_way_to_a_large_psf():
    footprint = tiles.Footprint(10**5, (65, 65), tiles.margins(np.full((1, 1, 65, 65), 65.0**-2)))
    rows, columns = tiles.cut(tiles.whole((4000, 4000)), (4000, 4000), footprint, tiles.Memory())
    assert len(rows) * len(columns) > 1


def test_progress_runs_through_all_tiles():
    steps = []
    in_smallest_tiles(photograph((24, 260))[1], STREAK, progress=lambda *s: steps.append(s))
    assert steps == [(done + 1, len(steps)) for done in range(len(steps))]


@given(st.tuples(st.integers(5, 3000), st.integers(5, 3000)), st.integers(80_000, 2_000_000))
def test_tiles_fit_the_budget_and_keep_each_pixel_once(shape, memory):
    footprint = tiles.Footprint(1, STREAK.shape, tiles.margins(STREAK[None, None]))
    grid, widths = tiles.cut(tiles.whole(shape), shape, footprint, tiles.Memory(memory)), []
    for cores, size, margin in zip(grid, shape, footprint.margins, strict=True):
        pixels = np.arange(size)
        assert_array_equal(np.concatenate([pixels[core] for core in cores]), pixels)
        windows = [footprint._replace(margins=[margin]).window([c], [size])[0] for c in cores]
        for core, window in zip(cores, windows, strict=True):
            assert window.start == 0 or core.start - window.start >= margin
            assert window.stop == size or window.stop - core.stop >= margin
        widths.append(max(tiles.sizes(windows)))
    assert math.prod(open_frame(widths, STREAK.shape)) <= memory


@given(st.lists(st.integers(9, 20_000), min_size=2, max_size=3))
def test_samples_are_equal_apart_and_about_a_megapixel(shape):
    grid = samples.sample_windows(shape, [9] * len(shape))
    taken = []
    for windows, size in zip(grid, shape, strict=True):
        parts = [np.arange(size)[window] for window in windows]
        taken.append(len(np.unique(np.stack(parts))))
        assert taken[-1] == sum(map(len, parts))
    assert min(2**19, math.prod(shape) / 8) <= math.prod(taken) <= 2**20
