import dask.array as da
import numpy as np
import pytest
import torch
from skimage import data
from torch.nn import functional

from pnpd_torch import (
    DecimatedBlur,
    PSFField,
    blur,
    deblur,
    gaussian_psf,
    prepare,
    resample_psf,
    widefield_psf,
)


def lens(nodes=5):
    """Sharp at the top left; towards the bottom it gets taller, and towards the right wider."""
    widths = np.linspace(0.6, 2.0, nodes).tolist()
    return np.array([[gaussian_psf((y, x), 13).numpy() for x in widths] for y in widths])


def photographed(gamma=1.0):
    """A window of 160 × 180 on a larger scene, sharp and through the lens."""
    scene = torch.from_numpy(data.camera()[70:250, 140:340]) / 255
    field = PSFField(lens(), positions=[np.linspace(10, 169, 5), np.linspace(10, 189, 5)])
    blurred = blur(scene**gamma, field).numpy() ** (1 / gamma)
    blurred += np.random.default_rng(0).normal(0, 0.005, scene.shape)
    return scene.numpy()[10:-10, 10:-10], blurred[10:-10, 10:-10]


@pytest.fixture(scope="module")
def shot():
    return photographed()


def error(image, truth):
    return np.sqrt(np.mean((image - truth)[8:-8, 8:-8] ** 2))


@pytest.mark.parametrize("options", [{}, {"prior": "tv", "linear": True}, {"iterations": 20}])
def test_the_field_beats_the_psf_of_the_centre(options):
    truth, observed = photographed(2.2 if "linear" in options else 1.0)
    found, by_one = (deblur(observed, psf, **options) for psf in (PSFField(lens()), lens()[2, 2]))
    assert error(found, truth) < 0.8 * error(by_one, truth)


def test_equal_psfs_give_the_result_of_that_psf(shot):
    picture, psf = shot[1][:64, :64], lens()[1, 2]
    found = deblur(picture, PSFField(np.tile(7 * psf, (3, 4, 1, 1))), prior="tv")
    np.testing.assert_allclose(found, deblur(picture, psf, prior="tv"), atol=1e-5)


def test_tiles_and_dask_agree_with_the_whole_picture(shot):
    observed, field, lines = shot[1], PSFField(lens()), []
    whole = deblur(observed, field, prior="tv")
    tiled = deblur(observed, field, prior="tv", memory="2MiB", report=lines.append)
    assert "a field of 5 x 5 PSFs" in lines[0]
    assert "tiles" in lines[0]
    assert np.abs(tiled - whole)[8:-8, 8:-8].max() < 1 / 255
    lazy = deblur(da.from_array(observed, 50), field, prior="tv", memory="2MiB")
    np.testing.assert_allclose(lazy.compute(), tiled, atol=1e-6)


def test_a_job_gives_its_field_back_and_explains_the_data_by_it(shot):
    job = prepare(shot[1], PSFField(lens()), prior="tv")
    np.testing.assert_allclose(job.choices[0].psf.psfs, lens(), atol=1e-6)
    assert job.choices[0].as_dict()["psf_shape"] == [5, 5, 13, 13]
    assert job.run(np.s_[20:80, 100:160], misfit=True).misfit < 1.2


def test_no_seam_shows_on_a_slope():
    slope = np.add.outer(np.linspace(0.2, 0.5, 128), np.linspace(0, 0.3, 128)).astype(np.float32)
    restored = deblur(slope, PSFField(lens()), noise=0.005)
    assert np.abs(restored - slope)[8:-8, 8:-8].max() < 1 / 255


def test_what_takes_no_field_says_so():
    for function in (DecimatedBlur, resample_psf):
        with pytest.raises(TypeError, match="cannot be a PSFField"):
            function(PSFField(lens()), 2)
    with pytest.raises(ValueError, match="no PSFField"):
        deblur(np.ones((2, 32, 32)), [PSFField(lens())] * 2, view_axis=0)


def test_a_widefield_stack_is_split_into_core_and_haze_at_every_depth():
    optics = {"sample_index": 1.33, "size": (25, 49, 49), "depth": (0, 8)}
    field, scene = (
        widefield_psf(1.4, 520, 1.515, (0.4, 0.1, 0.1), **optics),
        torch.zeros(24, 56, 56),
    )
    scene[3, 20, 20] = scene[20, 36, 36] = 2e6
    scene = blur(scene, gaussian_psf((0.6, 0.9, 0.9)))
    torch.manual_seed(0)
    deep = PSFField(field.psfs, positions=[np.linspace(0, 23, field.nodes[0]), [0], [0]])
    counts = torch.poisson(
        blur(functional.pad(scene, [0, 32, 0, 32, 0, 16]), deep)[:24, :56, :56] + 5
    )
    found, by_one = (
        deblur(counts, psf, gain=1, offset=0, read_noise=0)
        for psf in (field, field.psfs.mean((0, 1, 2)))
    )
    assert (found - scene).norm() < 0.8 * (by_one - scene).norm()


@pytest.mark.parametrize(
    ("psfs", "message"),
    [
        (np.ones((3, 2, 2, 3, 3)), "PSFs for 3 channels"),
        (-np.ones((2, 2, 3, 3)), "sums to zero or less"),
        (np.ones((2, 2, 2, 3, 3, 3)), "a 3D psf needs 3 axes"),
        (np.ones((2, 2, 61, 61)), "larger than the image"),
    ],
)
def test_a_field_that_does_not_fit_is_named(psfs, message):
    with pytest.raises(ValueError, match=message):
        deblur(np.ones((32, 32)), PSFField(psfs))
