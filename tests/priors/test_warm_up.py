"""A volume's warm-up on binned counts, and the kernels of its steps."""

import json

import pytest
import safetensors
import torch
from torch.nn import functional

from pnpd_torch import gaussian_psf, load_model, pretrained, save_model
from pnpd_torch.fused import photons as fused
from pnpd_torch.operators.convolution import convolve
from pnpd_torch.priors import blocks
from pnpd_torch.priors.photons import binning, warm_up
from pnpd_torch.priors.photons.fused_network import FusedNetwork
from pnpd_torch.priors.photons.roots import Counts, root_blur

PSF = gaussian_psf((1.2, 1.6, 1.6), size=(5, 9, 9))[None, None]


def random(*shape, dtype=torch.float32):
    return torch.rand(shape, dtype=dtype, generator=torch.Generator().manual_seed(0))


def points(*shape):
    """Two volumes of a few bright points, without noise."""
    blurred = convolve(1e4 * (random(2, 1, *shape) > 0.997), PSF)
    floor = torch.tensor([2.0, 5.0])
    return Counts(blurred + floor.view(2, 1, 1, 1, 1), PSF, floor)


def test_doubling_is_the_adjoint_of_halving_and_the_two_soften():
    fine, coarse = random(1, 1, 2, 8, 12), random(1, 1, 2, 4, 6)
    doubled = binning.doubled(coarse)
    torch.testing.assert_close((doubled * fine).sum(), 4 * (binning.halved(fine) * coarse).sum())
    torch.testing.assert_close(binning.halved(doubled), binning.softened(coarse))


@pytest.mark.parametrize("frame", [(4, 20, 22), (4, 4, 5)])
@pytest.mark.parametrize("size", [(5, 7), (6, 8)])
def test_the_psf_for_a_halved_scene_gives_the_bins_of_its_blur(size, frame):
    psf, scene = random(1, 1, 3, *size), binning.doubled(random(1, 1, *frame))
    expected = functional.avg_pool3d(convolve(scene, psf), binning.BIN)
    found = convolve(binning.halved(scene), binning.psf_for_halved(psf, frame))
    torch.testing.assert_close(found, expected, rtol=2e-3, atol=0)


@pytest.mark.parametrize("shape", [(6, 24, 26), (6, 25, 27)])
def test_binned_counts_leave_points_in_place_and_nearly_as_sharp_as_whole_ones_do(shape):
    counts = points(*shape)
    data = root_blur(counts)
    both = warm_up.warmed_up(data, 20), warm_up.warmed_up_on_bins(counts, 20)
    whole, on_bins = (each[:, :, *data.window].square() for each in both)
    a_voxel_off = min((whole.roll(1, axis) - whole).norm() for axis in (3, 4))
    assert (on_bins - whole).norm() < 0.5 * a_voxel_off
    assert on_bins.norm() > 0.85 * whole.norm()


def test_planes_that_are_narrow_unblurred_or_wrap_at_an_odd_size_are_not_binned():
    assert warm_up.can_bin(points(5, 9, 11))
    assert warm_up.can_bin(points(5, 10, 12)._replace(is_open=False))
    assert not warm_up.can_bin(points(5, 10, 11)._replace(is_open=False))
    assert not warm_up.can_bin(points(5, 6, 12))
    assert not warm_up.can_bin(points(5, 10, 12)._replace(psf=PSF[..., 4:5]))


@pytest.mark.parametrize("bins", [False, True])
def test_the_kernels_restore_a_batch_of_odd_volumes_as_torch_does(bins, monkeypatch):
    monkeypatch.setattr(blocks, "has_bfloat16", lambda: False)
    counts, prior = points(7, 21, 18), pretrained("photons").volumes.requires_grad_(False)
    prior.bins_counts = bins
    assert FusedNetwork.serves(counts.observed)
    on_kernels = prior(counts)
    monkeypatch.setattr(fused, "serves", lambda *_: False)
    monkeypatch.setattr(FusedNetwork, "serves", lambda _: False)
    torch.testing.assert_close(on_kernels, prior(counts), rtol=3e-3, atol=1e-2)


def test_a_stored_model_keeps_its_own_warm_up_and_the_oldest_format_that_holds_it(tmp_path):
    layer, shipped = pretrained("photons"), pretrained("photons").state_dict()
    older = {key: each for key, each in shipped.items() if key != "volumes.bins_counts"}
    for state, bins, version in ((older, False, 2), (shipped, True, 3)):
        layer.load_state_dict(state)
        layer.load_state_dict({}, strict=False)
        save_model(layer, path := tmp_path / str(version))
        assert load_model(path).volumes.bins_counts == bins
        with safetensors.safe_open(path, "pt") as file:
            assert json.loads(file.metadata()["pnpd-torch"])["format_version"] == version
