import copy
import io
import pickle

import numpy as np
import PIL.Image
import pytest
import torch
from scipy import ndimage
from torch.overrides import TorchFunctionMode
from torch.utils.data import DataLoader
from torchvision import tv_tensors
from torchvision.transforms import v2

from pnpd_torch import PNPD, BoundSolver, blur, stack_psfs
from pnpd_torch.learning import BlurAndNoise


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.mark.parametrize("shape", [(5, 3), (4, 6)])
@pytest.mark.parametrize(("boundary", "mode"), [("mirror", "reflect"), ("periodic", "wrap")])
def test_the_blur_is_scipys_convolution(shape, boundary, mode):
    image, psf = torch.rand(1, 9, 12).double(), torch.rand(shape).double()
    blurred = BlurAndNoise(psf, 0, boundary=boundary)(image)
    np.testing.assert_allclose(blurred[0], ndimage.convolve(image[0], psf, mode=mode))


def test_the_noise_has_the_given_level_and_floats_are_not_clipped():
    noisy = BlurAndNoise("disk", 0.1)(torch.ones(1, 128, 128))
    assert noisy.std().item() == pytest.approx(0.1, rel=0.03)
    assert noisy.mean().item() == pytest.approx(1, abs=0.003)


def test_photons_add_noise_that_grows_with_the_light():
    levels = torch.tensor([0, 0.1, 0.8]).view(3, 1, 1).expand(3, 96, 96).clone().requires_grad_()
    noisy = BlurAndNoise("disk", 0.01, photons=200)(levels)
    np.testing.assert_allclose(noisy.detach().mean((1, 2)), [0, 0.1, 0.8], atol=0.002)
    np.testing.assert_allclose(noisy.detach().var((1, 2)), [1e-4, 6e-4, 41e-4], rtol=0.05)
    assert torch.autograd.grad(noisy.mean(), levels)[0].sum().item() == pytest.approx(1)


def test_a_range_of_photons_is_drawn_evenly_in_its_logarithm():
    transform = BlurAndNoise(torch.ones(1, 1), photons=(10, 1e5))
    draws = np.log10([transform.make_params([])["photons"] for _ in range(400)])
    np.testing.assert_allclose(np.quantile(draws, [0, 0.5, 1]), [1, 3, 5], atol=0.3)


def test_a_transform_that_was_pickled_without_photons_runs():
    transform = BlurAndNoise()
    vars(transform).pop("photons", None)
    assert set(pickle.loads(pickle.dumps(transform)).make_params([])) == {"psf", "noise"}


def test_each_call_draws_from_the_ranges_and_a_seed_repeats_them():
    transform = BlurAndNoise(noise=(0.01, 0.03), psf_size=(5, 7))
    draws = [transform.make_params([]) for _ in range(30)]
    assert {len(draw["psf"]) for draw in draws} == {5, 6, 7}
    levels = sorted(draw["noise"] for draw in draws)
    assert 0.01 <= levels[0] < 0.015 < 0.025 < levels[-1] <= 0.03
    torch.manual_seed(0)
    assert torch.equal(transform.make_params([])["psf"], draws[0]["psf"])


def test_the_drawn_psf_is_the_one_that_blurs():
    transform, image = BlurAndNoise(noise=0, psf_size=7, boundary="periodic"), torch.rand(3, 9, 9)
    params = transform.make_params([image])
    torch.testing.assert_close(transform.transform(image, params), blur(image, params["psf"]))


def test_only_the_images_of_a_sample_change():
    sample = {
        "image": tv_tensors.Image(torch.rand(3, 10, 10)),
        "video": tv_tensors.Video(torch.rand(2, 2, 3, 10, 10)),
        "mask": tv_tensors.Mask(torch.randint(2, (10, 10))),
        "boxes": tv_tensors.BoundingBoxes([[1, 1, 5, 5]], format="XYXY", canvas_size=(10, 10)),
        "label": torch.tensor(3),
    }
    result = v2.Compose([v2.Identity(), BlurAndNoise()])(sample)  # the PSF may exceed the image
    for key, given in sample.items():
        assert (type(result[key]), result[key].shape) == (type(given), given.shape)
        assert torch.equal(result[key], given) == (key not in ("image", "video"))


