import numpy as np
import pytest
import tifffile
import torch
from astropy.io import fits
from scipy import ndimage
from skimage import data

from pnpd_torch import psf_from_points, widefield_psf
from pnpd_torch.psfs.several import shows_several_points
from pnpd_torch.psfs.widths import widths_of
from tests.psfs.skies import point, recorded, sky, true_psf


def measure(image, size=None):
    lines = []
    return psf_from_points(image, size, report=lines.append), *lines


def error(psf, widths=(3, 3)):
    """The share of the light that is misplaced."""
    return np.abs(psf - true_psf(psf.shape, widths)).sum() / 2


@pytest.mark.parametrize("widths", [(3, 3), (2, 2), (5, 3)])
def test_stars_between_pixels_give_their_profile(widths):
    psf, line = measure(recorded(sky(widths)))
    assert int(line.split()[1]) >= 14
    assert (psf.sum(), psf.min() >= 0) == (pytest.approx(1), True)
    assert error(psf, widths) < 0.025
    assert widths_of(psf) == pytest.approx(widths, rel=0.03)
    assert ndimage.center_of_mass(psf) == pytest.approx(np.array(psf.shape) // 2, abs=0.03)


def test_beads_over_a_glowing_cover_slip_give_a_volume():
    light = sky((4, 2.5, 3), (24, 80, 80), step=40)
    light[16:] += 60
    psf, line = measure(recorded(light))
    assert line == "used 4 points"
    assert error(psf, (4, 2.5, 3)) < 0.06


def test_widefield_beads_keep_their_cones():
    truth = widefield_psf(1.2, 520, 1.33, (0.2, 0.1, 0.1), size=(21, 61, 61)).double().numpy()
    light = np.tile(truth * (2e4 / truth.max()), (1, 2, 2)) + 100
    psf, line = measure(recorded(light), (15, 31, 31))
    inner = truth[3:-3, 15:-15, 15:-15]
    assert line.startswith("used 4 points")
    assert np.abs(psf - inner / inner.sum()).sum() / 2 < 0.05


def test_what_is_no_clean_point_is_left_out_and_counted():
    light = sky()
    for centre, widths, height in [
        ((30, 30), (3, 3), 60000),
        *[((60, 57), (3, 3), 3000), ((60, 63), (3, 3), 2500)],
        ((90, 30), (4, 7), 3000),
        ((1, 60), (3, 3), 3000),
    ]:
        light += height * point(light.shape, centre, widths)
    light[90, 90] += 9000
    psf, line = measure(recorded(light.clip(max=30000)).clip(max=20000))
    assert line.startswith("used 16 points; left out 2 crowded")
    for reason in ("clipped", "of another shape", "at an edge", "too sharp"):
        assert f"1 {reason}" in line
    assert error(psf) < 0.025


@pytest.mark.parametrize(
    "change",
    [
        lambda image: 1e-20 * (image - 120.0),
        lambda image: image + 1e9,
        lambda image: np.where(np.arange(120) < 20, np.nan, image),
        lambda image: np.ma.masked_array(image, np.tile(np.arange(120) < 20, (120, 1))),
        lambda _: sky(),
    ],
    ids=["tiny", "offset", "blank", "masked", "noiseless"],
)
def test_units_gaps_and_a_lack_of_noise_do_not_matter(change):
    assert error(psf_from_points(change(recorded(sky())))) < 0.025


def test_a_tensor_gives_a_tensor_of_the_asked_size():
    psf = psf_from_points(torch.tensor(sky(), dtype=torch.float32), size=(8, 41))
    assert (psf.shape, psf.dtype) == ((8, 41), torch.float32)
    assert error(psf.numpy()) < 0.025


@pytest.mark.parametrize(
    ("image", "size", "message"),
    [
        (np.ones((30, 30)), None, "is blank"),
        (recorded(np.full((60, 60), 100)), None, "found no"),
        (recorded(sky()).clip(max=600), None, "16 clipped"),
        (data.camera()[::2, ::2], None, "stars or beads"),
        (np.ones((30, 30, 3)), None, "one channel"),
        ("stars.fits", None, "read a file first"),
        (sky(), (3, 3, 3), "size has 3 values"),
        (sky(), 10**6, "far beyond"),
    ],
)
def test_a_picture_without_usable_points_is_refused(image, size, message):
    with pytest.raises((TypeError, ValueError), match=message):
        psf_from_points(image, size)


def test_a_field_is_told_from_one_point_and_from_shake():
    trail = sum(point((40, 40), (20, x), (2, 2)) for x in range(8, 33)) / 8
    rests = point((40, 40), (20, 8), (2, 2)) + point((40, 40), (20, 32), (2, 2))
    assert shows_several_points(sky())
    assert not shows_several_points(true_psf((21, 21), (3, 3)))
    assert not shows_several_points(trail + rests)


def test_real_stars_and_beads(shared_data):
    folder = shared_data / "instruments"
    psf, line = measure(fits.getdata(folder / "m13.fits"))
    star = fits.getdata(folder / "m13_star.fits").astype(float)
    assert int(line.split()[1]) > 20
    assert widths_of(psf) == pytest.approx(widths_of(star - np.median(star)), rel=0.1)
    beads = tifffile.imread(folder / "grid_beads.tif").astype(float)
    psf, line = measure(beads)
    assert line == "used 4 points"
    assert widths_of(psf)[1:] == pytest.approx(widths_of(beads - 1)[1:], rel=0.1)
    assert shows_several_points(beads)
    assert not any(map(shows_several_points, np.load(shared_data / "levin_kernels.npz").values()))
