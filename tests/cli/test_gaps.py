"""No-data and transparent pixels are not taken for observations."""

import numpy as np
import pytest
import tifffile
from PIL import Image

from pnpd_torch import deblur, disk_psf

QUICK = {"lam": 0.01, "iterations": 2}
FLAGS = "-q --psf disk:2 --lam 0.01 --iterations 2"


def save_geotiff(pixels, no_data, **options):
    tifffile.imwrite("in.tif", pixels, extratags=[(42113, "s", 0, str(no_data), True)], **options)


@pytest.mark.parametrize("dtype", ["f4", "i2"])
def test_no_data_pixels_are_named_and_can_be_filled(pnpd, scene, dtype):
    pixels = scene[2][..., :2].astype(dtype)
    pixels[3:5, 4, 1] = -9999
    save_geotiff(pixels, -9999, photometric="minisblack", planarconfig="contig")
    status, [line] = pnpd(f"deblur in.tif -o out.tif {FLAGS}")
    assert status == 1
    assert "2 blank (no-data) pixels, the first at Y=3, X=4, C=1; --missing nan" in line
    assert pnpd(f"deblur in.tif -o out.tif {FLAGS} --missing nan") == (0, [])
    expected = deblur(pixels[..., 1], disk_psf(2), missing=pixels[..., 1] < 0, **QUICK)
    np.testing.assert_array_equal(tifffile.imread("out.tif")[..., 1], expected, strict=True)


def test_a_saturated_pixel_does_not_become_no_data(pnpd):
    save_geotiff(np.pad(np.full((6, 6), 250, "u1"), 6, constant_values=1), 0)
    status, [line] = pnpd(f"deblur in.tif -o out.tif {FLAGS}")
    assert (status, "saturated at 1 or 255" in line) == (0, True)
    assert tifffile.imread("out.tif").min() == 1


@pytest.mark.parametrize("colours", [1, 3])
@pytest.mark.parametrize("flag", ["", "--linear", "--missing nan"])
def test_transparent_pixels_stay_and_do_not_ring_into_the_others(pnpd, colours, flag):
    pixels = np.full((24, 24, colours + 1), 200, "u1")
    pixels[:, :9] = 0
    Image.fromarray(pixels).save("in.png")
    assert pnpd(f"deblur in.png -o out.png {FLAGS} {flag}") == (0, [])
    np.testing.assert_array_equal(np.asarray(Image.open("out.png")), pixels)


@pytest.mark.parametrize(("size", "visible"), [(16, 0), (1200, 1)])
def test_a_picture_that_shows_little_or_nothing_is_written(pnpd, size, visible):
    pixels = np.zeros((size, size, 2), "u1")
    pixels[:visible, :visible] = 255  # at this size the noise is not sampled in the corner
    Image.fromarray(pixels).save("in.png")
    status, lines = pnpd(f"deblur in.png -o out.png {FLAGS}")
    assert (status, ["too little" in line for line in lines]) == (0, [True] * visible)
