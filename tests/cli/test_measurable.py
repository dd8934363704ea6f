"""Results that can be measured: floats, a count of what integers lose, and a record."""

from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits

from pnpd_torch import PNPD, deblur, disk_psf, save_model
from pnpd_torch.files.images import read_image

FLAGS = "--psf disk:2 --lam 0.001 --iterations 3"
SQUARE = np.pad(np.full((8, 8), 245, np.uint8), 8, constant_values=10)


def unrounded(pixels, white):
    return deblur(pixels / white, disk_psf(2), lam=0.001, iterations=3) * white


@pytest.mark.parametrize("name", ["in.npy", "in.zarr"])
@pytest.mark.parametrize(
    "flags", [FLAGS, f"{FLAGS} --linear", "--psf disk:2 --model m", "--psf disk:2 --noise 2"]
)
def test_floats_are_the_integers_before_they_round_and_saturate(pnpd, flags, name):
    np.save("in.npy", SQUARE)
    zarr.create_array("in.zarr", data=SQUARE, chunks=(12, 12))
    save_model(PNPD(2, 0.01), "m")
    suffix = Path(name).suffix
    status, [line] = pnpd(f"deblur {name} -q {flags} -o whole{suffix}")
    assert pnpd(f"deblur {name} -q {flags} -o floats{suffix} --float") == (0, [])
    whole, floats = (np.asarray(read_image(n + suffix).pixels) for n in ("whole", "floats"))
    assert floats.dtype == np.float32
    np.testing.assert_allclose(floats.clip(0, 255), whole, atol=0.51)
    count = np.count_nonzero((floats < 0.5) | (floats > 254.5))
    assert (status, floats.max() > 256) == (0, True)
    assert f"{count} values of whole{suffix} saturated at 0 or 255; --float" in line


@pytest.mark.parametrize("scale", [None, 0.5])
def test_fits_floats_lose_the_scaling_and_keep_the_header(pnpd, scale):
    unit = fits.PrimaryHDU(SQUARE.astype("u2" if scale is None else "i2"))
    unit.header.update({"OBJECT": "M13"} | ({"BSCALE": scale, "BLANK": -1} if scale else {}))
    unit.writeto("in.fits")
    assert pnpd(f"deblur in.fits -q {FLAGS} --float -o out.fits") == (0, [])
    with fits.open("out.fits", do_not_scale_image_data=True) as units:
        units.verify("exception")
        assert not {"BSCALE", "BZERO", "BLANK"} & set(units[0].header)
        assert units[0].header["OBJECT"] == "M13"
        expected = unrounded(SQUARE * (scale or 1), 1 if scale else 65535)
        np.testing.assert_allclose(units[0].data, expected, atol=0.01)


@pytest.mark.parametrize(
    ("channels", "options"),
    [
        (0, {"imagej": True, "colormap": np.tile(np.arange(256, dtype="u2"), (3, 1))}),
        (3, {"imagej": True}),
        (0, {"photometric": "miniswhite"}),
        (0, {"ome": True}),
        (2, {"photometric": "minisblack", "extrasamples": [2]}),
        (0, {"description": "notes", "metadata": None}),
    ],
)
def test_every_kind_of_tiff_takes_floats_and_a_record(pnpd, channels, options):
    tifffile.imwrite("in.tif", np.dstack([SQUARE] * channels) if channels else SQUARE, **options)
    assert pnpd(f"deblur in.tif -q {FLAGS} -o whole.tif")[0] == 0
    assert pnpd(f"deblur in.tif -q {FLAGS} --float -o out.tif") == (0, [])
    floats = read_image("out.tif").pixels
    np.testing.assert_allclose(floats.clip(0, 255), read_image("whole.tif").pixels, atol=0.51)
    with tifffile.TiffFile("out.tif") as tiff:
        assert "--float" in tiff.pages[0].software


def test_floats_for_a_png_are_refused(pnpd):
    np.save("in.npy", SQUARE)
    status, [line] = pnpd(f"deblur in.npy {FLAGS} --float -o out.png")
    assert (status, "PNG cannot hold float32" in line) == (1, True)


@pytest.mark.parametrize("suffix", ["tif", "fits"])
def test_each_run_adds_its_version_and_settings_but_no_folder(pnpd, tmp_path, suffix):
    np.save(source := tmp_path / "Zoë.npy", SQUARE.astype("f4"))
    assert pnpd(f"deblur -q --psf disk:2 --strength 2 -o once.{suffix}", str(source))[0] == 0
    assert pnpd(f"deblur once.{suffix} -q {FLAGS} -o twice.{suffix}")[0] == 0
    if suffix == "fits":
        text = " ".join(fits.getheader("twice.fits")["HISTORY"])
    else:
        with tifffile.TiffFile("twice.tif") as tiff:
            text = tiff.pages[0].software
    _, first, second = text.split(f"pnpd-torch {version('pnpd-torch')}: deblur ")
    assert first.startswith(r"Zo\xeb.npy --psf disk:2 --strength 2.0; ")
    assert "noise" in first
    assert second.startswith(f"once.{suffix} --psf disk:2 --iterations 3 --lam 0.001; PNPD")


def test_the_law_of_the_noise_reaches_deblur_and_the_record(pnpd):
    counts = np.random.default_rng(0).poisson(SQUARE).astype(np.float32) * 2 + 100
    fits.writeto("in.fits", counts)
    flags = "--gain 2 --offset 100 --read-noise 0 --prior hessian"
    assert pnpd(f"deblur in.fits -q --psf disk:2 {flags} -o out.fits") == (0, [])
    expected = deblur(counts, disk_psf(2), prior="hessian", gain=2, offset=100, read_noise=0)
    np.testing.assert_allclose(fits.getdata("out.fits"), expected, rtol=1e-3)
    assert "the given gain of 2" in " ".join(fits.getheader("out.fits")["HISTORY"])
