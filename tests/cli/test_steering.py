import json
import shlex
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from pnpd_torch import deblur
from pnpd_torch.blind.forms import Form
from pnpd_torch.cli import candidates, main, measuring
from pnpd_torch.files.images import read_image, write_image
from pnpd_torch.files.picture import Picture
from pnpd_torch.files.psfs.psf import Psf
from pnpd_torch.pictures import estimating
from pnpd_torch.pictures.selections import read_region
from tests.estimates import found_among

MASK = np.tri(40, 48, 20, dtype=bool)


@pytest.fixture
def picture(pnpd, scene):
    Image.fromarray(scene[2]).save("in.png")
    Image.fromarray(MASK).save("mask.png")
    np.save("psf.npy", scene[1])
    return scene[2]


@pytest.mark.parametrize(("text", "only"), [("4:,:30", np.s_[4:, :30]), ("mask.png", MASK)])
def test_a_region_is_restored_reported_and_recorded(pnpd, scene, picture, text, only):
    words = f"deblur in.png -o out.png --psf psf.npy --prior tv --only {text} --report r.json"
    status, (_, line) = pnpd(words)
    result = read_image("out.png")
    np.testing.assert_array_equal(result.pixels, deblur(picture, scene[1], -1, "tv", only=only))
    assert (status, line) == (0, "pnpd: in.png: the guard kept 100% of the result")
    assert f"--only {text}" in result.records[-1]
    assert result.records[-1].endswith("the guard kept 100% of the result")
    report = json.loads(Path("r.json").read_text())
    assert report["files"][0]["images"][0]["pictures"][0]["guard_kept"] == pytest.approx(1, 0.01)
    assert len(pnpd(f"{words} --guard off --force")[1]) == 1


def test_blank_pixels_outside_the_region_stay_blank(pnpd, picture):
    pixels = picture[..., 0].copy()
    pixels[2, 40] = pixels[20, 10] = 0
    write_image(Picture(pixels, "YX", no_data=0), "in.tif")
    assert (
        pnpd("deblur in.tif -o out.tif --psf psf.npy --prior tv --only mask.png --missing nan")[0]
        == 0
    )
    assert np.argwhere(read_image("out.tif").pixels == 0).tolist() == [[2, 40]]


def test_a_mask_may_be_painted_on_a_clear_ground_or_saved_as_jpeg(pnpd):
    Image.fromarray(np.uint8(MASK[..., None] * [0, 0, 0, 255])).save("clear.png")
    Image.fromarray(np.uint8(MASK * 255)).save("lossy.jpg")
    for name in ("clear.png", "lossy.jpg"):
        np.testing.assert_array_equal(read_region(Path(name)), MASK)


def test_each_crop_of_the_sheet_is_what_its_options_give(picture, scene, monkeypatch, capsys):
    free = torch.tensor(np.pad(scene[1], ((1, 1), (0, 0))) / 13)[None, None]
    found = found_among(Form("shake", (5,), free), Form.of("motion", (4.321, 150.0), free))
    asked, cells = {}, []
    monkeypatch.setattr(estimating, "_estimate", lambda *_, **given: asked.update(given) or found)
    draw = candidates.write_sheet
    monkeypatch.setattr(
        candidates, "write_sheet", lambda *a, **k: (cells.extend(a[0]), draw(*a, **k))
    )
    words = "psf in.png -o k.tif --candidates s.png --kind shake --estimate-from 4:,:30"
    assert main(words.split()) == 0
    assert (asked["kind"], asked["estimate_from"]) == ("shake", np.s_[4:, :30])
    assert capsys.readouterr().out.splitlines()[1:4] == [
        "1. shake of 5 pixels: --psf s-1.tif --only 4:,:30",
        "2. straight motion of 4 pixels at 150 degrees: --psf motion:4.32,150 --only 4:,:30",
        "3. no blur: the input as it is",
    ]
    for cell in cells[:2]:
        assert main(["deblur", "in.png", "-o", "o.png", "--force", *shlex.split(cell.caption)]) == 0
        np.testing.assert_array_equal(cell.picture.pixels, read_image("o.png").pixels[4:, :30])
    assert Image.open("s.png").width > 1200


def test_a_field_has_no_candidates(pnpd, picture, monkeypatch):
    monkeypatch.setattr(measuring, "as_field", lambda _: Psf(np.ones((3, 3))))
    status, [line] = pnpd("psf in.png -o o.tif --candidates s.png")
    assert (status, "this is a field" in line, Path("o.tif").exists()) == (1, True, False)


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("deblur in.png -o o.png --psf disk:2 --kind shake", "--kind is for estimating"),
        ("deblur in.png -o o.png --only 50:60,:", "--only has the rows 50:60"),
        ("deblur in.png -o o.png --estimate-from psf.npy", "--estimate-from has a mask of shape"),
        ("deblur in.png -o mask.png --only mask.png --force", "overwrite the input"),
        ("psf in.png -o mask.png --estimate-from mask.png --force", "overwrite the input"),
        ("psf in.png -o o.png --candidates mine.png", "mine-2.tif"),
        ("psf disk:2 -o o.png --candidates s.png", "--candidates is for"),
    ],
)
def test_bad_steering_is_named_and_nothing_is_written(pnpd, picture, words, said):
    Path("mine-2.tif").write_bytes(b"mine")
    status, [line] = pnpd(words)
    assert (status, said in line, Path("o.png").exists()) == (1, True, False), line
