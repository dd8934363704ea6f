import pytest
import torch

from pnpd_torch import (
    FISTA,
    NPD,
    NPDIT,
    PNPD,
    TV,
    Backtracking,
    Bounds,
    BoundSolver,
    Poisson,
    PSFField,
    blur,
    gaussian_psf,
    motion_psf,
    pretrained,
)


def turning(nodes=3, size=7):
    angles = torch.linspace(0, 160, nodes * nodes)
    return motion_psf(size - 1.0, angles, size).reshape(nodes, nodes, size, size)


def scene(side=40):
    coarse = torch.rand(1, 1, side // 8, side // 8, generator=torch.Generator().manual_seed(0))
    return torch.nn.functional.interpolate(coarse, scale_factor=8)[0, 0]


def error(image, truth):
    return (image - truth).square().mean().sqrt()


def test_a_point_on_a_node_gets_that_psf():
    points, psfs = torch.zeros(41, 61), turning(5)
    points[10, 45] = 1
    blurred = blur(points, PSFField(psfs))
    torch.testing.assert_close(blurred[7:14, 42:49], psfs[1, 3])
    assert blurred.min() >= 0


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        (PNPD(6, lam=1e-3, nu=0.03), {}),
        (PNPD(6, lam=1e-3, boundary="open"), {"clipping": 0.7}),
        (PNPD(6, lam=1e-3, boundary="open", regularizer=Bounds(beside=TV())), {}),
        (PNPD(6, lam=1e-3, boundary="open"), {"likelihood": Poisson(read_noise=1.0)}),
        (PNPD(6, lam=1e-3), {"weights": scene() + 0.5}),
        (NPDIT(6, lam=1e-3, backtracking=Backtracking()), {}),
        (NPD(6, lam=1e-3), {}),
        (FISTA(6, lam=1e-3), {}),
    ],
)
def test_equal_psfs_give_the_result_of_that_psf(solver, options):
    psf = turning()[0, 1].double()
    observed = blur(scene().double(), psf)
    # A field that asks for a gradient is not reduced to its one PSF.
    field = PSFField(psf.repeat(3, 4, 1, 1).requires_grad_())
    torch.testing.assert_close(solver(observed, field, **options), solver(observed, psf, **options))


@pytest.mark.parametrize(("kind", "boundary"), [(PNPD, "open"), (NPDIT, "periodic")])
def test_the_field_restores_what_no_one_psf_can(kind, boundary):
    truth, psfs = scene(), turning()
    observed, solver = blur(truth, PSFField(psfs)), kind(100, lam=2e-4, nu=0.05, boundary=boundary)
    restored = solver(observed, PSFField(psfs))
    assert error(restored[4:-4, 4:-4], truth[4:-4, 4:-4]) < 0.3 * error(observed, truth)
    assert error(solver(observed, psfs.mean((0, 1))), truth) > 0.6 * error(observed, truth)
    solver.backend = "torch"
    torch.testing.assert_close(solver(observed, PSFField(psfs)), restored, atol=2e-4, rtol=0)


def test_npdit_reaches_the_limit_of_npd():
    field = PSFField(turning(2, 5))
    observed = blur(scene(16), field)
    plain, in_metric = NPD(400, lam=0.02), NPDIT(400, lam=0.02, nu=0.3, inner_iterations=5)
    assert error(plain(observed, field), in_metric(observed, field)) < 1e-3


@pytest.mark.parametrize("checkpoint", [False, True])
def test_gradients_reach_the_psfs(checkpoint):
    torch.manual_seed(0)
    solver = PNPD(3, lam=0.01, boundary="open", checkpoint=checkpoint)
    inputs = torch.rand(8, 9).double(), torch.rand(2, 2, 3, 3).double() / 4
    assert torch.autograd.gradcheck(
        lambda observed, psfs: solver(observed, PSFField(psfs)),
        [each.requires_grad_() for each in inputs],
        fast_mode=True,
    )


def test_a_volume_has_a_psf_for_each_depth():
    psfs = torch.stack([gaussian_psf((1.0, s, s), (5, 7, 7)) for s in (0.5, 1.5)])
    truth = torch.stack([scene(16).roll(4 * (n // 4), 0) for n in range(12)])
    field, solver = PSFField(psfs[:, None, None]), PNPD(30, lam=1e-4, nu=0.02)
    observed = blur(truth, field)
    found, by_one = (error(solver(observed, each), truth) for each in (field, psfs.mean(0)))
    assert found < 0.6 * by_one


def test_a_bound_field_moves_and_trains_with_its_layer():
    psfs, positions = torch.nn.Parameter(turning(2, 5)), [[2, 9], [0, 30]]
    layer = BoundSolver(PNPD(2, lam=1e-3), PSFField(psfs, positions=positions)).double()
    restored = layer(scene(16).double())
    expected = layer.solver(scene(16).double(), PSFField(psfs, positions=positions))
    torch.testing.assert_close(restored, expected)
    restored.square().sum().backward()
    assert psfs.dtype == torch.float64
    assert psfs.grad.flatten(2).any(dim=2).all()


@pytest.mark.parametrize("name", ["tv", "deep", "photons"])
def test_a_shipped_model_takes_a_field_for_each_channel(name):
    torch.manual_seed(0)
    psfs = torch.stack([turning(), turning().flip(0)])
    truth = 2000 * scene(64).expand(2, -1, -1) + 100
    observed, layer = torch.poisson(blur(truth, PSFField(psfs))), pretrained(name)
    with torch.no_grad():
        found, swapped = (layer(observed, PSFField(each)) for each in (3 * psfs, psfs.flip(0)))
    assert error(found, truth) < 0.9 * min(error(observed, truth), error(swapped, truth))


def test_a_shipped_model_hardly_changes_as_the_psfs_begin_to_differ():
    psf, layer = turning()[0, 1], pretrained("deep")
    torch.manual_seed(0)
    observed, psfs = blur(scene(64), psf) + 0.01 * torch.randn(64, 64), psf.repeat(4, 4, 1, 1)
    with torch.no_grad():
        expected = layer(observed, psf)
        assert torch.equal(layer(observed, PSFField(psfs)), expected)
        psfs[0, 0, 3, 3] += 1e-6
        assert error(layer(observed, PSFField(psfs)), expected) < 0.2 * error(expected, scene(64))


def test_a_shipped_model_passes_gradients_to_the_psfs():
    psfs = turning().requires_grad_()
    pretrained("tv")(scene(24), PSFField(psfs)).square().sum().backward()
    assert psfs.grad.flatten(2).any(dim=2).all()