def test_integers_and_pil_images_saturate_in_their_own_range():
    transform = BlurAndNoise("gaussian", 0.02, psf_size=5)
    white = transform(torch.full((1, 16, 16), 255, dtype=torch.uint8))
    assert white.dtype == torch.uint8
    assert 220 < white.min() < white.max() == 255
    grey = transform(PIL.Image.new("RGB", (40, 30), (100, 100, 100)))
    assert (grey.mode, grey.size) == ("RGB", (40, 30))
    assert np.std(grey) == pytest.approx(0.02 * 255, rel=0.1)


@pytest.mark.parametrize("dtype", [torch.int16, torch.int32, torch.int64])
def test_white_does_not_overflow(dtype):
    white = torch.iinfo(dtype).max
    assert BlurAndNoise("disk", 0.02)(torch.full((1, 8, 8), white, dtype=dtype)).min() > 0.9 * white


@pytest.mark.parametrize("dtype", [torch.uint8, torch.int32, torch.float32])
def test_no_float64_goes_to_another_device(dtype):
    seen = set()

    class Recorded(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            if isinstance(result, torch.Tensor) and result.is_meta:
                seen.add(result.dtype)
            return result

    transform = BlurAndNoise(torch.ones(3, 3, dtype=torch.float64) / 9, photons=100)
    with Recorded():
        assert transform(torch.empty(1, 8, 8, dtype=dtype, device="meta")).dtype == dtype
    assert torch.float32 in seen
    assert not seen & {torch.float64, torch.complex128}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"psf": "box"}, "gaussian"),
        ({"psf": []}, "no family"),
        ({"psf": torch.ones(3, 3, 3)}, "shape"),
        ({"noise": (0.2, 0.1)}, "least, most"),
        ({"noise": -1}, "noise"),
        ({"photons": (0, 10)}, "photons"),
        ({"psf_size": 0}, "psf_size"),
        ({"boundary": "zero"}, "mirror"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        BlurAndNoise(**options)


class Degraded:
    def __init__(self, **options):
        self.transform = BlurAndNoise(**options)

    def __len__(self):
        return 3

    def __getitem__(self, number):
        torch.manual_seed(number)
        params = self.transform.make_params([])
        return self.transform.transform(torch.rand(3, 12, 12), params), params["psf"]


@pytest.mark.filterwarnings("error:psf of shape")
@pytest.mark.parametrize(
    ("options", "batch", "workers"),
    [
        ({"psf_size": 5}, 3, 0),
        ({"psf_size": 5}, 1, 0),
        ({"psf_size": (3, 9)}, 3, 1),
        ({"psf": torch.rand(1, 3, 3, 3) / 5}, 2, 0),
    ],
)
def test_a_solver_takes_the_psfs_that_a_loader_collates(options, batch, workers):
    samples = Degraded(**options)
    observed, psfs = next(iter(DataLoader(samples, batch, num_workers=workers)))
    expected = PNPD(2)(observed, stack_psfs([samples[n][1] for n in range(batch)]))
    restored = PNPD(2)(observed, psfs.double().to("cpu", torch.float32))
    assert type(restored) is torch.Tensor
    assert torch.equal(restored, expected)
    if psfs.ndim == 3:
        assert torch.equal(PNPD(2)(observed, psfs[:, None]), expected)


def test_a_drawn_psf_is_saved_as_a_plain_tensor():
    psf, file = BlurAndNoise().make_params([])["psf"], io.BytesIO()
    torch.save(psf, file)
    assert torch.equal(torch.load(io.BytesIO(file.getvalue()), weights_only=True), psf)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_drawn_psf_trains_by_itself_in_a_copy_of_its_layer(duplicate):
    psf = torch.nn.Parameter(BlurAndNoise(psf_size=5).make_params([])["psf"])
    layer = duplicate(BoundSolver(PNPD(2), psf))
    layer(torch.rand(8, 8)).square().sum().backward()
    assert isinstance(layer.psf, torch.nn.Parameter)
    assert torch.equal(layer.psf, psf)
    assert layer.psf.grad.any()
    assert psf.grad is None
