"""Every public path on the meta device, which like a GPU refuses to mix with the CPU."""

import pytest
import torch
from deepinv import physics
from torch import nn

import pnpd_torch as p
from pnpd_torch.learning import BlurAndNoise, DeblurModule, DeepinvSolver
from pnpd_torch.restore.devices import on_device
from tests.promises import cases


def meta(*shape, **options):
    return torch.empty(shape, device="meta", **options)


OBSERVED, PSF, MISSING = meta(2, 2, 8, 10), meta(3, 3), meta(8, 10, dtype=torch.bool)
# The search for a step branches on values.
SOLVERS = {name: build for name, build in cases.SOLVERS.items() if "search" not in name}
SOLVERS |= {
    "hessian": lambda: p.NPD(1, regularizer=p.Hessian()),
    "implicit": lambda: p.PNPD(2, implicit=True, learnable=True),
}
del SOLVERS["pnpd_fused_open"]


def assert_runs(layer, observed, *arguments, **options):
    observed = observed.clone().requires_grad_()
    result = layer(observed, *arguments, **options)
    assert (result.device.type, result.shape) == ("meta", observed.shape)
    assert torch.autograd.grad(result.sum(), observed)[0].is_meta


@pytest.mark.parametrize("name", SOLVERS)
def test_a_solver_prints_and_runs(name):
    solver = SOLVERS[name]().to("meta", torch.float32)
    assert "iterations=" in repr(solver)
    assert solver.state_dict()
    with torch.no_grad():
        assert solver(OBSERVED, PSF).is_meta


@pytest.mark.parametrize(
    "options",
    [
        {"lam": meta(2), "nu": torch.ones(2), "start": OBSERVED},
        {"missing": MISSING, "clipping": (0.0, meta(2))},
        {"clipping": torch.ones(2)},
        {"weights": torch.ones(8, 10)},
        {"likelihood": p.Poisson(read_noise=1, background=meta(8, 10))},
    ],
    ids=lambda options: "-".join(options),
)
def test_the_options_of_a_call_run_wherever_they_lie(options):
    solver = p.PNPD(2, inner_iterations=1, boundary="open", learnable=True).to("meta")
    assert_runs(solver, OBSERVED, torch.ones(3, 3), **options)


def test_volumes_operators_and_bound_psfs_run():
    solver = p.PNPD(1, inner_iterations=1)
    assert_runs(solver, meta(1, 1, 4, 8, 8), meta(3, 3, 3))
    assert_runs(solver, OBSERVED, [meta(3, 3), meta(5, 3)])
    assert_runs(solver, OBSERVED, p.LinearOperator(torch.neg, torch.neg, cg_iterations=2))
    assert_runs(p.BoundSolver(solver, nn.Parameter(torch.ones(3, 3))).to("meta"), OBSERVED)
    assert_runs(p.blur, OBSERVED, torch.ones(3, 3))


def test_a_run_is_watched_and_resumed():
    state = p.PNPD(2).run(OBSERVED, PSF, state=p.PNPD(1).run(OBSERVED, PSF))
    assert all(each.is_meta for each in (state.image, state.objective, state.relative_change))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: p.NPDIT(1, backtracking=True)(OBSERVED, PSF), "backtracking.*meta device"),
        (lambda: p.PNPD(1).run(OBSERVED, PSF, tolerance=0.1), "tolerance.*meta device"),
        (lambda: p.PNPD(1, learnable=True).to("meta").freeze(), "meta device.*load its weights"),
        (lambda: p.PNPD(1, backend="fused")(OBSERVED, PSF), "needs the CPU"),
        (lambda: p.gaussian_psf(meta()), "sigma.*give a size"),
        (lambda: p.deblur(OBSERVED, torch.ones(3, 3)), "holds plain values"),
    ],
)
def test_what_needs_values_says_so(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_solver_that_was_built_there_takes_its_weights():
    def build(lam):
        return p.PNPD(2, lam, regularizer=p.FilterBank(3, 3), learnable=True)

    with torch.device("meta"):
        empty = build(0.1)
    saved, observed, psf = build(0.02), torch.rand(8, 8), p.gaussian_psf(0.5)
    empty.load_state_dict(saved.state_dict(), assign=True)
    assert torch.equal(empty(observed, psf), saved(observed, psf))


@pytest.mark.parametrize(
    "generate", [p.gaussian_psf, p.disk_psf, p.motion_psf, p.airy_psf, p.moffat_psf]
)
def test_a_psf_is_made_where_its_numbers_lie(generate):
    batch = generate(meta(2), size=5)
    assert (batch.device.type, batch.shape) == ("meta", (2, 1, 5, 5))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("tv", {"missing": MISSING, "noise": 0.1}),
        ("learned", {}),
        ("deep", {"missing": MISSING, "clipping": 1.0}),
        ("photons", {"missing": MISSING, "gain": 1, "offset": 0, "read_noise": 1, "clipping": 9}),
    ],
)
def test_a_shipped_model_prints_and_runs(name, options):
    layer, observed = p.pretrained(name).to("meta"), meta(1, 3, 8, 10)
    assert "boundary=" in repr(layer)
    with torch.no_grad():
        result = layer(observed, PSF, **options)
    assert (result.device.type, result.shape) == ("meta", observed.shape)


def test_deblur_takes_a_copy_of_a_solver_to_its_picture():
    model = p.PNPD(1, regularizer=p.FilterBank(3, 3), learnable=True)
    assert all(each.is_meta for each in on_device(model, OBSERVED.device).parameters())
    assert all(each.is_cpu for each in model.parameters())


def test_the_adapters_run():
    solver = p.PNPD(1, inner_iterations=1, learnable=True).to("meta")
    assert_runs(DeblurModule(solver), OBSERVED, PSF)
    assert_runs(BlurAndNoise(psf_size=5), OBSERVED)
    blurring = physics.Blur(meta(1, 1, 3, 3), padding="valid", device="meta")
    assert DeepinvSolver(solver)(OBSERVED, blurring).shape == (2, 2, 10, 12)
    assert_runs(DeepinvSolver(p.NPD(1)), OBSERVED, physics.LinearPhysics(torch.neg, torch.neg))
