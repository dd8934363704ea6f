"""Frames, wedges and captions are found, and nothing beside them."""

import numpy as np
import pytest
from scipy import ndimage

from tests.defects.scenes import (
    PSF,
    caption,
    jpeg,
    paint,
    photograph,
    rim,
    scene,
    search,
    stars,
    wedges,
)

with_and_without_psf = pytest.mark.parametrize("psf", [PSF, None], ids=["psf", "no psf"])


@with_and_without_psf
@pytest.mark.parametrize(
    ("cover", "value"),
    [
        (rim(top=1), 0),
        (rim(1, 1, 1, 1), 0),
        (rim(9, 9, 9, 9), 255),
        (rim(left=40, right=40), 128),
        (wedges(), 0),
        (wedges(-20), 255),
        (caption(smoothed=False), 255),
        (caption(smoothed=False, at=(60, 8)), 0),
    ],
)
def test_a_plain_mark_is_found_to_the_pixel(cover, value, psf):
    kept, filled = search(paint(photograph(), cover, value), psf)
    assert np.array_equal(kept, cover > 0)
    assert not filled.any()


@with_and_without_psf
@pytest.mark.parametrize("cover", [rim(27, 27), rim(left=21, right=21), rim(2, 2, 2, 2)])
def test_bars_are_found_after_jpeg(cover, psf):
    kept, filled = search(jpeg(paint(photograph(), cover, 0), 85), psf)
    assert np.array_equal(kept, cover)
    assert not filled.any()


@pytest.mark.parametrize("store", [np.asarray, jpeg])
@pytest.mark.parametrize(("cover", "value"), [(wedges(8, 1), 0), (caption(smoothed=True), 255)])
def test_a_smoothed_mark_is_found_with_its_edge(cover, value, store):
    kept, filled = search(store(paint(photograph(), cover, value)))
    assert kept[cover > 0.2].mean() > 0.97
    assert (kept & ~ndimage.maximum_filter(cover > 0, 13)).sum() < 30
    assert filled.sum() < 5


def test_wedges_are_found_after_jpeg_where_they_meet_dark_parts():
    cover = wedges(8, 1)
    dark = photograph(1.3 * scene() - 0.2)
    assert search(jpeg(paint(dark, cover, 0)))[0][cover * dark > 30].mean() > 0.97


def test_a_frame_of_the_pictures_own_brightness_is_found_by_its_lack_of_noise():
    sky = stars(1.5, 5)
    assert np.array_equal(search(np.where(rim(4, 0, 7), 50, sky))[0], rim(4, 0, 7))


def test_a_mat_within_a_keyline_is_found():
    picture = paint(paint(photograph(), rim(12, 12, 12, 12), 240), rim(2, 2, 2, 2), 0)
    assert np.array_equal(search(picture)[0], rim(12, 12, 12, 12))


def test_subtitles_do_not_hide_a_letterbox():
    picture = paint(paint(photograph(), rim(30, 30), 16), caption(True, (60, 136), "Hello"), 255)
    assert np.array_equal(search(jpeg(picture))[0], rim(30, 30))


@with_and_without_psf
def test_a_thin_scale_bar_is_kept_and_not_filled(psf):
    picture = photograph()
    picture[140:142, 100:180] = 255
    kept, filled = search(picture, psf)
    assert np.array_equal(kept, picture == 255)
    assert not filled.any()


@pytest.mark.parametrize("cover", [rim(3, 0, 0, 5), wedges() > 0])
def test_an_empty_rim_is_found_around_undersampled_stars(cover):
    kept, filled = search(np.where(cover, 0, stars(0.5) + 4000).astype("f4"))
    assert np.array_equal(kept, cover)
    assert not filled.any()
