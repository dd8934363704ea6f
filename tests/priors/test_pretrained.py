"""A shipped model as a layer."""

import pickle

import numpy as np
import pytest
import torch
from skimage import data

from pnpd_torch import FilterBank, blur, deblur, load_model, motion_psf, pretrained, save_model

PSF = motion_psf(5, 30) + 1e-4
SHARP = torch.tensor(data.chelsea()[100:130, 150:185] / 255).float().permute(2, 0, 1)
OBSERVED = blur(SHARP, PSF) + 0.01 * torch.randn(3, 30, 35, generator=torch.manual_seed(0))
each_model = pytest.mark.parametrize("name", ["tv", "learned", "deep"])


@each_model
@pytest.mark.parametrize("channels", [1, 2, 3])
@torch.no_grad()
def test_each_picture_of_a_batch_comes_back_as_from_deblur(name, channels):
    batch = torch.stack([OBSERVED, 900 * OBSERVED.flip(1), OBSERVED.clamp(max=0.5)])[:, :channels]
    psfs = [PSF, 3 * PSF.T, PSF]
    for picture, psf, restored in zip(batch, psfs, pretrained(name)(batch, psfs), strict=True):
        # bfloat16 rounds differently once a number differs in its last bit.
        tolerance = float(picture.max()) * (1e-2 if name == "deep" else 1e-4)
        np.testing.assert_allclose(restored, deblur(picture, psf, 0, name), atol=tolerance)


@each_model
def test_gradients_agree_with_finite_differences(name, monkeypatch):
    monkeypatch.setattr(FilterBank, "norm_squared", lambda *_: 2.0)  # it is found in float32
    layer, generator = pretrained(name).double(), torch.Generator().manual_seed(0)
    inputs = [OBSERVED.double().requires_grad_(), (PSF.double() + 0.01).requires_grad_()]
    groups = [inputs[:1], inputs[1:], list(layer.parameters())]

    def loss():
        return (layer(*inputs) - SHARP).square().sum()

    loss().backward()
    for group in groups:
        steps = [1e-8 * torch.randn(each.shape, generator=generator).double() for each in group]
        slope = sum((each.grad * step).sum() for each, step in zip(group, steps, strict=True))
        ends = []
        with torch.no_grad():
            for factor in (1, -2):
                for each, step in zip(group, steps, strict=True):
                    each += factor * step
                ends.append(loss())
        assert float(slope) == pytest.approx(float(ends[0] - ends[1]) / 2, rel=0.01)


@each_model
def test_a_flat_or_clipped_picture_has_finite_gradients(name):
    layer = pretrained(name, boundary="periodic")
    batch = torch.stack([0 * OBSERVED, OBSERVED.clamp(max=0.5)]).requires_grad_()
    layer(batch, PSF).square().sum().backward()
    assert all(each.grad.isfinite().all() for each in (batch, *layer.parameters()))


@each_model
def test_a_changed_model_is_kept_whole_and_leaves_the_shipped_one_alone(name, tmp_path):
    before, layer = deblur(OBSERVED, PSF, 0, name), pretrained(name)
    with torch.no_grad():
        layer.prior.network.head.bias += 0.2
    save_model(layer, tmp_path / "model")
    changed = deblur(OBSERVED, PSF, 0, model=layer)
    for kept in (load_model(tmp_path / "model"), pickle.loads(pickle.dumps(layer))):
        assert torch.equal(deblur(OBSERVED, PSF, 0, model=kept), changed)
    assert not torch.equal(changed, before)
    assert torch.equal(deblur(OBSERVED, PSF, 0, name), before)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
def test_the_result_has_the_shape_and_dtype_of_the_picture(dtype):
    restored = pretrained()(OBSERVED[0].to(dtype), PSF)
    assert (restored.shape, restored.dtype) == (OBSERVED[0].shape, dtype)


@each_model
def test_it_runs_on_another_device(name):
    restored = pretrained(name).to("meta")(OBSERVED.to("meta"), PSF.to("meta"))
    assert (restored.shape, restored.is_meta) == (OBSERVED.shape, True)


def test_building_one_leaves_the_random_numbers_alone():
    before = torch.get_rng_state()
    pretrained()
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pretrained("best"), "name must be one of 'tv'"),
        (lambda: pretrained()(OBSERVED, torch.ones(3, 3, 3)), "take a 2D PSF"),
        (lambda: pretrained()(OBSERVED, -PSF), "sums to zero or less"),
        (lambda: pretrained()(OBSERVED * torch.nan, PSF), "NaN"),
        (lambda: deblur(OBSERVED, np.ones((3, 3, 3)), prior="deep"), "for 2D pictures"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_grey_picture_gives_every_weight_a_gradient_as_several_processes_need():
    layer = pretrained("deep")
    layer(OBSERVED[0], PSF).sum().backward()
    assert all(weight.grad is not None for weight in layer.parameters())


@each_model
def test_another_default_dtype_changes_nothing(name):
    expected = deblur(OBSERVED, PSF, 0, name)
    torch.set_default_dtype(torch.float64)
    try:
        assert torch.equal(deblur(OBSERVED, PSF, 0, name), expected)
    finally:
        torch.set_default_dtype(torch.float32)


def test_each_picture_has_its_own_noise_and_strength_and_all_are_read_at_once():
    layer, batch, readings = pretrained("tv"), OBSERVED[:, None], []
    noise, strength = torch.tensor([0.003, 0.01, 0.05]), torch.tensor([2.0, 1.0, 0.5])
    alone = [
        layer(picture, PSF, noise=n, strength=s)
        for picture, n, s in zip(batch, noise.tolist(), strength.tolist(), strict=True)
    ]
    layer.estimator.register_forward_hook(lambda *_: readings.append(None))
    restored = layer(batch, PSF, noise=noise.requires_grad_(), strength=strength.requires_grad_())
    torch.testing.assert_close(restored, torch.stack(alone), atol=1e-4, rtol=0)
    assert len(readings) == 1
    assert all(each.all() for each in torch.autograd.grad(restored.var(), (noise, strength)))
    with pytest.raises(ValueError, match=r"noise has shape \(2,\).*each image, \(3,\)"):
        layer(batch, PSF, noise=noise[:2])
    with pytest.raises(ValueError, match="strength must be a finite number above 0"):
        layer(batch, PSF, strength=0 * strength)


@torch.no_grad()
def test_each_picture_of_a_batch_gets_the_levels_that_it_would_alone():
    page, lamp = torch.ones(2, 1, 30, 35)
    page[:, 8:22, 10:13], lamp[:] = 0, 0.2
    lamp[:, 12:18, 15:21] = 4
    noisy = OBSERVED[:1].clamp(0.3, 0.6)
    batch = torch.stack([blur(page, PSF).clamp(max=0.99), blur(lamp, PSF).clamp(max=1), noisy])
    layer = pretrained("tv")
    alone = [layer(picture, PSF) for picture in batch]
    torch.testing.assert_close(layer(batch, PSF), torch.stack(alone), atol=2e-3, rtol=0)
    assert alone[1].max() > 2
