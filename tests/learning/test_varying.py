import pytest
import torch
from deepinv.physics import SpaceVaryingBlur

from pnpd_torch import PNPD, PSFField, blur, gaussian_psf, pretrained
from pnpd_torch.learning import DeepinvSolver
from pnpd_torch.learning.varying import fitted_field
from pnpd_torch.operators.nodes import tents


def sharp():
    coarse = torch.rand(1, 1, 5, 6, generator=torch.Generator().manual_seed(0))
    return torch.nn.functional.interpolate(coarse, scale_factor=8)


def bilinear(psfs, padding):
    down, across = (
        torch.tensor(tents(torch.linspace(0, size - 1, count).tolist(), range(size))).float()
        for count, size in zip(psfs.shape, (40, 48), strict=False)
    )
    multipliers = torch.einsum("ay,bx->abyx", down, across).flatten(0, 1)
    return SpaceVaryingBlur(psfs.flatten(0, 1)[None, None], multipliers[None, None], padding)


def curved(padding):
    """Too wavy for any even grid, and half as bright."""
    share = (1 + (torch.arange(48.0) / 7).sin().expand(40, -1)) / 2
    psfs = torch.stack([gaussian_psf(sigma, 7) for sigma in ((1.4, 0.5), (0.5, 1.4))]) / 2
    return SpaceVaryingBlur(psfs[None, None], torch.stack([share, 1 - share])[None, None], padding)


def test_bilinear_multipliers_are_a_field():
    torch.manual_seed(0)
    psfs = torch.rand(3, 4, 5, 4) / 10
    physics, solver = bilinear(psfs, "circular"), PNPD(4, lam=1e-3)
    observed = physics(sharp())
    torch.testing.assert_close(observed, blur(sharp(), PSFField(psfs)))
    assert fitted_field(physics).is_exact
    expected = solver(observed, PSFField(psfs))
    torch.testing.assert_close(
        DeepinvSolver(solver)(observed, physics), expected, atol=1e-4, rtol=0
    )


@pytest.mark.parametrize("padding", ["circular", "valid"])
@pytest.mark.parametrize("is_shipped", [False, True])
def test_any_multipliers_are_undone(padding, is_shipped):
    physics = curved(padding)
    assert not fitted_field(physics).is_exact
    solver = pretrained("tv") if is_shipped else PNPD(40, lam=1e-3, nu=0.003)
    with torch.no_grad():
        restored = DeepinvSolver(solver)(physics(sharp()), physics)
    before, after = (each - sharp() for each in (2 * curved("circular")(sharp()), restored))
    assert after[..., 6:-6, 6:-6].norm() < 0.5 * before[..., 6:-6, 6:-6].norm()
