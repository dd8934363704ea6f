"""`pnpd deblur --views`."""

import numpy as np
import pytest
import tifffile

from pnpd_torch import deblur
from tests.restore.test_views import STREAKS, VIEWS


@pytest.fixture
def views(pnpd):
    stored = np.round(2e4 * VIEWS).astype(np.uint16)
    for name, view, psf in zip("abc", stored, STREAKS, strict=True):
        tifffile.imwrite(f"{name}.tif", view)
        np.save(f"{name}.npy", psf)
    return stored


def test_the_inputs_give_one_result(pnpd, views):
    status, lines = pnpd("deblur a.tif b.tif c.tif --views a.npy b.npy c.npy -o o.tif --prior tv")
    assert (status, lines[0]) == (0, "pnpd: a.tif: merged 3 views")
    expected = deblur(views, STREAKS, prior="tv", view_axis=0)
    np.testing.assert_allclose(tifffile.imread("o.tif"), expected, atol=2)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("a.tif b.tif --views a.npy -o o.tif", "1 PSFs for 2 inputs"),
        ("a.tif b.tif --views a.npy b.npy --psf a.npy -o o.tif", "leave out --psf"),
        ("a.tif b.tif --views a.npy b.npy -o b.tif --force", "b.tif"),
        ("a.tif b.tif --views a.npy b.npy -o b.npy --force", "b.npy"),
        ("a.tif c.npy --views a.npy gaussian:1 -o o.tif", "the views differ in form"),
    ],
)
def test_what_does_not_fit_is_named(pnpd, views, words, message):
    status, lines = pnpd(f"deblur {words}")
    assert status == 1
    assert message in lines[-1]
    np.testing.assert_array_equal(tifffile.imread("b.tif"), views[1])
