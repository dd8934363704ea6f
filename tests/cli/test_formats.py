"""What the command makes of files with several images, masks, optics and odd names."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import yaml
import zarr
from astropy.io import fits
from PIL import Image

import pnpd_torch
from pnpd_torch import deblur, disk_psf, gaussian_psf
from pnpd_torch.cli import main
from pnpd_torch.files.images import read_image, read_images, write_image
from pnpd_torch.files.picture import Picture
from tests.files.formats.makers import save_czi, save_dng

QUICK = {"lam": 0.01, "iterations": 2}
FLAGS = "--lam 0.01 --iterations 2"
DISK = f"-q --psf disk:2 {FLAGS}"
PLANES = np.random.default_rng(0).integers(20000, 24000, (5, 16, 18), np.uint16)


def test_each_image_is_restored_or_one_is_chosen(pnpd):
    save_czi(Path("in.czi"), [(PLANES[n], {"S": n}, 1) for n in range(2)])
    expected = deblur(PLANES[:2], disk_psf(2), **QUICK)
    for name in ("out.ome.tif", "out.fits", "out.zarr"):
        assert pnpd(f"deblur in.czi {DISK} -o {name}")[0] == 0
        np.testing.assert_array_equal([each.pixels for each in read_images(name)], expected)
    assert pnpd(f"deblur in.czi {DISK} --image 1 -o one.npy")[0] == 0
    np.testing.assert_array_equal(np.load("one.npy"), expected[1])
    assert "holds 2 images (0 scene 0, 1 scene 1)" in pnpd(f"deblur in.czi {DISK} -o a.png")[1][0]


def test_a_folder_gives_every_picture_a_name_that_can_be_written(pnpd):
    Path("in").mkdir()
    for name in ("a.fits.fz", "b.ome.btf", "c.jfif", "d.tif", "e.png"):
        write_image(Picture((PLANES[0] >> 8).astype("u1"), "YX"), Path("in", name))
    Path("in/e.png").rename("in/e.dat")
    save_dng(Path("in/d.dng"), np.full((24, 24, 3), 0.5))
    save_czi(Path("in/f.czi"), [(PLANES[0], {}, 1)])
    assert pnpd(f"deblur in {DISK} -o out") == (0, [])
    names = ["a.fits.fz", "b.ome.btf", "c.jfif", "d.dng.tif", "d.tif", "e.png", "f.ome.tif"]
    assert sorted(path.name for path in Path("out").iterdir()) == names


def test_no_failure_ends_a_batch(pnpd, before_each_job):
    np.save("a.npy", PLANES[0].astype("f4"))
    np.save("b.npy", PLANES[0])
    before_each_job(lambda image, *_, **__: {"u": image}[image.dtype.kind])
    status, lines = pnpd(f"deblur a.npy b.npy {DISK} -o out")
    assert (status, "a.npy: a fault in pnpd (KeyError" in lines[0]) == (1, True)
    assert [path.name for path in Path("out").iterdir()] == ["b.npy"]


def test_what_ome_cannot_hold_is_refused_before_the_work(pnpd, monkeypatch):
    np.save("in.npy", PLANES[0].astype("i8"))
    monkeypatch.setattr(pnpd_torch, "deblur", lambda *_, **__: pytest.fail("the work began"))
    status, [line] = pnpd(f"deblur in.npy {DISK} -o out.ome.tif")
    assert (status, "OME-TIFF cannot hold int64 values; add --float" in line) == (1, True)


def test_masked_pixels_stay_and_do_not_ring(pnpd):
    pixels, mask = np.full((16, 18), 100, "f4"), np.eye(16, 18, dtype=bool)
    pixels[mask] = [6e4, np.nan] * 8
    write_image(Picture(pixels, "YX", mask=mask), "in.tif")
    assert pnpd(f"deblur in.tif {DISK} -o out.tif") == (0, [])
    np.testing.assert_allclose(read_image("out.tif").pixels, pixels, atol=0.01)
    np.testing.assert_array_equal(read_image("out.tif").mask, mask)


@pytest.mark.parametrize("name", ["out.zarr", "out.ome.zarr"])
def test_a_stores_no_data_is_not_light_and_its_output_has_a_record(pnpd, name):
    pixels = np.where(np.eye(16, 18), -9999, 100).astype("i2")
    zarr.create_array("in.zarr", data=pixels, fill_value=-9999, dimension_names=["x", "y"])
    assert "16 blank (no-data) pixels" in pnpd(f"deblur in.zarr {DISK} -o {name}")[1][0]
    assert pnpd(f"deblur in.zarr {DISK} -o {name} --missing nan") == (0, [])
    assert (np.asarray(read_image(name).pixels) == 100).all()
    assert "deblur in.zarr --psf disk:2" in zarr.open(name).attrs["pnpd-torch"][0]


def test_bands_are_known_by_the_sky_or_asked_about(pnpd):
    np.save("psf.npy", psfs := np.stack([gaussian_psf(1 + n / 10, 9).numpy() for n in range(5)]))
    np.save("in.npy", PLANES)
    status, [line] = pnpd(f"deblur in.npy --psf psf.npy {FLAGS} -o out.npy")
    assert (status, "--psf-axes ZYX or CYX" in line) == (1, True)
    fits.writeto("in.fits", PLANES, fits.Header({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}))
    assert pnpd(f"deblur in.fits -q --psf psf.npy {FLAGS} -o out.fits") == (0, [])
    np.testing.assert_array_equal(fits.getdata("out.fits")[4], deblur(PLANES[4], psfs[4], **QUICK))
    np.save("last.npy", np.zeros((30, 30, 6)))
    assert "--axes YXC or QYX" in pnpd(f"deblur last.npy {DISK} -o out.npy")[1][0]


def test_raw_is_deblurred_in_its_own_light_with_the_sensors_level(pnpd, before_each_job):
    calls = []
    before_each_job(lambda image, *_, **given: calls.append((image, given)))
    save_dng(Path("in.dng"), np.repeat([0.25, 3], 24 * 16 * 3).reshape(32, 24, 3), white=3000)
    assert pnpd("deblur in.dng --psf disk:2 --linear -o out.jpg --compare both.png")[0] == 0
    [(image, given)] = calls
    assert image[:, 5, 9] / 65535 == pytest.approx([0.25] * 3, abs=0.002)
    assert (image[:, 25].min() >= given["clipping"][1] > 60000, given["linear"]) == (True, False)


@pytest.mark.parametrize(
    ("optics", "said"),
    [
        ({"pinhole_size": 0.305}, "pinhole=0.5 "),
        ({"pinhole_size": 73.2, "magnification": 60}, "pinhole=2 "),
        ({"pinhole_size": 128.1, "magnification": 20}, "pinhole=10.5 "),
        ({"pinhole_size": 183, "magnification": 4}, "is 75 Airy units, and is taken as 50"),
        ({"pinhole_size": 73.2, "pinhole": 0.8}, "pinhole=0.8 "),
        ({"pinhole_size": 73.2}, "behind an unknown magnification"),
    ],
)
def test_the_pinhole_comes_from_ome_metadata(pnpd, optics, said):
    optics = ({"na": 1.0, "index": 1.33, "wavelength": 500.0} | optics,)
    spacing = {"Y": 0.2, "X": 0.2}
    write_image(Picture(PLANES[0], "YX", spacing=spacing, unit="µm", optics=optics), "in.ome.tif")
    status, lines = pnpd(f"deblur in.ome.tif --psf confocal {FLAGS} -o out.tif")
    assert (status, said in lines[0]) == (0, True)


def test_a_few_saturated_pixels_matter_in_a_measurement_only(pnpd):
    pixels = np.pad(np.full((4, 4), 245, np.uint8), 14, constant_values=120)
    Image.fromarray(pixels).save("few.png")
    tifffile.imwrite("few.tif", pixels)
    Image.fromarray(np.where(np.indices((32, 32)).sum(0) % 8 < 4, 250, 5).astype("u1")).save(
        "many.png"
    )
    for name, count in (("few.png", 0), ("few.tif", 1), ("many.png", 1)):
        lines = pnpd(f"deblur {name} -q --psf disk:2 --lam 0.001 --iterations 3 -o out/")[1]
        assert ["saturated" in line for line in lines] == [True] * count
        assert read_image(f"out/{name}").pixels.max() == 255


def test_control_characters_do_not_reach_the_terminal(pnpd):
    status, [line] = pnpd(f"deblur {DISK} -o out.png", "a\x1b[2J\x07\x9b\u202e.png")
    assert (status, r"a\x1b[2J\x07\x9b\u202e.png" in line) == (1, True)


@pytest.mark.parametrize(
    ("package", "name", "extra"), [("rawpy", "a.nef", "raw"), ("nd2", "a.nd2", "microscopy")]
)
def test_a_missing_reader_names_its_extra(pnpd, monkeypatch, package, name, extra):
    Path(name).write_bytes(b"not read")
    for module in ("raw", "nikon"):
        monkeypatch.delitem(sys.modules, f"pnpd_torch.files.formats.{module}", raising=False)
    monkeypatch.setitem(sys.modules, package, None)
    assert f"pip install 'pnpd-torch[{extra}]'" in pnpd(f"deblur {name} {DISK} -o out.tif")[1][0]


UNDER_A_CAP = """
import resource, sys, torch, pnpd_torch.cli.batch, pnpd_torch.cli.measuring
from pnpd_torch.cli import main

