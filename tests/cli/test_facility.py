"""The habits of a facility: folders that were half done, some of the channels, numbered slices."""

import json
import os
from pathlib import Path

import numpy as np
import pytest

from pnpd_torch.files.images import read_image, write_image
from pnpd_torch.files.picture import Modality, Picture
from tests.files.samples import noise

DEBLUR = "deblur --lam 0.01 --iterations 1"
PLANES = noise((3, 20, 22), "u2") // 8 + 20000
LENS = {"na": 0.75, "index": 1.0}
STAINS = {
    "channel_names": ("Mono", "DAPI", "Texas Red"),
    "optics": (LENS, LENS | {"wavelength": 450}, LENS | {"wavelength": 610}),
}


def save(name, pixels=PLANES, axes="CYX", **details):
    write_image(Picture(pixels, axes, spacing={"Y": 0.3, "X": 0.3}, unit="µm", **details), name)


def unchanged(name):
    return np.asarray(read_image(name).pixels == PLANES).all(axis=(1, 2)).tolist()


def test_a_folder_that_was_half_done_goes_on(pnpd):
    for folder, names in {"in": "abc", "out": "b"}.items():
        Path(folder).mkdir()
        for name in names:
            np.save(f"{folder}/{name}.npy", PLANES[0])
    done, words = Path("out/b.npy").read_bytes(), f"{DEBLUR} --psf disk:2 --skip-existing"
    status, lines = pnpd(f"{words} in -o out --report r.json")
    assert (status, lines[-1]) == (0, "pnpd: wrote 2 of 3 pictures to out; 1 already there")
    entries = json.loads(Path("r.json").read_text())["files"]
    assert [entry["skipped"] for entry in entries] == [False, True, False]
    assert "skip" not in read_image("out/a.npy").records[0]
    assert pnpd(f"{words} in -o out -q --report r.json --force") == (0, [])
    assert pnpd(f"{words} in/b.npy -o out/b.npy") == (0, ["pnpd: out/b.npy is already there"])
    assert Path("out/b.npy").read_bytes() == done
    Path("out/a.npy").write_bytes(b"")  # which no finished run leaves
    assert pnpd(f"{words} in -o out")[0] == 1


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="Windows has no pipes among its files")
def test_a_pipe_is_left_out_of_a_folder_and_refused_by_name(pnpd):
    Path("in").mkdir()
    np.save("in/a.npy", PLANES[0])
    os.mkfifo("in/pipe.png")
    status, [line] = pnpd(f"{DEBLUR} -q --psf disk:2 in -o out")
    assert (status, "left out" in line, os.listdir("out")) == (0, True, ["a.npy"])  # noqa: PTH208
    for words in ("in/pipe.png --psf disk:2", "in/a.npy --psf in/pipe.png"):
        status, [line] = pnpd(f"{DEBLUR} {words} -o o.npy")
        assert (status, "a pipe" in line) == (1, True)


@pytest.mark.parametrize("suffix", [".ome.tif", ".ome.zarr"])
def test_picked_channels_are_restored_as_ever_and_the_others_pass(pnpd, suffix):
    save(name := f"in{suffix}", **STAINS)
    words = f"{DEBLUR} {name} --psf disk:2 --float"
    pnpd(f"{words} -o all.npy")
    status, lines = pnpd(f"{words} -o o{suffix} --misfit m.npy --channels", "texas red, 0")
    assert (status, unchanged(f"o{suffix}")) == (0, [False, True, False])
    np.testing.assert_array_equal(read_image(f"o{suffix}").pixels[::2], np.load("all.npy")[::2])
    assert np.isnan(np.load("m.npy")).all(axis=(1, 2)).tolist() == [False, True, False]
    assert [n for n in range(3) if any(f"channel {n}: " in line for line in lines)] == [0, 2]


def test_a_colour_can_be_picked_and_blanks_in_a_passing_channel_stay(pnpd):
    pixels = np.moveaxis(PLANES, 0, -1).astype("f4")
    pixels[3, 4, 1] = np.nan
    np.save("in.npy", pixels)
    assert pnpd(f"{DEBLUR} -q in.npy --psf disk:2 --channels blue -o o.npy --compare c.png")[0] == 0
    np.testing.assert_array_equal(np.load("o.npy")[..., :2], pixels[..., :2])
    assert (np.load("o.npy")[..., 2] != pixels[..., 2]).any()


def test_a_channel_that_is_not_there_is_named_with_those_that_are(pnpd):
    save("in.tif", **STAINS)
    np.save("in.npy", PLANES)
    for words, cause in {"in.tif": "0 (Mono), 1 (DAPI), 2 (Tex", "in.npy": "--axes"}.items():
        status, [line] = pnpd(f"{DEBLUR} {words} --psf disk:2 --channels 3 -o o.tif")
        assert (status, cause in line) == (1, True)


