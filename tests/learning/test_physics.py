"""Every linear physics that deepinv builds offline, and without further packages."""

import cmath

import deepinv
import pytest
import torch
from deepinv import physics as p

from pnpd_torch import PNPD, Poisson, gaussian_psf
from pnpd_torch.learning import DeepinvSolver
from pnpd_torch.operators import system
from tests.solvers.problems import blocks, error, uniform

N = 16
GREY, PAIR, RGB = (1, N, N), (2, N, N), (3, N, N)
PSF = gaussian_psf(0.8, 5)[None, None]


def mask(*shape):
    """Half of a spectrum, with its middle."""
    kept = uniform(*shape, N, N) < 0.5
    kept[..., N // 2 - 1 : N // 2 + 2, N // 2 - 1 : N // 2 + 2] = True
    return kept.float()


def holes():
    return p.Inpainting(GREY, mask=0.6)


def circular():
    return p.Blur(PSF, padding="circular")


def scaled(kind, physics):
    coarse = kind(physics, GREY, factors=(2,))
    coarse.set_scale(1)
    return coarse


def shifted():
    transform = deepinv.transform.Shift()
    drawn = transform.get_params(torch.zeros(1, *GREY))
    return p.VirtualLinearPhysics(physics=holes(), transform=transform, g_params=drawn)


def born():
    places = p.scattering.circular_sensors(12, radius=1)
    return p.Scattering(N, *places[::-1], dtype=torch.cfloat).born_operator


def ultrasound():
    elements = torch.stack([torch.linspace(-2e-3, 2e-3, 16), torch.zeros(16)], dim=1)
    return p.UltrasoundPlaneWave(
        (N, N), torch.tensor([-0.2, 0, 0.2]), elements, 128, 2e7, pixel_size=(2e-4, 2e-4)
    )


SIDES = torch.linspace(0, 1, N).expand(1, 1, N, N)
COILS = torch.stack([SIDES + 0j, 1j * (1 - SIDES)], dim=1)[:, :, 0]
# The shape of x, and the physics.
CASES = {
    "LinearPhysics": ((1, N), lambda: p.LinearPhysics(lambda x: 2 * x, lambda y: 2 * y)),
    "DecomposablePhysics": (GREY, lambda: p.DecomposablePhysics(mask=mask(1, 1))),
    "Blur": (GREY, lambda: p.Blur(PSF, padding="constant")),
    "Blur of a volume": ((1, 6, N, N), lambda: p.Blur(gaussian_psf((0.8,) * 3, 3)[None, None])),
    "BlurFFT": (GREY, lambda: p.BlurFFT(GREY, PSF)),
    "SpaceVaryingBlur": (
        GREY,
        lambda: p.SpaceVaryingBlur(
            torch.stack([PSF, gaussian_psf(0.5, 5)[None, None]], dim=2),
            torch.stack([SIDES, 1 - SIDES], dim=2),
            padding="circular",
        ),
    ),
    "TiledSpaceVaryingBlur": (
        GREY,
        lambda: p.TiledSpaceVaryingBlur(PSF[:, :, None].repeat(1, 1, 9, 1, 1), 8, 4),
    ),
    "Downsampling": (GREY, lambda: p.Downsampling(GREY, "bilinear")),
    "DownsamplingMatlab": (GREY, p.DownsamplingMatlab),
    "Upsampling": (GREY, lambda: p.Upsampling((1, 2 * N, 2 * N), "bilinear")),
    "Denoising": (GREY, lambda: p.Denoising(p.GaussianNoise(0.02))),
    "Inpainting": (GREY, holes),
    "Demosaicing": (RGB, lambda: p.Demosaicing(RGB)),
    "Decolorize": (RGB, p.Decolorize),
    "MRI": (PAIR, lambda: p.MRI(mask())),
    "MultiCoilMRI": (PAIR, lambda: p.MultiCoilMRI(mask(), coil_maps=COILS)),
    "DynamicMRI": ((2, 3, N, N), lambda: p.DynamicMRI(mask(1, 2, 3))),
    "SequentialMRI": (PAIR, lambda: p.SequentialMRI(mask(2, 2, 2))),
    "Tomography": (GREY, lambda: p.Tomography(12, N, normalize=False)),
    "CompressedSensing": (GREY, lambda: p.CompressedSensing(150, GREY)),
    "complex CompressedSensing": (GREY, lambda: p.CompressedSensing(150, GREY, dtype=torch.cfloat)),
    "SinglePixelCamera": (GREY, lambda: p.SinglePixelCamera(60, GREY)),
    "StructuredRandom": (GREY, lambda: p.StructuredRandom(GREY, (1, 12, 12))),
    "CompressiveSpectralImaging": (RGB, lambda: p.CompressiveSpectralImaging(RGB)),
    "HyperSpectralUnmixing": (RGB, lambda: p.HyperSpectralUnmixing(E=3, C=6)),
    "PtychographyLinearOperator": (GREY, lambda: p.PtychographyLinearOperator(GREY)),
    "BornOperator": (GREY, born),
    "UltrasoundPlaneWave": (GREY, ultrasound),
    "Pansharpen": (RGB, lambda: p.Pansharpen(RGB, factor=2)),
    "StackedLinearPhysics": (GREY, lambda: p.stack(holes(), p.CompressedSensing(40, GREY))),
    "ComposedLinearPhysics": (GREY, lambda: holes() * circular()),
    "VirtualLinearPhysics": (GREY, shifted),
    "PhysicsCropper": ((1, N + 2, N + 2), lambda: p.PhysicsCropper(holes(), (2, 2))),
    "LinearPhysicsMultiScaler": ((1, 8, 8), lambda: scaled(p.LinearPhysicsMultiScaler, holes())),
    "BlurMultiScaler": ((1, 8, 8), lambda: scaled(p.BlurMultiScaler, circular())),
    "BlurFFTMultiScaler": ((1, 8, 8), lambda: scaled(p.BlurFFTMultiScaler, p.BlurFFT(GREY, PSF))),
    "InpaintingMultiScaler": ((1, 8, 8), lambda: scaled(p.InpaintingMultiScaler, holes())),
}
COMPLEX = ("complex CompressedSensing", "PtychographyLinearOperator", "BornOperator")


@pytest.mark.parametrize("name", CASES)
def test_the_result_is_better_than_the_adjoint(name):
    torch.manual_seed(0)
    shape, build = CASES[name]
    x = blocks(2, *shape).roll((1, 1), (-2, -1)).float()
    x, physics = (x * (1 + 0.5j) if name in COMPLEX else x), build()
    y = physics(x)
    restored = DeepinvSolver(PNPD(8, 0.01))(y, physics)
    assert (restored.shape, restored.dtype) == (x.shape, x.dtype)
    assert error(restored, x) < error(physics.A_adjoint(y), x)


def test_measurements_in_the_pictures_shape_are_not_its_start():
    x, physics = blocks(1, *PAIR).float(), p.MRI(mask())
    y, model = physics(x), DeepinvSolver(PNPD(3, 0.005))
    torch.testing.assert_close(model(y, physics), model(y, physics, start=physics.A_adjoint(y)))


def test_gradients_reach_stacked_measurements_and_the_schedule():
    physics = p.stack(holes(), p.CompressedSensing(40, GREY))
    x, model = blocks(1, *GREY).float().requires_grad_(), DeepinvSolver(PNPD(2, learnable=True))
    model(physics(x), physics).square().sum().backward()
    assert all(each.grad.isfinite().all() and each.grad.any() for each in (x, *model.parameters()))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_an_adjoint_that_is_not_the_transpose_is_replaced(mode):
    exact, x = circular(), blocks(1, *GREY).float()
    rough = p.LinearPhysics(exact.A, lambda y: y.roll(1, -1))
    model = DeepinvSolver(PNPD(2, learnable=True))
    expected = model(exact(x), p.LinearPhysics(exact.A, exact.A_adjoint))
    with mode():
        assert error(model(exact(x), rough), expected) < 1e-4


FILTERED = {
    **{name: CASES[name] for name in ("MRI", "DynamicMRI", "Inpainting", "SinglePixelCamera")},
    "Decolorize": CASES["Decolorize"],
    "circular Downsampling": (GREY, lambda: p.Downsampling(GREY, "bicubic")),
    "plain Downsampling": (GREY, lambda: p.Downsampling(GREY, None)),
    "reflected Downsampling": (GREY, lambda: p.Downsampling(GREY, "bilinear", padding="reflect")),
    "DownsamplingMatlab": CASES["DownsamplingMatlab"],
    "Tomography": (GREY, lambda: p.Tomography(12, N, normalize=True)),
}


@pytest.mark.parametrize("name", FILTERED)
def test_a_known_inverse_does_the_work_of_conjugate_gradients(name, monkeypatch):
    torch.manual_seed(0)
    shape, build = FILTERED[name]
    x, physics = blocks(1, *shape).roll((1, 1), (-2, -1)).float(), build()
    y, model = physics(x), DeepinvSolver(PNPD(12, 0.0, 0.02))
    monkeypatch.delattr(system, "conjugate_gradients")
    assert error(physics.A(model(y, physics, start=torch.zeros_like(x))), y) < 0.01


@pytest.mark.parametrize("name", ["MRI", "MultiCoilMRI", "complex CompressedSensing"])
def test_a_global_phase_leaves_the_magnitude_as_it_is(name):
    torch.manual_seed(0)
    physics, model = CASES[name][1](), DeepinvSolver(PNPD(5, 0.05))

    def magnitude(picture):
        x = picture if name in COMPLEX else torch.cat([picture.real, picture.imag], dim=1)
        return model(physics(x), physics).norm(dim=1)

    picture = blocks(1, *GREY).to(torch.cfloat)
    assert error(magnitude(cmath.exp(0.7j) * picture), magnitude(picture)) < 1e-4


def test_the_noise_is_described_in_the_shape_of_y():
    x, physics = 100 * blocks(1, *GREY).float(), p.Tomography(12, N, normalize=False)
    y, dead = physics(x), uniform(1, 1, 1, 12) < 0.2
    spoiled, model = y.masked_fill(dead, 0), DeepinvSolver(PNPD(20, 1e-4, 20.0))
    worst = error(model(spoiled, physics), x)
    photons = Poisson(background=torch.zeros(12))
    for options in ({"weights": 1.0 * ~dead}, {"missing": dead, "likelihood": photons}):
        assert error(model(spoiled, physics, **options), x) < worst / 2
    with pytest.raises(ValueError, match=r"missing must broadcast to y's shape, \(1, 1, 23, 12\)"):
        model(y, physics, missing=dead.mT)
