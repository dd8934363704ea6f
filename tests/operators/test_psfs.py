"""The generated PSFs."""

import pytest
import torch
from scipy import ndimage

from pnpd_torch import disk_psf, gaussian_psf, motion_psf, stack_psfs
from tests.solvers.problems import assert_same

each_generator = pytest.mark.parametrize("generate", [gaussian_psf, disk_psf, motion_psf])


@each_generator
@pytest.mark.parametrize("number", [0.01, 1, 2.3, 8])
def test_a_psf_is_centred_and_sums_to_one(generate, number):
    psf = generate(number)
    assert psf.sum() == pytest.approx(1, abs=1e-6)
    assert psf.min() >= 0
    assert ndimage.center_of_mass(psf.numpy()) == pytest.approx([len(psf) // 2] * 2, abs=1e-4)
    padded = torch.nn.functional.pad(psf, [2, 1, 2, 1])
    assert_same(generate(number, size=len(psf) + 3), padded, atol=1e-4)


def test_the_gaussian_is_scipys():
    psf = gaussian_psf(torch.tensor(1.5, dtype=torch.float64))
    point = torch.zeros_like(psf)
    point[6, 6] = 1
    assert_same(psf, torch.tensor(ndimage.gaussian_filter(point.numpy(), 1.5, mode="constant")))


def test_the_disk_covers_the_area_of_its_radius():
    assert 1 / disk_psf(6).max() == pytest.approx(torch.pi * 36, rel=0.01)


def test_motion_runs_anticlockwise_from_the_horizontal():
    assert_same(motion_psf(5)[3], torch.tensor([0, 0.2, 0.2, 0.2, 0.2, 0.2, 0]), atol=1e-7)
    assert_same(motion_psf(5, 90), motion_psf(5).T, atol=1e-6)
    diagonal = motion_psf(5, 45)
    assert diagonal[2, 4] > 0 == diagonal[2, 2]


@pytest.mark.parametrize(
    ("generate", "numbers"), [(gaussian_psf, [1.3]), (disk_psf, [2.3]), (motion_psf, [4.3, 25.0])]
)
def test_a_psf_is_differentiable_in_its_numbers(generate, numbers):
    point = [torch.tensor(n, dtype=torch.float64, requires_grad=True) for n in numbers]
    assert torch.autograd.gradcheck(generate, point, fast_mode=True)
    assert all(torch.autograd.grad(generate(*point).square().sum(), point))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: gaussian_psf(0), "sigma must be"),
        (lambda: gaussian_psf(1e9), "pixels wide"),
        (lambda: disk_psf(2, size=0), "size must be"),
        (lambda: motion_psf(3, float("nan")), "angle must be"),
        (lambda: stack_psfs([]), "psfs is empty"),
        (lambda: stack_psfs([torch.ones(3, 3), torch.ones(3, 3, 3)]), "cannot be batched"),
    ],
)
def test_a_bad_number_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