def test_brightfield_passes_and_the_stains_keep_their_wavelengths(pnpd):
    save("in.tif", **STAINS)
    status, lines = pnpd(f"{DEBLUR} in.tif --psf widefield -o o.tif")
    assert (status, unchanged("o.tif")) == (0, [True, False, False])
    assert ("warning: channel 0 (Mono)" in lines[0], "=450/610," in lines[1]) == (True, True)
    assert not pnpd(f"{DEBLUR} -q in.tif --psf widefield:wavelength=999/450/610 -o all.tif")[1]
    np.testing.assert_allclose(*(read_image(n).pixels[1:] for n in ("o.tif", "all.tif")), atol=3)
    assert not pnpd(f"{DEBLUR} -q in.tif --psf widefield --channels 1,2 -o picked.tif")[1]
    assert "wavelength=520/450/610" in pnpd("psf widefield --like in.tif -o k.tif")[1][0]


@pytest.mark.parametrize("modality", [Modality.LIGHT_SHEET, Modality.SPINNING_DISK, Modality.STED])
def test_a_model_that_does_not_fit_the_microscope_is_named(pnpd, modality):
    save("in.tif", PLANES[0], "YX", optics=STAINS["optics"][2:], modalities=(modality,))
    status, [line] = pnpd(f"{DEBLUR} -q in.tif --psf widefield -o o.tif")
    assert (status, f"from {modality} microscopy" in line, "beads" in line) == (0, True, True)


def test_a_folder_of_slices_is_restored_as_its_stack(pnpd):
    Path("cell 1").mkdir()
    for number, plane in enumerate(PLANES, 9):
        np.save(f"cell 1/{number}.npy", plane)
    np.save("stack.npy", PLANES)
    words = f"{DEBLUR} -q --psf gaussian:0.3,1,1"
    assert pnpd(f"{words} --stack -o out/", "cell 1") == pnpd(f"{words} stack.npy -o o.npy")
    np.testing.assert_array_equal(read_image("out/cell 1.tif").pixels, np.load("o.npy"))
    for more, cause in {"stack.npy": "no folder", "cell 1": "overwrite the input"}.items():
        status, [line] = pnpd(f"{words} --stack --force", more, "-o", "cell 1/9.npy")
        assert (status, cause in line) == (1, True)


def test_a_stack_that_was_written_beside_its_slices_is_skipped_or_replaced(pnpd):
    Path("in").mkdir()
    for number, plane in enumerate(PLANES):
        np.save(f"in/z{number}.npy", plane)
    words = f"{DEBLUR} -q in --stack --psf disk:1 -o in/all.npy --report in/r.json"
    assert pnpd(words) == pnpd(words, "--skip-existing") == (0, [])
    assert (pnpd(words, "--force")[0], np.load("in/all.npy").shape) == (0, PLANES.shape)


def test_a_side_output_that_a_skipped_picture_lacks_is_named(pnpd):
    for name in "iom":
        np.save(name, PLANES[0])
    status, [line] = pnpd(
        f"{DEBLUR} -q i.npy -o o.npy --misfit m.npy --compare c.png --skip-existing"
    )
    assert (status, "c.png is not written" in line) == (0, True)


def test_the_figure_of_a_psf_carries_its_record(pnpd):
    assert pnpd("psf disk:2 -o k.npy --figure k.png")[0] == 0
    assert "psf disk:2" in read_image("k.png").records[0]


def test_linear_goes_by_the_files_own_curve(pnpd):
    for name, curve in {"pq.png": 16, "linear.png": 8}.items():
        write_image(Picture(PLANES[0], "YX", colour_codes=(1, curve)), name)
    status, [line] = pnpd("deblur pq.png --psf disk:2 --linear -o o.png")
    assert (status, "this has PQ" in line) == (1, True)
    for more in ("--linear -o a.png", "-o b.png"):
        assert pnpd(f"deblur linear.png --psf disk:2 --prior tv {more}")[0] == 0
    np.testing.assert_array_equal(read_image("a.png").pixels, read_image("b.png").pixels)


def test_the_figure_shows_a_channel_that_was_restored(pnpd):
    save("all.tif", **STAINS)
    save("one.tif", PLANES[0], "YX")
    for name, more in {"all": "--channels 0", "one": ""}.items():
        pnpd(f"{DEBLUR} {name}.tif --psf disk:2 {more} -o o_{name}.tif --compare {name}.png")
    np.testing.assert_array_equal(read_image("all.png").pixels, read_image("one.png").pixels)
