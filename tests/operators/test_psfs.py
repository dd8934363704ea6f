"""The generated PSFs."""

import numpy as np
import pytest
import torch
from astropy.modeling.models import Moffat2D
from scipy import ndimage, special

from pnpd_torch import airy_psf, disk_psf, gaussian_psf, moffat_psf, motion_psf, stack_psfs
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


def test_a_gaussian_may_have_a_width_for_each_axis():
    psf = gaussian_psf(torch.tensor([2, 0.5, 1], dtype=torch.float64).unbind())
    point = np.pad([[[1.0]]], [(8, 8), (2, 2), (4, 4)])
    assert_same(psf, torch.tensor(ndimage.gaussian_filter(point, (2, 0.5, 1), mode="constant")))
    assert gaussian_psf((1, 2), size=(3, 6)).shape == (3, 6)


@pytest.mark.parametrize("fwhm", [0.3, 2, 6])
def test_the_airy_pattern_is_bessels(fwhm):
    psf = airy_psf(torch.tensor(fwhm, dtype=torch.float64), size=25).numpy()
    x = np.hypot(*np.mgrid[-12:13, -12:13]).clip(min=1e-9) * 2 * 1.61634 / fwhm
    np.testing.assert_allclose(psf / psf.max(), (2 * special.j1(x) / x) ** 2, atol=1e-9)


def test_the_moffat_profile_is_astropys_and_holds_nearly_all_its_light():
    model = Moffat2D(gamma=3, alpha=3.5)
    psf = moffat_psf(model.fwhm, 3.5)
    offsets = np.arange(len(psf)) - len(psf) // 2
    whole = np.pi * 3**2 / (3.5 - 1)
    np.testing.assert_allclose(psf, model(offsets[:, None], offsets) / whole, rtol=0.005)


def test_the_disk_covers_the_area_of_its_radius():
    assert 1 / disk_psf(6).max() == pytest.approx(torch.pi * 36, rel=0.01)


def test_motion_runs_anticlockwise_from_the_horizontal():
    assert_same(motion_psf(5)[3], torch.tensor([0, 0.2, 0.2, 0.2, 0.2, 0.2, 0]), atol=1e-7)
    assert_same(motion_psf(5, 90), motion_psf(5).T, atol=1e-6)
    diagonal = motion_psf(5, 45)
    assert diagonal[2, 4] > 0 == diagonal[2, 2]


@pytest.mark.parametrize(
    ("generate", "numbers"),
    [
        (gaussian_psf, [1.3]),
        (lambda down, across: gaussian_psf((down, 0.8, across)), [1.3, 0.6]),
        (disk_psf, [2.3]),
        (motion_psf, [4.3, 25.0]),
        (airy_psf, [1.3]),
        (moffat_psf, [2.3, 3.1]),
    ],
)
def test_a_psf_is_differentiable_in_its_numbers(generate, numbers):
    point = [torch.tensor(n, dtype=torch.float64, requires_grad=True) for n in numbers]
    assert torch.autograd.gradcheck(generate, point, fast_mode=True)
    assert all(torch.autograd.grad(generate(*point).square().sum(), point))


ROUND = {
    gaussian_psf: [[1.0], [2.0]],
    airy_psf: [[0.25], [2.0]],
    moffat_psf: [[2.0, 2.0], [3.0, 4.0]],
    disk_psf: [[0.5], [2.0], [2.5], [4.5]],
    motion_psf: [[n, a] for n in (1.0, 6.0, 7.0) for a in (0.0, 30.0, 45.0, 90.0, 180.0, -60.0)],
}


@pytest.mark.parametrize("generate", ROUND)
def test_at_round_numbers_the_gradient_is_that_of_central_differences(generate):
    def psf(numbers):
        return generate(*numbers, size=15)

    for numbers in ROUND[generate]:
        point = torch.tensor(numbers, dtype=torch.float64)
        steps = 1e-7 * torch.eye(len(point), dtype=torch.float64)
        expected = torch.stack([(psf(point + h) - psf(point - h)) / 2e-7 for h in steps], dim=-1)
        assert_same(torch.func.jacrev(psf)(point), expected, atol=1e-5)
        assert_same(torch.func.jacrev(psf)(point.float()).double(), expected, atol=1e-4)


def test_a_motion_is_fitted_from_a_round_guess():
    truth, numbers = motion_psf(8.4, 10, 15), torch.tensor([7.0, 0.0], requires_grad=True)
    optimizer = torch.optim.Adam([numbers], lr=0.3)
    for _ in range(150):
        optimizer.zero_grad()
        (motion_psf(*numbers, 15) - truth).square().sum().backward()
        optimizer.step()
    assert numbers.tolist() == pytest.approx([8.4, 10], abs=0.05)


@pytest.mark.parametrize(
    "generate",
    [
        gaussian_psf,
        lambda n: airy_psf(n, 9),
        disk_psf,
        lambda n: gaussian_psf((n, 1.0)),
        lambda n: gaussian_psf((n, 1.0, 1.5)),
        lambda n: gaussian_psf((0.5, n, n / 2)),
        lambda n: moffat_psf(n, 1.5, 9),
        lambda n: moffat_psf(2, n + 1, 9),
        lambda n: motion_psf(2 * n, 20 * n),
        lambda n: motion_psf(5, 20 * n),
    ],
)
def test_a_batch_of_numbers_gives_a_psf_for_each_image(generate):
    numbers = torch.tensor([1.1, 2.0, 0.7], dtype=torch.float64, requires_grad=True)
    batch = generate(numbers)
    assert_same(batch, stack_psfs([generate(each) for each in numbers]), atol=1e-4)
    assert_same(batch.flatten(1).sum(1), torch.ones_like(numbers))
    assert torch.equal(generate(numbers[:, None]), batch)
    assert torch.autograd.grad(batch[2].square().sum(), numbers)[0].nonzero().tolist() == [[2]]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: gaussian_psf(0), "sigma must be"),
        (lambda: gaussian_psf(1e9), "pixels wide"),
        (lambda: gaussian_psf((1, 1, 1, 1)), "sigma has 4 values"),
        (lambda: gaussian_psf((500, 500, 500)), "pixels wide"),
        (lambda: disk_psf(2, size=0), "size must be"),
        (lambda: motion_psf(3, float("nan")), "angle must be"),
        (lambda: disk_psf(torch.tensor([1.0, -1.0]), 5), "radius must be"),
        (lambda: gaussian_psf(torch.ones(4, 2)), r"sigma has shape \(4, 2\).*each image"),
        (lambda: motion_psf(torch.ones(2), torch.ones(3)), r"\[2, 3\] in length and angle"),
        (lambda: stack_psfs([]), "psfs is empty"),
        (lambda: stack_psfs([torch.ones(3, 3), torch.ones(3, 3, 3)]), "cannot be batched"),
    ],
)
def test_a_bad_number_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_psf_may_be_as_wide_as_in_the_first_release():
    assert gaussian_psf((1.0, 1000.0)).shape == (9, 8001)
