import shutil

import numpy as np
import pytest
import scipy.io
import scipy.ndimage
import torch
from PIL import Image

from pnpd_torch.operators.convolution import pad_psf
from pnpd_torch.paper.examples import build_examples


@pytest.fixture
def folder(tmp_path):
    """Made-up files under the paper's names, at different depths."""
    pixels = np.random.default_rng(0).integers(60, 200, (512, 512, 3), dtype=np.uint8)
    (tmp_path / "a" / "b").mkdir(parents=True)
    Image.fromarray(pixels[..., 0]).save(tmp_path / "cameraman.tif")
    Image.fromarray(pixels).save(tmp_path / "a" / "peppers.tiff")
    scipy.io.savemat(tmp_path / "a" / "b" / "kernel.mat", {"motion8": [[0.5, 0.3, 0.2]]})
    return tmp_path


def test_the_papers_files_give_the_authors_problems(shared_data):
    for number, example in build_examples(shared_data / "paper").items():
        recorded = np.load(shared_data / "reference" / f"example_{number}.npz")
        for name in ("sharp", "observed"):
            np.testing.assert_allclose(getattr(example, name), recorded[name], rtol=0, atol=1e-14)
        psf = pad_psf(example.psf, recorded["psf"].shape)
        np.testing.assert_allclose(psf, recorded["psf"], rtol=0, atol=1e-14)


def test_files_are_found_at_any_depth_and_the_noise_has_its_level(folder):
    examples = build_examples(folder, size=32)
    for number, level in {1: 0.01, 2: 0.02, 3: 0.005}.items():
        sharp, psf, observed = (part.numpy() for part in examples[number][:3])
        blurred = scipy.ndimage.convolve(sharp, psf, mode="wrap")
        assert np.linalg.norm(observed - blurred) / np.linalg.norm(blurred) == pytest.approx(level)


def test_the_seed_decides_the_noise():
    first, again, other = (build_examples(None, seed, size=32)[3] for seed in (0, 0, 1))
    assert torch.equal(first.observed, again.observed)
    assert not torch.equal(first.observed, other.observed)


def test_a_missing_file_is_named(folder):
    (folder / "a" / "peppers.tiff").unlink()
    with pytest.raises(ValueError, match=r"found no peppers\.tiff under"):
        build_examples(folder)


def test_two_files_of_one_name_must_be_the_same(folder):
    copy = shutil.copy(folder / "cameraman.tif", folder / "a")
    assert build_examples(folder, size=32).keys() == {1, 2, 3}
    Image.new("L", (512, 512)).save(copy)
    with pytest.raises(ValueError, match="differ; give a folder with only one"):
        build_examples(folder)


@pytest.mark.parametrize(("mode", "size"), [("L", 256), ("I;16", 512)])
def test_another_edition_of_a_picture_is_refused(folder, mode, size):
    Image.new(mode, (size, size)).save(folder / "cameraman.tif")
    with pytest.raises(ValueError, match="the paper's is 512×512 with 8 bits"):
        build_examples(folder)


@pytest.mark.parametrize("name", ["cameraman.tif", "a/b/kernel.mat"])
def test_a_damaged_file_is_named(folder, name):
    (folder / name).write_bytes(b"not this format")
    with pytest.raises(ValueError, match=name.split("/")[-1]):
        build_examples(folder)


@pytest.mark.parametrize("content", [{"other": [[1.0]]}, {"motion8": [[np.nan]]}])
def test_a_matlab_file_without_the_psf_is_refused(folder, content):
    scipy.io.savemat(folder / "a" / "b" / "kernel.mat", content)
    with pytest.raises(ValueError, match="motion8"):
        build_examples(folder)
