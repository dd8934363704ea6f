"""A field of PSFs on its way from `pnpd psf` to `pnpd deblur`."""

import numpy as np
import pytest
import tifffile
from PIL import Image

import pnpd_torch as p
from pnpd_torch.blind import varying
from pnpd_torch.cli import main
from tests.blind.test_varying import FRINGED, SOFT
from tests.psfs.skies import recorded, sky, starry

QUICK, FLAGS = {"lam": 0.01, "iterations": 2}, "--lam 0.01 --iterations 2"


def test_a_measured_field_is_written_drawn_and_used(pnpd, capsys):
    frames = np.stack([starry(150), recorded(sky(shape=(150, 150)))]).astype("f4") / 1e4
    tifffile.imwrite("stars.tif", frames, imagej=True, metadata={"axes": "CYX"})
    assert (
        main(
            [
                "psf",
                "stars.tif",
                "--points",
                "--field",
                "--size",
                "15",
                "-o",
                "f.fits",
                "--figure",
                "f.png",
            ]
        )
        == 0
    )
    said = capsys.readouterr().out
    assert "channel 0: a field of" in said
    assert "channel 1: 25 points show no sign of variation" in said
    assert min(Image.open("f.png").size) > 300

    assert pnpd(f"deblur stars.tif --psf f.fits -o out.tif -q {FLAGS}") == (0, [])
    for frame, found in zip(frames, tifffile.imread("out.tif"), strict=True):
        field = p.psf_from_points(frame, 15, field=True, report=print)
        np.testing.assert_allclose(found, p.deblur(frame, field, **QUICK), atol=1e-4)

    tifffile.imwrite("crop.tif", frames[:, :80], imagej=True, metadata={"axes": "CYX"})
    status, lines = pnpd(f"deblur crop.tif --psf f.fits -o cropped.tif -q {FLAGS}")
    assert status == 0
    assert "nodes run from 0 to 149 along Y, and the picture has 80" in lines[0]


@pytest.mark.parametrize(
    ("form", "function", "options"),
    [
        ("spinning-disk:pitch=6", p.spinning_disk_psf, {"pitch": 6}),
        ("light-sheet:thickness=1.5", p.light_sheet_psf, {"thickness": 1.5}),
        (
            "confocal:sample_index=1.33,depth=1..9",
            p.confocal_psf,
            {"sample_index": 1.33, "depth": (1, 9)},
        ),
    ],
)
def test_a_microscopes_form_gives_its_psf_or_field(pnpd, form, function, options):
    stack = np.random.default_rng(0).random((12, 20, 20), np.float32)
    np.save("stack.npy", stack)
    form += ",na=1.3,wavelength=520,index=1.515 --spacing 0.4,0.2,0.2"
    assert pnpd(f"psf {form} --size 11 -o psf.tif --figure psf.png") == (0, [])
    assert pnpd(f"deblur stack.npy --axes ZYX --psf psf.tif -o out.npy -q {FLAGS}") == (0, [])
    psf = function(1.3, 520, 1.515, (0.4, 0.2, 0.2), size=11, **options)
    np.testing.assert_allclose(np.load("out.npy"), p.deblur(stack, psf, **QUICK), atol=1e-4)


def test_an_estimated_field_is_drawn_and_its_file_gives_the_same_result(pnpd, monkeypatch):
    monkeypatch.setattr(varying, "estimate", lambda *_: SOFT)
    Image.fromarray(np.uint8(255 * FRINGED.clip(0, 1).transpose(1, 2, 0))).save("lens.png")
    assert pnpd("psf lens.png --field -o f.tif -q") == (0, [])
    assert pnpd(f"deblur lens.png --psf f.tif -o given.png -q {FLAGS}") == (0, [])
    assert pnpd(f"deblur lens.png -o own.png --compare both.png -q {FLAGS}") == (0, [])
    given, own = (np.asarray(Image.open(name), int) for name in ("given.png", "own.png"))
    assert abs(given - own).max() <= 1
    assert "as a field of 9 x 9 PSFs" in str(Image.open("own.png").info)
    # The last panel has a PSF in each of 3 x 3 cells.
    cells = np.asarray(Image.open("both.png").convert("L"))[-390:-6, -390:-6].reshape(
        3, 128, 3, 128
    )
    assert (cells[:, 32:96, :, 32:96].max(axis=(1, 3)) > 200).all()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("psf disk:3 --field", "--field measures a picture"),
        ("psf in.npy --field --kind shake", "give one PSF"),
        ("psf light-sheet:na=1,wavelength=520,index=1.33 --spacing 0.1", "needs thickness"),
        ("psf widefield:na=1,wavelength=520,index=1.33,depth=3 --spacing 0.1", "go together"),
    ],
)
def test_an_incomplete_request_is_named(pnpd, words, message):
    np.save("in.npy", np.ones((60, 60)))
    status, lines = pnpd(f"{words} -o out.tif")
    assert status != 0
    assert message in lines[-1]
