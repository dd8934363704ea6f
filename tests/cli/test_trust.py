import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from pnpd_torch import deblur
from tests.restore.scenes import GAUSSIAN, photograph

IMAGE = (1000 * photograph((40, 48), GAUSSIAN)[1]).astype(np.uint16)
PSF = "--psf psf.npy --prior tv"


@pytest.fixture(autouse=True)
def psf(pnpd):
    np.save("psf.npy", GAUSSIAN)


def pictures(report="r.json"):
    return json.loads(Path(report).read_text("utf-8"))["files"][0]["images"][0]["pictures"]


def test_the_misfit_is_written_printed_and_reported(pnpd):
    np.save("in.npy", IMAGE)
    status, lines = pnpd(f"deblur in.npy {PSF} -o out.npy --misfit m.tif --report r.json")
    misfit = np.sqrt(np.mean(tifffile.imread("m.tif") ** 2))
    assert (status, f"the misfit is {misfit:.2f} times" in lines[-1]) == (0, True)
    (image,) = json.loads(Path("r.json").read_text("utf-8"))["files"][0]["images"]
    assert 0.6 < image["misfit"] == pytest.approx(misfit)
    status, [line] = pnpd(f"deblur in.npy {PSF} -o next.npy --misfit m.png")
    assert (status, "m.png" in line, Path("next.npy").exists()) == (1, True, False)


@pytest.mark.parametrize("missing", ["4000", "mask.png", "mask.npy"])
def test_missing_takes_a_value_or_the_mask_of_one_plane(pnpd, missing):
    mask = np.eye(40, 48, dtype=bool)
    np.save("in.npy", np.where(mask, 4000, [IMAGE, IMAGE // 2]).astype(np.uint16))
    np.save("mask.npy", mask)
    Image.fromarray(mask).convert("RGB").save("mask.png")
    assert pnpd(f"deblur in.npy {PSF} -q -o out.npy --missing {missing}") == (0, [])
    expected = deblur(np.load("in.npy"), GAUSSIAN, prior="tv", missing=mask)
    np.testing.assert_array_equal(np.load("out.npy"), expected)


def test_a_mask_in_any_colour_hides_all_colours(pnpd):
    mask, picture = np.eye(40, 48, dtype=bool), np.stack([IMAGE // 4] * 3, -1).astype(np.uint8)
    Image.fromarray(picture).save("in.png")
    Image.fromarray(mask[..., None] * np.uint8([255, 0, 0])).save("mask.png")
    assert pnpd(f"deblur in.png {PSF} -q -o out.png --missing mask.png") == (0, [])
    expected = deblur(picture, GAUSSIAN, -1, "tv", missing=mask)
    np.testing.assert_array_equal(Image.open("out.png"), expected)


def test_a_mask_that_does_not_fit_is_named_and_never_overwritten(pnpd):
    np.save("in.npy", IMAGE)
    np.save("mask.npy", np.eye(48, 40))
    assert "has shape (48, 40)" in pnpd(f"deblur in.npy {PSF} -o o.npy --missing mask.npy")[1][0]
    assert "input" in pnpd(f"deblur in.npy {PSF} -o mask.npy --force --missing mask.npy")[1][0]


@pytest.mark.parametrize(
    ("flags", "laws"), [("TYX", 1), ("ZYX", 1), ("QYX", 2), ("TYX --series off", 2)]
)
def test_frames_and_planes_are_a_series(pnpd, flags, laws):
    np.save("in.npy", [IMAGE, IMAGE // 2])
    assert pnpd(f"deblur in.npy {PSF} -q -o out.npy --report r.json --axes {flags}") == (0, [])
    assert len({each["noise"][0]["deviation"] for each in pictures()}) == laws


def test_a_fits_file_and_a_microscopes_psf_are_taken_for_measurements(pnpd):
    fits = pytest.importorskip("astropy.io.fits")
    fits.writeto("in.fits", IMAGE)
    np.save("in.npy", IMAGE)
    optics = "widefield:na=1.4,wavelength=520,index=1.515 --spacing 0.08"
    for words, prior, reason in (
        ("in.npy --psf psf.npy", "deep", "bright"),
        ("in.fits --psf psf.npy", "photons", "FITS"),
        (f"in.npy --psf {optics}", "photons", "microscope"),
    ):
        assert pnpd(f"deblur {words} -o out.tif --force --report r.json")[0] == 0
        (choice,) = pictures()
        assert (choice["prior"], reason in choice["reasons"]["prior"]) == (prior, True)


def test_a_widefield_psf_reaches_from_each_plane_of_a_stack_to_all_others(pnpd):
    np.save("in.npy", np.zeros((30, 8, 8), "f4"))
    optics = "widefield:na=1.4,wavelength=520,index=1.515 --spacing 0.4,0.3,0.3"
    assert pnpd(f"psf {optics} --like in.npy -o like.npy -q")[0] == 0
    assert pnpd(f"psf {optics} -o alone.npy -q")[0] == 0
    assert len(np.load("alone.npy")) < len(np.load("like.npy")) == 59
