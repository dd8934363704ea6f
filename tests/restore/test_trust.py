"""What says whether a result can be trusted: its misfit, and the test of its PSF."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import signal
from skimage import data

from pnpd_torch import deblur, gaussian_psf, prepare
from tests.restore.scenes import GAUSSIAN, STREAK, photograph

TRUTH, OBSERVED = photograph((48, 64))


@pytest.mark.parametrize(
    ("image", "options"),
    [
        (OBSERVED, {}),
        (1e-20 * OBSERVED, {"prior": "tv"}),
        (np.uint8(255 * OBSERVED), {"lam": 0.01, "iterations": 20}),
        (torch.tensor(OBSERVED.clip(max=0.7)), {"prior": "tv", "clipping": 0.7}),
        (np.random.default_rng(0).poisson(500 * photograph((48, 64), noise=0)[1]), {"gain": 1}),
    ],
    ids=["deep", "tiny", "lam", "clipped", "counts"],
)
def test_a_right_psf_leaves_a_misfit_of_about_the_noise_up_to_the_rim(image, options):
    job = prepare(image, STREAK, **options)
    assert job.run().misfit is None
    result = job.run(misfit=True)
    assert type(result.misfit_map) is type(image)
    assert 0.6 < result.misfit < 1.4
    assert np.sqrt(np.mean(np.square(np.asarray(result.misfit_map)[[0, -1]]))) < 1.4


def test_the_map_shows_where_the_data_is_not_explained_and_is_blank_where_there_is_none():
    image = photograph((48, 96), GAUSSIAN)[1]
    image[20:30, 60:70] += 0.2 * (np.indices((10, 10)).sum(axis=0) % 2)  # which no blur can make
    image[5, 5] = np.nan
    options = {"prior": "tv", "missing": "nan", "defects": False, "noise": 0.01}
    result = prepare(image, GAUSSIAN, **options).run(misfit=True)
    assert np.argwhere(np.isnan(result.misfit_map)).tolist() == [[5, 5]]
    assert np.abs(result.misfit_map[20:30, 60:70]).mean() > 5
    assert np.abs(result.misfit_map[10:, :45]).mean() < 1
    da = pytest.importorskip("dask.array")
    lazy = prepare(da.from_array(image, 30), GAUSSIAN, **options).run(misfit=True)
    assert_allclose(lazy.misfit_map.compute(), result.misfit_map)
    assert float(lazy.misfit) == pytest.approx(result.misfit)


@pytest.mark.parametrize("image", [np.full((20, 20), 700, np.uint16), OBSERVED])
def test_the_misfit_is_finite_without_any_noise(image):
    assert prepare(image, STREAK, prior="tv", noise=0).run(misfit=True).misfit < 1e5


def test_a_region_finds_the_bad_column_that_the_whole_does():
    image = signal.fftconvolve(data.camera()[100:216, 200:316] / 255, GAUSSIAN, "valid")
    image += np.random.default_rng(0).normal(0, 0.005, image.shape)
    image[:, 55] += 0.2
    job, region = prepare(image, GAUSSIAN, prior="tv"), np.s_[56:68, 50:62]
    assert job.defects == [(0, 110)]
    assert_allclose(job.run(region).image, job.run().image[region], atol=0.01)


def test_a_psf_twice_too_wide_gets_a_warning_at_the_callers_line():
    blurred = signal.fftconvolve(data.camera()[60:260, 140:340] / 255, gaussian_psf(1.5), "valid")
    image = blurred + np.random.default_rng(0).normal(0, 0.01, blurred.shape)
    assert prepare(image, gaussian_psf(1.5)).choices[0].warnings == ()
    with pytest.warns(UserWarning, match="psf.*as wide") as caught:
        deblur(image, gaussian_psf(3.0), prior="tv")
    assert [each.filename for each in caught] == [__file__]
