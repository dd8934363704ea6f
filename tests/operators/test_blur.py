"""The blur is SciPy's periodic convolution, and the data term uses its true adjoint."""

import pytest
import torch
from scipy import ndimage

from pnpd_torch import blur
from pnpd_torch.fused.filters import FusedFilters
from pnpd_torch.operators.filters import Filters
from pnpd_torch.operators.frame import fast_size
from pnpd_torch.operators.masked_blur import MaskedBlur
from pnpd_torch.operators.periodic_blur import PeriodicBlur
from pnpd_torch.operators.preconditioner import Preconditioner
from tests.solvers.problems import assert_same, uniform


@pytest.mark.parametrize(
    ("shape", "psf_shape"),
    [
        ((7, 9), (3, 5)),
        ((7, 9), (4, 2)),
        ((8, 6), (5, 4)),
        ((6, 7), (6, 7)),
        ((1, 11), (1, 4)),
        ((5, 6, 7), (2, 3, 4)),
    ],
)
def test_it_is_scipys_convolution(shape, psf_shape):
    image, psf = uniform(*shape), uniform(*psf_shape, seed=1)
    expected = ndimage.convolve(image.numpy(), psf.numpy(), mode="wrap")
    assert_same(blur(image, psf), torch.tensor(expected))


def test_each_image_and_channel_takes_its_own_psf():
    images, psfs = uniform(2, 3, 6, 7), uniform(2, 3, 2, 3, seed=1)
    expected = list(map(blur, images.flatten(0, 1), psfs.flatten(0, 1)))
    assert_same(blur(images, psfs).flatten(0, 1), torch.stack(expected))


@pytest.mark.parametrize("filters", [Filters, FusedFilters])
@pytest.mark.parametrize("masked", [False, True])
def test_the_gradient_step_uses_the_adjoint(filters, masked):
    observed, psf = uniform(2, 1, 7, 6), uniform(1, 1, 2, 3, seed=1)
    if masked:
        term = MaskedBlur(observed, psf, uniform(2, 1, 7, 6, seed=4) < 0.3, True, filters)
    else:
        term = PeriodicBlur(observed, psf, filters)
    image, probe = (uniform(*term.start.shape, seed=seed) for seed in (2, 3))
    gradient = image - term.descend(image, 1.0, Preconditioner())
    assert_same((gradient * probe).sum(), (term.residual(image) * term.apply(probe)).sum(), 1e-10)


def test_a_frame_is_rounded_up_to_a_fast_size():
    assert [fast_size(n) for n in (1, 8, 81, 257, 1025)] == [8, 8, 96, 280, 1080]


def test_blurred_light_is_nowhere_negative_and_keeps_its_gradient():
    stars = torch.zeros(2, 1, 16, 16)
    stars[0, 0, 3, 4], stars[1, 0, 3, 4] = 100, -100
    psf = torch.ones(3, 3) / 9
    blurred = blur(stars.requires_grad_(), psf)
    assert torch.poisson(blurred[0].detach())[0, 2:5, 3:6].all()
    torch.testing.assert_close(blurred[1], -blurred[0])
    torch.testing.assert_close(blur(stars[0], -psf), -blurred[0])
    torch.testing.assert_close(torch.autograd.grad(blurred.sum(), stars)[0], torch.ones_like(stars))
