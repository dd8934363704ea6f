"""What `pnpd deblur` computes: the same as `deblur`, with the axes that the files name."""

import sys

import numpy as np
import pytest
import tifffile
import zarr
from distributed import LocalCluster
from PIL import Image
from scipy.io import savemat

from pnpd_torch import PNPD, deblur, disk_psf, gaussian_psf, motion_psf, save_model

QUICK = {"lam": 0.01, "iterations": 2}
FLAGS = "--lam 0.01 --iterations 2"


def error(picture, sharp):
    return np.linalg.norm(np.asarray(picture, float) - sharp)


def test_a_picture_gets_sharper_keeps_its_alpha_and_one_line_says_how(pnpd, scene):
    sharp, psf, blurred = scene
    Image.fromarray(np.dstack([blurred, blurred[..., 0]])).save("in.png")
    np.savetxt("psf.csv", np.rot90(psf, 2), delimiter=";")
    status, lines = pnpd("deblur in.png --psf psf.csv --psf-flip -o out.png --compare both.png")
    assert status == 0
    assert len([line for line in lines if line.startswith("pnpd: in.png: PNPD")]) == 1
    result = np.asarray(Image.open("out.png"))
    assert error(result[..., :3], sharp) < error(blurred, sharp) / 2
    np.testing.assert_array_equal(result[..., 3], blurred[..., 0])
    assert Image.open("both.png").width > 2 * Image.open("both.png").height


@pytest.mark.parametrize(
    ("flags", "psf", "options"),
    [
        ("gaussian:1 --strength 2 --noise 3", gaussian_psf(1), {"strength": 2, "noise": 3}),
        ("disk:2 --prior learned", disk_psf(2), {"prior": "learned"}),
        (f"motion:5,-30 {FLAGS} --nu 0.3", motion_psf(5, -30), QUICK | {"nu": 0.3}),
        (f"motion:5 {FLAGS} --method npd", motion_psf(5), QUICK | {"method": "npd"}),
        ("disk:2 --boundary periodic --memory 1GiB", disk_psf(2), {"boundary": "periodic"}),
        ("disk:2 --model m.safetensors", disk_psf(2), {"model": PNPD(2, 0.01, 0.2)}),
    ],
)
def test_options_reach_deblur(pnpd, scene, flags, psf, options):
    np.save("in.npy", grey := scene[2][..., 0])
    if "model" in options:
        save_model(options["model"], "m.safetensors")
    status, lines = pnpd(f"deblur in.npy -q -o out.npy --psf {flags}")
    expected = deblur(grey, psf, **options)
    np.testing.assert_array_equal(np.load("out.npy"), expected, strict=True)
    assert status == 0
    assert ["saturated" in line for line in lines] == [True] * int(
        np.isin(expected, (0, 255)).any()
    )


def test_linear_light_is_decoded_and_encoded(pnpd, scene):
    np.save("in.npy", scene[2])
    assert pnpd("deblur in.npy --psf disk:2 --linear --noise 2.55 -o out.npy")[0] == 0
    expected = deblur(scene[2], disk_psf(2), -1, noise=2.55, linear=True)
    np.testing.assert_array_equal(np.load("out.npy"), expected)


@pytest.mark.parametrize("flags", ["", "--float", "--float --linear --lam 0.002"])
@pytest.mark.parametrize(("level", "clipping"), [("off", None), ("200", 200), ("9,200", (9, 200))])
def test_the_clipping_level_is_in_the_files_units(pnpd, scene, flags, level, clipping):
    np.save("in.npy", pixels := scene[2].clip(9, 200))
    assert pnpd(f"deblur in.npy --psf disk:2 --clipping {level} {flags} -o out.npy")[0] == 0
    options = {"linear": True, "lam": 0.002} if "lam" in flags else {}
    expected = deblur(pixels, disk_psf(2), -1, clipping=clipping, **options)
    np.testing.assert_allclose(np.load("out.npy").clip(0, 255), expected, atol=0.51)


def test_blank_pixels_are_named_and_can_be_filled(pnpd, scene):
    pixels = scene[2][..., 0].astype(np.float32)
    pixels[3, 4] = pixels[20, 20] = np.nan
    np.save("in.npy", pixels)
    status, [line] = pnpd("deblur in.npy --psf disk:2 -o out.npy")
    assert status == 1
    assert "2 blank (NaN) pixels, the first at Y=3, X=4; --missing nan" in line
    assert (
        pnpd("deblur in.npy --psf disk:2 -o out.npy --missing nan --compare c.jpg --prior tv")[0]
        == 0
    )
    assert np.load("out.npy")[20, 20] == pytest.approx(scene[0][20, 20, 0], abs=15)


@pytest.mark.parametrize("axis", [0, -1])
def test_each_colour_may_have_its_own_psf(pnpd, scene, axis):
    psfs = np.stack([gaussian_psf(sigma, 5).numpy() for sigma in (0.5, 1, 1.5)])
    np.save("in.npy", scene[2])
    np.save("psf.npy", np.moveaxis(psfs, 0, axis))
    assert pnpd(f"deblur in.npy --psf psf.npy -o out.npy {FLAGS}")[0] == 0
    np.testing.assert_array_equal(np.load("out.npy"), deblur(scene[2], psfs[None], -1, **QUICK))


