import subprocess
import sys

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from pnpd_torch import deblur
from pnpd_torch.priors import blocks
from tests.restore.scenes import GAUSSIAN, STREAK, photograph, psnr

TRUTH, OBSERVED = photograph((40, 48))
OBSERVED.flags.writeable = False


@pytest.fixture(scope="module")
def restored():
    return deblur(OBSERVED, STREAK)


def test_a_picture_comes_back_sharper(restored):
    assert psnr(restored, TRUTH) > psnr(OBSERVED, TRUTH) + 6


@pytest.mark.parametrize(
    "dtype", ["u1", "i1", "u2", ">u2", ">i2", "i4", "u4", "i8", "u8", "f2", ">f4", ">f8", "g"]
)
def test_an_array_keeps_its_dtype_and_scale(dtype):
    image = np.round(OBSERVED * 120).astype(dtype)
    result = deblur(image, STREAK)
    assert type(result) is np.ndarray
    assert result.dtype == image.dtype
    assert psnr(result / 120, TRUTH) > psnr(OBSERVED, TRUTH) + 6


@pytest.mark.parametrize(
    "name", ["uint8", "int16", "uint16", "int64", "uint64", "half", "bfloat16", "float", "double"]
)
def test_a_tensor_keeps_its_dtype_and_scale(name):
    image = torch.tensor(OBSERVED * 120).round().to(getattr(torch, name))
    before = image.clone()
    result = deblur(image, torch.tensor(STREAK).bfloat16())
    assert result.dtype == image.dtype
    assert psnr(result.double().numpy() / 120, TRUTH) > psnr(OBSERVED, TRUTH) + 6
    assert torch.equal(image, before)


@pytest.mark.parametrize("kind", [np.asarray, torch.tensor])
def test_a_bilevel_picture_stays_bilevel(kind):
    image = kind(TRUTH > 0.5)
    result = deblur(image, [[1]])
    assert result.dtype == image.dtype
    assert (result == image).all()


def test_no_graph_is_kept_for_a_tensor_that_requires_one(restored):
    result = deblur(*(torch.tensor(each, requires_grad=True) for each in (OBSERVED, STREAK)))
    assert not result.requires_grad
    assert_array_equal(result.numpy(), restored)


def test_the_way_values_are_stored_does_not_matter(restored, tmp_path):
    np.save(tmp_path / "image.npy", OBSERVED)
    backwards = OBSERVED[::-1, ::-1].copy()[::-1, ::-1]
    mapped = np.load(tmp_path / "image.npy", mmap_mode="r")
    for image in (backwards, mapped, np.asfortranarray(OBSERVED), OBSERVED.tolist()):
        assert_array_equal(deblur(image, STREAK[::-1].copy()[::-1]), restored)


def test_inputs_are_not_written_to():
    image, psf, mask = OBSERVED.astype("f4"), STREAK * 3, TRUTH > 0.85
    copies = [each.copy() for each in (image, psf, mask)]
    deblur(torch.from_numpy(image), torch.from_numpy(psf), missing=torch.from_numpy(mask))
    deblur(image, psf, missing=mask)
    for each, copy in zip((image, psf, mask), copies, strict=True):
        assert_array_equal(each, copy)


def test_integers_are_rounded():
    image = np.round(OBSERVED * 200).astype("u2")
    assert_allclose(deblur(image, STREAK), deblur(image.astype("f4"), STREAK), atol=0.501, rtol=0)


@pytest.mark.parametrize("kind", [np.asarray, torch.from_numpy])
@pytest.mark.parametrize("dtype", ["u1", "i2", "u4", "i8", "u8", "f2"])
def test_overshoot_saturates(dtype, kind):
    limits = np.finfo(dtype) if dtype == "f2" else np.iinfo(dtype)
    step = np.full((24, 24), limits.min, dtype)
    step[:, 12:] = limits.max
    result = np.asarray(deblur(kind(step), GAUSSIAN))
    assert (result[:, 11] == limits.min).all()
    assert (result[:, 12] == limits.max).all()


def test_floats_are_not_clipped():
    result = deblur(np.repeat([[0.0, 1.0]] * 24, 12, axis=1), GAUSSIAN)
    assert result.min() < -0.05
    assert result.max() > 1.05


@pytest.mark.parametrize("prior", ["tv", "learned"])
@pytest.mark.parametrize(
    ("dtype", "factor"),
    [("f4", 1e-6), ("f4", 1e6), ("f4", 1e-30), ("f4", 1e30), ("f8", 1e-200), ("f8", 1e200)],
)
def test_the_result_scales_with_the_picture(dtype, factor, prior):
    scaled = deblur((OBSERVED * factor).astype(dtype), STREAK, prior=prior)
    assert_allclose(scaled / factor, deblur(OBSERVED, STREAK, prior=prior), atol=2e-4)


@pytest.mark.parametrize("factor", [255, 1e60])
def test_noise_is_given_in_the_units_of_the_picture(restored, factor, monkeypatch):
    monkeypatch.setattr(blocks, "has_bfloat16", lambda: False)  # which turns last bits into more
    expected = deblur(OBSERVED, STREAK, noise=0.05)
    assert np.abs(expected - restored).max() > 0.01
    assert_allclose(
        deblur(OBSERVED * factor, STREAK, noise=0.05 * factor) / factor, expected, atol=2e-4
    )


@pytest.mark.parametrize("offset", [1e9, -1e9])
def test_a_faint_signal_on_a_large_offset_survives(restored, offset):
    assert psnr(deblur(OBSERVED + offset, STREAK) - offset, TRUTH) > psnr(restored, TRUTH) - 0.2


@pytest.mark.parametrize("level", [0.0, 0.3, -7e20])
def test_a_constant_picture_stays_as_it_is(level):
    assert_allclose(deblur(np.full((16, 16), level), STREAK), level, atol=1e-6)


@pytest.mark.parametrize("shape", [(1, 1), (1, 37), (37, 1), (2, 3)])
def test_a_picture_may_be_as_thin_as_its_psf(shape):
    image = np.random.default_rng(0).uniform(size=shape)
    result = deblur(image, np.ones([min(size, 3) for size in shape]))
    assert result.shape == shape
    assert np.isfinite(result).all()


def test_a_small_picture_loads_no_optional_package():
    script = (
        "import sys, numpy, pnpd_torch; pnpd_torch.deblur(numpy.eye(16), numpy.ones((3, 3)));"
        "print(*{'dask', 'skimage', 'matplotlib', 'lightning', 'PIL', 'h5py'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == []
