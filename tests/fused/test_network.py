"""The kernel of a whole U-Net, and the deep prior on it, against torch."""

import pytest
import torch

from pnpd_torch import motion_psf, pretrained
from pnpd_torch.fused import convolution, network
from pnpd_torch.kernels import network_arrays
from pnpd_torch.priors import blocks
from pnpd_torch.priors.unet import UNet

pytestmark = pytest.mark.usefixtures("untracked")


@pytest.fixture
def untracked():
    with torch.no_grad(), torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def case(width, depth, size):
    unet = UNet(20, 4, width, depth)
    unet.tail.weight.normal_()
    return unet, [torch.randn(2, *shape) for shape in ((20, *size), (width, *size), (4 * width,))]


@pytest.mark.parametrize(
    ("width", "depth", "size"), [(32, 2, (2, 2)), (32, 2, (54, 38)), (10, 1, (26, 110))]
)
def test_a_unet_gives_torchs_values_and_leaves_its_inputs(width, depth, size, monkeypatch):
    monkeypatch.setattr(network_arrays, "_PIXELS", 1)  # so that the rings go round
    unet, inputs = case(width, depth, size)
    before, results = [each.clone() for each in inputs], unet(*inputs)
    assert all(map(torch.equal, inputs, before))
    for result, truth in zip(results, unet.double()(*(x.double() for x in inputs)), strict=True):
        torch.testing.assert_close(result.double(), truth, atol=1e-5 * truth.abs().max(), rtol=0)


def test_workers_and_bands_do_not_change_a_bit(monkeypatch):
    unet, inputs = case(16, 2, (150, 10))
    alone, run, counts = unet(*inputs), network_arrays.network.run, []

    def in_turn(workers, weights, maps, places, layers, vectors, cuts, band, work):
        counts.append(workers)
        for n in range(workers):
            own = places[n:], layers, vectors, cuts[n:], band, work[n:]
            run(1, weights, maps, *own)

    monkeypatch.setattr(network_arrays.network, "run", in_turn)
    monkeypatch.setattr(network_arrays, "count_workers", lambda _: 4)
    monkeypatch.setattr(network_arrays, "_PIXELS", 160)
    assert all(
        map(torch.equal, unet(*(each.flip(0) for each in inputs)), (x.flip(0) for x in alone))
    )
    assert counts == [4, 4]


def test_a_unet_too_wide_for_the_kernel_is_refused():
    unet, inputs = case(48, 1, (2, 2))
    with pytest.raises(ValueError, match="at most 128 channels"):
        unet(*inputs)


@pytest.mark.parametrize("channels", [1, 3])
def test_the_deep_prior_is_the_same_on_torch(channels, monkeypatch):
    layer, observed = pretrained(boundary="periodic"), torch.rand(2, channels, 21, 34).cumsum(3)
    fused = layer(observed, motion_psf(5, 30), clipping=15.0)
    for module, name in ((network, "serves"), (convolution, "serves"), (blocks, "has_bfloat16")):
        monkeypatch.setattr(module, name, lambda *_: False)
    plain = layer(observed, motion_psf(5, 30), clipping=15.0)
    assert 0 < (fused - plain).abs().max() < 1e-3