used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**28, used + 2**28))
print([main(words.split()) for words in sys.argv[1:]])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is measured in /proc")
def test_what_is_past_a_limit_is_refused_under_a_cap_on_memory(pnpd):
    np.save("in.npy", PLANES[0])
    with Path("huge.csv").open("wb") as file:
        file.write(b"1,2,3\n" * 1000)
        file.truncate(2**30)
    cases = {
        "deblur in.npy -o o.npy --psf gaussian:2000": "larger than the image",
        "deblur in.npy -o o.npy --psf airy:250": "larger than the image",
        "deblur in.npy -o o.npy --psf huge.csv": "limit of 32 MiB",
        "psf gaussian:2000 -o o.npy": "over 4097",
        "psf gaussian:100,100,100 -o o.npy": "pixels wide",
        "train --config huge.csv": "limit of 1 MiB",
    }
    done = subprocess.run(
        [sys.executable, "-c", UNDER_A_CAP, *cases], capture_output=True, text=True
    )
    assert done.stdout.strip() == str([1] * len(cases)), done.stderr
    for line, cause in zip(done.stderr.splitlines(), cases.values(), strict=True):
        assert cause in line


@pytest.mark.parametrize("encoding", ["utf-16", "utf-8-sig"])
def test_a_training_config_is_read_as_windows_saves_it(pnpd, capsys, encoding):
    Path("a.yaml").write_text("# Größe\r\ndata:\r\n  folder: Fotos_Köln\r\n", encoding)
    assert main(["train", "--config", "a.yaml", "--print_config"]) == 0
    assert yaml.safe_load(capsys.readouterr().out)["data"]["folder"] == "Fotos_Köln"
    Path("a.yaml").write_text("data:\n  folder: Köln\n", "cp1252")
    assert "a.yaml: line 2 is not Unicode" in pnpd("train --config=a.yaml")[1][0]


def test_a_plane_that_was_not_taken_does_not_darken_a_volume(pnpd):
    save_czi(Path("in.czi"), [(np.full((16, 18), 900, "u2"), {"Z": z}, 1) for z in (0, 1, 3, 4)])
    assert pnpd(f"deblur in.czi -q --psf gaussian:1,1,1 {FLAGS} -o out.fits")[0] == 0
    assert fits.getdata("out.fits").mean(axis=(1, 2)).tolist() == [900, 900, 0, 900, 900]
