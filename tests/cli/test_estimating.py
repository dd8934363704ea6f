from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from pnpd_torch import deblur, disk_psf, estimate_psf
from tests.blind.shots import shot


def defocused(radius):
    return np.stack([np.uint8(30 + 180 * shot(disk_psf(radius))[1])] * 3, axis=-1)


def test_deblur_needs_no_psf_and_shows_the_one_that_it_found(pnpd):
    Image.fromarray(picture := defocused(5)).save("in.png")
    status, [line, _] = pnpd("deblur in.png -o out.png --prior tv --compare both.png")
    assert (status, line.startswith("pnpd: in.png: defocus of radius ")) == (0, True)
    np.testing.assert_array_equal(Image.open("out.png"), deblur(picture, None, -1, "tv"))
    figure = np.asarray(Image.open("both.png").convert("L"))
    height, width = figure.shape
    assert width > 4 * len(picture)
    assert figure[height // 2, width * 7 // 8] == 255
    assert figure[height - 15, width - 15] == 0


def test_each_picture_of_a_folder_gets_its_own_estimate(pnpd):
    Path("in").mkdir()
    for radius in (4, 7):
        Image.fromarray(defocused(radius)).save(f"in/{radius}.png")
    status, lines = pnpd("deblur in -o out --prior tv")
    radii = [float(line.split("radius ")[1].split()[0]) for line in lines[:4:2]]
    assert (status, radii) == (0, pytest.approx([4, 7], abs=0.2))


def test_psf_writes_the_estimate_for_deblur_to_take(pnpd):
    Image.fromarray(picture := defocused(5)).save("in.png")
    assert pnpd("psf in.png -o k.npy") == (0, [])
    np.testing.assert_allclose(np.load("k.npy"), estimate_psf(picture, -1), atol=1e-7)
    assert pnpd("deblur in.png --psf k.npy -o out.png --prior tv -q") == (0, [])


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("deblur in.npy --axes ZYX", "pnpd psf"),
        ("deblur in.npy", "say so with --axes TYX"),
        ("psf in.npy", "add --points"),
    ],
)
def test_a_volume_needs_a_psf(pnpd, words, said):
    np.save("in.npy", np.ones((9, 60, 60)))
    status, [line] = pnpd(f"{words} -o out.npy")
    assert (status, said in line, Path("out.npy").exists()) == (1, True, False)
