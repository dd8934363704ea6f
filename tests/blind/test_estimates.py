import io
import re

import numpy as np
import pytest
import torch
from PIL import Image
from skimage import data

from pnpd_torch import deblur, disk_psf, estimate_psf, gaussian_psf
from pnpd_torch.blind import supports
from pnpd_torch.blind.regions import best_window
from tests.blind.shots import SCENE, SHAKE, STREAK, aligned_psnr, shot


def told(picture):
    lines = []
    psf = estimate_psf(picture, report=lines.append)
    assert psf.min() >= 0
    assert psf.sum() == pytest.approx(1)
    return lines[0], [float(number) for number in re.findall(r"\d+\.?\d*", lines[0])]


@pytest.mark.parametrize(
    ("psf", "kind", "numbers", "tolerance"),
    [
        (SHAKE, "shake", [13], 0.3),
        (STREAK, "straight motion", [11, 30], 0.15),
        (disk_psf(6), "defocus", [6], 0.03),
        (gaussian_psf(2), "softness", [2], 0.15),
    ],
)
def test_the_kinds_of_blur_are_told_apart_and_measured(psf, kind, numbers, tolerance):
    line, found = told(shot(psf)[1])
    assert line.startswith(kind)
    assert found == pytest.approx(numbers, rel=tolerance)


def as_jpeg(picture):
    file = io.BytesIO()
    Image.fromarray(np.uint8(255 * picture + 0.5)).save(file, "JPEG", quality=80)
    return np.asarray(Image.open(file)) / 255


@pytest.mark.parametrize(
    ("scene", "noise", "stored"),
    [(SCENE, 0.005, np.array), (SCENE, 0.01, as_jpeg), (1.4 * SCENE, 0.02, np.array)],
    ids=["plain", "JPEG", "clipped and noisy"],
)
def test_shake_is_removed(scene, noise, stored):
    truth, observed = shot(SHAKE, scene, noise)
    truth, observed = truth.clip(0, 1), stored(observed)
    assert aligned_psnr(deblur(observed).clip(0, 1), truth) > aligned_psnr(observed, truth) + 3


@pytest.mark.parametrize("picture", [SCENE, data.coins()[:150, :200], np.full((60, 60), 7)])
def test_a_sharp_picture_comes_back_as_it_was(picture):
    lines = []
    np.testing.assert_array_equal(deblur(picture, report=lines.append), picture)
    assert lines == ["no blur found; the picture is left as it is"]


def test_the_search_looks_where_the_edges_are():
    picture = torch.full((1, 1, 600, 900), 0.5)
    picture[..., 300:530, 600:830] = torch.from_numpy(SCENE)
    rows, columns = best_window(picture, 256)
    assert abs(rows.start + 128 - 415) < 40
    assert abs(columns.start + 128 - 715) < 40


def test_specks_go_and_the_path_stays():
    psf = torch.zeros(1, 1, 21, 21)
    psf[..., 10, 3:18], psf[..., 1, 1] = 1, 0.5
    cleaned = supports.without_specks(psf / psf.sum())
    torch.testing.assert_close(cleaned[0, 0, 10, 3:18], torch.full((15,), 1 / 15))
    assert supports.extent(cleaned) == 15
