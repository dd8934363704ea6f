"""The search serves tiles, channels, volumes and any units."""

import pickle

import numpy as np
import pytest
import torch
from scipy import ndimage

from pnpd_torch.defects.search import REACH, find
from pnpd_torch.defects.survey import survey
from tests.defects.scenes import (
    PSF,
    SHAPE,
    caption,
    jpeg,
    paint,
    photograph,
    rim,
    scene,
    search,
    search_channels,
    stars,
    surveyed,
    wedges,
)


def marked():
    picture = paint(paint(photograph(), wedges(), 0), caption(False, (30, 100)), 255)
    picture[10:60:17, 40:160:23] = 0
    return picture


def test_a_tile_agrees_with_the_whole_picture():
    picture = paint(photograph(np.tile(scene(), (2, 2))), np.kron(wedges(20), np.ones((2, 2))), 0)
    picture[100:260, 100:300] = paint(picture[100:260, 100:300], caption(False), 255)
    picture[120:200:17, 100:300:23] = 0
    whole = np.array(search(picture))
    assert whole[0].sum() > 10_000
    assert whole[1].sum() > 20
    for top, left in np.ndindex(3, 4):
        core = np.s_[107 * top : 107 * top + 107, 100 * left : 100 * left + 100]
        window = tuple(slice(max(x.start - REACH, 0), x.stop + REACH) for x in core)
        tiled = np.zeros_like(whole)
        tiled[:, *window] = search(picture, window=window)
        assert np.array_equal(tiled[:, *core], whole[:, *core])


@pytest.mark.parametrize("rows", [np.s_[20:120], np.s_[5:40]], ids=["across", "inside"])
def test_a_thick_frame_is_found_in_a_tile_away_from_the_sides(rows):
    cover, window = rim(top=50), (rows, np.s_[30:150])
    kept, _ = search(paint(photograph(), cover, 16), window=window)
    assert np.array_equal(kept, cover[window])


def test_a_tile_inside_a_clipped_sky_is_no_frame():
    sharp = scene().copy()
    sharp[:50] = 1.2
    assert not np.any(search(photograph(sharp), window=np.s_[5:40, 30:150]))


def test_marks_that_the_samples_lack_are_found():
    tile = torch.tensor(marked(), dtype=torch.float32)[None]
    found = find(tile, None, surveyed(photograph()[None] * 1.0), np.s_[:, :], SHAPE)
    assert np.array_equal(found.kept[0], search(marked())[0])
    assert found.filled[0, 10:60:17, 40:160:23].sum() >= 15


@pytest.mark.parametrize(
    ("scale", "offset", "dtype"),
    [(257, 0, "f4"), (1 / 255, 0, "f4"), (1e-30, 0, "f4"), (1e30, 0, "f4"), (1, 1e12, "f8")],
)
def test_the_units_do_not_matter(scale, offset, dtype):
    converted = (marked() * float(scale) + offset).astype(dtype)
    assert np.array_equal(search(converted), search(marked()))


def test_missing_pixels_are_no_defects_and_hide_none():
    missing = rim(left=20) | (np.random.default_rng(0).random(SHAPE) < 0.01)
    picture = np.where(missing, 0, paint(photograph(), rim(top=4), 255))
    kept, filled = search(picture, missing=missing)
    assert np.array_equal(kept, rim(top=4) & ~missing)
    assert not filled.any()


def test_a_coloured_stamp_is_kept_in_every_channel():
    cover = caption(smoothed=False)
    grounds = photograph(), photograph(seed=1), photograph(scene() * 0.02, seed=2)
    picture = np.array(
        [paint(x, cover, ink) for x, ink in zip(grounds, (255, 160, 0), strict=True)]
    )
    kept = search_channels(picture)[0]
    assert kept[:, cover > 0].all()
    assert kept.sum() < 3 * 1.2 * cover.sum()


def test_a_letterbox_is_found_in_a_colour_jpeg():
    colours = [photograph(scene() * gain, seed=n) for n, gain in enumerate((1, 0.7, 0.3))]
    picture = jpeg(paint(np.stack(colours, -1), rim(27, 27)[..., None], 0))
    assert np.array_equal(search_channels(np.moveaxis(picture, -1, 0))[0], [rim(27, 27)] * 3)


def test_channels_keep_their_own_rims_and_hot_pixels():
    picture, rims = np.array([stars(1.5, seed=n) for n in (0, 1)]) + 500, [rim(3), rim(left=6)]
    picture[np.array(rims)], picture[1, 80, 80] = 0, 60_000
    kept, filled = search_channels(picture)
    assert np.array_equal(kept, rims)
    assert np.array_equal(filled, picture == 60_000)


def test_a_drifting_volume_has_rims_empty_planes_and_hot_pixels():
    rng = np.random.default_rng(0)
    psf = ndimage.gaussian_filter(np.pad([[[1.0]]], 4), 1.5)
    light = ndimage.gaussian_filter(1e5 * (rng.random((12, 64, 64)) < 1e-3), 1.5)
    volume = rng.poisson(light + 20) + 100.0
    assert not np.any(search(volume, psf))
    volume[:, 30, 40] += 5000
    for plane in range(12):
        volume[plane, : plane // 2], volume[plane, :, 64 - plane :] = 0, 0
    volume[-2:] = 0
    kept, filled = search(volume, psf)
    assert np.array_equal(kept, volume == 0)
    assert np.array_equal(np.argwhere(filled), [(plane, 30, 40) for plane in range(10)])


@pytest.mark.parametrize(
    "shape", [(1, 1), (1, 300), (300, 2), (7, 7), (17, 19), (1, 9, 9), (5, 1, 80)]
)
def test_tiny_and_flat_pictures_have_nothing(shape):
    noise = np.random.default_rng(0).normal(size=shape)
    assert not np.any(search(noise, np.ones((1,) * len(shape))))
    assert not np.any(search(np.ones(shape), None))
    assert not np.any(search(noise, None, missing=np.ones(shape, bool)))


def test_a_survey_is_a_value():
    first = surveyed(marked()[None] * 1.0)
    assert pickle.loads(pickle.dumps(first)) == first == surveyed(marked()[None] * 1.0)
    assert hash(first) == hash(surveyed(marked()[None] * 1.0))


def test_the_tile_is_not_changed_and_a_clean_one_has_no_masks():
    for picture, is_clean in (marked(), False), (photograph(), True):
        tile = torch.tensor(picture, dtype=torch.float32)[None]
        found = find(
            tile, None, survey(tile[None], None, torch.tensor(PSF)[None, None]), np.s_[:, :], SHAPE
        )
        assert np.array_equal(tile[0], picture)
        assert [mask is None for mask in found] == [is_clean] * 2


def test_a_tick_can_cancel():
    def cancel():
        raise KeyboardInterrupt

    tile = torch.tensor(photograph(), dtype=torch.float32)[None]
    with pytest.raises(KeyboardInterrupt):
        survey(tile[None], None, None, cancel)
    with pytest.raises(KeyboardInterrupt):
        find(tile, None, survey(tile[None], None, None), np.s_[:, :], SHAPE, cancel)
