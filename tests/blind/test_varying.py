import math

import dask.array as da
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from skimage import data

from pnpd_torch import PSFField, blur, deblur, estimate_psf, gaussian_psf, prepare
from pnpd_torch.blind import varying
from pnpd_torch.blind.candidates import Candidate
from pnpd_torch.blind.forms import Form
from pnpd_torch.blind.fringes import Fringes
from pnpd_torch.blind.turning import Search
from pnpd_torch.blind.verdict import Estimate
from pnpd_torch.restore.samples import Sample
from pnpd_torch.restore.scene import field_windows
from pnpd_torch.restore.source import Source
from pnpd_torch.restore.windows import picture_of
from tests.blind.shots import aligned_psnr

SIDE, RIM = 384, 16
SCENE = np.float32(data.astronaut()[60:476, 30:446] / 255).transpose(2, 0, 1)
TRUTH = SCENE[:, RIM:-RIM, RIM:-RIM]
OFFSETS = np.arange(-12, 13)
POINT = Estimate(torch.ones(1, 1), "no blur found")


def through(local, scene=SCENE[1:2]):
    """`local` gives the PSF at a place whose corners are at a distance of 1."""
    nodes = np.linspace(-1, 1, 7) / math.sqrt(2)
    psfs = np.float32([[local(y, x) for x in nodes] for y in nodes])
    positions = [np.linspace(RIM, RIM + SIDE - 1, 7)] * 2
    field = PSFField(psfs / psfs.sum((2, 3), keepdims=True), positions=positions)
    blurred = blur(torch.from_numpy(scene), field).numpy()[:, RIM:-RIM, RIM:-RIM]
    return blurred + np.float32(np.random.default_rng(0).normal(0, 0.004, blurred.shape))


def lens(y, x, shift=0.0):
    turned = (OFFSETS + 1j * OFFSETS[:, None]) * np.exp(-1j * math.atan2(y, x))
    along, across = 0.9 + np.array([2.2, 0.5]) * (y * y + x * x)
    outwards = turned.real - shift * math.hypot(y, x)
    return np.exp(-((outwards / along) ** 2 + (turned.imag / across) ** 2) / 2)


def shake(y, x, turn=8):
    time = np.linspace(-0.5, 0.5, 60)
    moves = 14 * time**2 - 1.2 + turn * time * x, 9 * time - turn * time * y
    down, across = ((1 - abs(OFFSETS - each[:, None])).clip(0) for each in moves)
    return down.T @ across


def whole(image):
    window = tuple(slice(0, size) for size in image.shape[1:])
    return picture_of([Sample(Source(image, None, True), window)], image.shape[1:], lambda: None)


def one(psf, kind):
    psf = torch.as_tensor(psf / psf.sum()).float()
    return Estimate(psf, kind, candidates=(Candidate(Form(kind, (), psf[None, None]), None),))


SOFT = one(gaussian_psf(1.3), "softness")
FRINGED = np.concatenate(
    [through(lambda y, x, n=n: lens(y, x, 1.5 * (n == 0)), SCENE[n, None]) for n in range(3)]
)


@pytest.fixture
def _one_soft_psf(monkeypatch):
    """The search for one PSF has its own tests, and takes seconds."""
    monkeypatch.setattr(varying, "estimate", lambda *_: SOFT)


def test_a_turning_camera_is_found_from_the_psf_of_the_centre():
    picture, single = through(shake), one(shake(0, 0), "shake")
    found = varying.with_field(whole(picture), single)
    degrees = float(found.summary.split()[-2])
    assert degrees == pytest.approx(math.degrees(8 * math.sqrt(2) / SIDE), rel=0.3)
    before, after = (deblur(picture[0], psf, prior="tv") for psf in (single.psf, found.field))
    assert aligned_psnr(after, TRUTH[1]) > aligned_psnr(before, TRUTH[1]) + 2