@pytest.fixture
def hyperstack(pnpd):
    pixels = np.random.default_rng(0).integers(0, 4000, (6, 2, 16, 18), np.uint16)
    metadata = {"axes": "ZCYX", "spacing": 3, "unit": "um"}
    tifffile.imwrite("in.tif", pixels, imagej=True, resolution=(1, 1), metadata=metadata)
    return pixels


def test_a_2d_psf_goes_plane_by_plane(pnpd, hyperstack):
    assert pnpd(f"deblur in.tif --psf disk:2 -o out.tif --compare c.png {FLAGS}")[0] == 0
    plane = deblur(hyperstack[4, 1], disk_psf(2), **QUICK)
    np.testing.assert_array_equal(tifffile.imread("out.tif")[4, 1], plane)


@pytest.mark.parametrize(("flag", "spacing"), [("", (3, 1, 1)), ("--spacing 1,2,2", (1, 2, 2))])
def test_a_3d_psf_takes_the_depth_and_the_voxel_size(pnpd, hyperstack, flag, spacing):
    np.save("psf.npy", psf := np.random.default_rng(0).random((3, 3, 3)))
    assert pnpd(f"deblur in.tif --psf psf.npy -o out.tif {FLAGS} {flag}")[0] == 0
    volume = deblur(hyperstack[:, 1], psf, spacing=spacing, **QUICK)
    np.testing.assert_array_equal(tifffile.imread("out.tif")[:, 1], volume)


def test_planes_that_may_be_depth_or_channels_are_asked_about(pnpd, hyperstack):
    np.save("psf.npy", psfs := np.random.default_rng(0).random((2, 3, 3)))
    status, [line] = pnpd("deblur in.tif --psf psf.npy -o out.tif")
    assert (status, "--psf-axes ZYX or CYX" in line) == (1, True)
    assert pnpd(f"deblur in.tif --psf psf.npy --psf-axes CYX -o out.tif {FLAGS}")[0] == 0
    stack = deblur(hyperstack[:, 1], psfs[1], **QUICK)
    np.testing.assert_array_equal(tifffile.imread("out.tif")[:, 1], stack)


def test_zarr_streams_through_a_scheduler(pnpd, scene):
    zarr.create_array("in.zarr", data=scene[2], chunks=(16, 16, 3))
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **options) as cluster:
        address = cluster.scheduler_address
        assert (
            pnpd(f"deblur in.zarr --psf disk:2 -o out.zarr {FLAGS} --scheduler {address}")[0] == 0
        )
        assert cluster.scheduler.n_tasks > 0
    result = zarr.open("out.zarr")
    assert result.chunks == (16, 16, 3)
    np.testing.assert_array_equal(result[:], deblur(scene[2], disk_psf(2), -1, **QUICK))


@pytest.mark.parametrize("name", ["in.npy", "in.zarr"])
def test_the_progress_bar_shows_on_a_terminal_only(pnpd, scene, monkeypatch, name):
    np.save("in.npy", scene[2])
    zarr.create_array("in.zarr", data=scene[2])
    command = f"deblur {name} --psf disk:2 -o out.png --force --linear {FLAGS}"
    assert not any("%|" in line for line in pnpd(command)[1])
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert any("%|" in line for line in pnpd(command)[1])


@pytest.mark.parametrize("name", ["in.npy", "in.zarr"])
def test_linear_refuses_floats_far_above_white(pnpd, scene, name):
    np.save("in.npy", pixels := scene[2].astype("f4"))
    zarr.create_array("in.zarr", data=pixels)
    status, [line] = pnpd(f"deblur {name} -q --psf disk:2 --linear -o out.npy")
    assert (status, "divide them by their white level" in line) == (1, True)


def test_three_planes_in_a_mat_file_may_be_depth_or_colours(pnpd, scene):
    savemat("psf.mat", {"psf": np.dstack([gaussian_psf(s, 7).numpy() for s in (0.5, 1, 0.7)])})
    np.save("three.npy", np.moveaxis(scene[2], -1, 0))
    status, [line] = pnpd("deblur three.npy --psf psf.mat -o out.npy")
    assert (status, "--psf-axes" in line) == (1, True)
    np.save("six.npy", np.stack([scene[2][..., 0]] * 6))
    np.save("colour.npy", scene[2])
    assert pnpd(f"deblur six.npy colour.npy -q --psf psf.mat -o out {FLAGS} --float") == (0, [])
    assert pnpd(f"deblur three.npy --psf psf.mat --psf-axes YXZ -o out.npy {FLAGS}")[0] == 0


@pytest.mark.parametrize("axes", ["CYX", "ZYX"])
def test_a_fourth_plane_taken_for_alpha_is_told_and_named_axes_restore_it(pnpd, axes):
    pixels = np.random.default_rng(0).integers(20000, 24000, (4, 16, 18), np.uint16)
    tifffile.imwrite("in.tif", pixels, photometric="rgb", planarconfig="separate")
    command = f"deblur in.tif -q --psf disk:2 -o out.tif --force {FLAGS}"
    status, [line] = pnpd(command)
    assert (status, "unrestored, as alpha" in line, "--axes CYX" in line) == (0, True, True)
    assert pnpd(f"{command} --axes {axes}") == (0, [])
    plane = deblur(pixels[3], disk_psf(2), **QUICK)
    np.testing.assert_array_equal(tifffile.imread("out.tif")[3], plane)