def test_shake_without_a_turn_keeps_its_psf_and_is_spared_the_search(monkeypatch):
    monkeypatch.delattr(Search, "fair")
    single = one(shake(0, 0), "shake")
    assert varying.with_field(whole(through(lambda y, x: shake(0, 0))), single) is single


def test_even_softness_keeps_its_psf():
    picture = through(lambda y, x: gaussian_psf(1.3).numpy())
    assert varying.with_field(whole(picture), SOFT) is SOFT


def test_a_sharp_subject_before_a_soft_background_stays_sharp():
    distance = np.hypot(*np.indices((SIDE, SIDE)) - SIDE / 2) / (SIDE / 2)
    share = np.float32((1.5 * distance - 0.5).clip(0, 1))
    picture = TRUTH + share * (ndimage.gaussian_filter(TRUTH, (0, 2, 2)) - TRUTH)
    assert varying.with_field(whole(picture), POINT) is POINT


def test_fringes_are_measured_for_the_colour_that_has_them():
    red, green, blue = Fringes.of(whole(FRINGED).windows(97, 6)).shifts(torch.eye(2))[0]
    assert red == pytest.approx(1.5, abs=0.3)
    assert green == blue == 0
    assert Fringes.of(whole(through(lens, SCENE)).windows(97, 6)) is None


@pytest.mark.usefixtures("_one_soft_psf")
def test_deblur_mends_soft_corners_and_fringes():
    job = prepare(FRINGED, channel_axis=0, prior="tv")
    (choice,) = job.choices
    assert choice.summary.startswith("a lens with sigma")
    assert "colour fringes" in choice.reasons["psf"]
    assert choice.psf.psfs.shape[:3] == (3, 9, 9)
    single = deblur(FRINGED, channel_axis=0, prior="tv", kind="softness")
    assert np.mean((job.run().image - TRUTH) ** 2) < 0.6 * np.mean((single - TRUTH) ** 2)


@pytest.mark.usefixtures("_one_soft_psf")
def test_dask_gets_the_same_field_with_the_papers_solver():
    options = {"lam": 1e-3, "iterations": 2, "missing": "nan"}
    picture, lines = FRINGED[1].copy(), []
    picture[:90, :90] = np.nan
    eager = deblur(picture, **options, report=lines.append)
    assert "a field of 9 x 9" in lines[0]
    assert_array_equal(deblur(da.from_array(picture, 100), **options).compute(), eager)


@pytest.mark.usefixtures("_one_soft_psf")
def test_estimate_psf_gives_a_field_only_if_asked():
    assert isinstance(estimate_psf(FRINGED[1]), np.ndarray)
    field = estimate_psf(FRINGED[1], size=21, field=True)
    assert field.psfs.shape == (9, 9, 21, 21)
    assert_allclose(field.psfs.sum(dim=(2, 3)), 1, rtol=1e-5)
    assert field.psfs[4, 4].max() > 3 * field.psfs[0, 0].max()


def test_windows_lie_where_they_say_in_a_picture_that_is_read_in_parts():
    shape = (1800, 5000)
    ramps = np.stack(np.broadcast_arrays(*np.indices(shape, np.uint16, sparse=True)))
    rows, columns = field_windows(shape)
    parts = [Sample(Source(ramps[:, r, c]), (r, c)) for r in rows for c in columns]
    windows = picture_of(parts, shape, lambda: None).windows(65, 4)
    middles = windows.places * math.hypot(*shape) / 2 + (torch.tensor(shape) - 1) / 2
    read = windows.colours[..., 32, 32] * (middles.max() + 32 - (low := middles.min() - 32)) + low
    assert_allclose(read, middles, atol=0.1)
    assert windows.places[:, 1].abs().max() > 0.8


def test_a_picture_that_is_mostly_flat_or_missing_has_no_windows():
    picture = TRUTH.copy()
    picture[:, :190], picture[:, 190:, 40:] = np.nan, 0.5
    assert whole(picture).windows(97, 6) is None
