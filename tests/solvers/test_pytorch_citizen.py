"""A solver behaves as any other `nn.Module` does."""

import copy
import io
import pickle

import pytest
import torch
from torch import nn
from torch.func import functional_call, grad, vmap

from pnpd_torch import NPD, NPDIT, PNPD, Denoiser, IncreasingSchedule
from tests.solvers.problems import (
    all_names,
    assert_same,
    each_backend,
    each_boundary,
    each_method,
    gradients,
    problem,
    trained,
    uniform,
)

OBSERVED, PSF = problem((2, 1, 7, 9), dtype=torch.float32)


def test_it_changes_dtype_like_a_module():
    solver = trained(PNPD(3, learnable=True))
    expected = solver(*problem())
    assert all(p.dtype == torch.float64 for p in solver.double().parameters())
    assert torch.equal(solver(*problem()), expected)
    assert solver(OBSERVED, PSF).dtype == torch.float32
    assert torch.equal(solver.to(torch.float32)(*problem()), expected)
    assert_same(solver.half()(*problem()), expected, atol=1e-3)


@each_method
def test_a_state_dict_carries_the_whole_schedule(method):
    solver = trained(method(3, 0.03, learnable=all_names(method)))
    file = io.BytesIO()
    torch.save(solver.state_dict(), file)
    file.seek(0)
    other = method(3, 0.001, learnable=all_names(method))
    other.load_state_dict(torch.load(file, weights_only=True))
    assert torch.equal(other(OBSERVED, PSF), solver(OBSERVED, PSF))
    with pytest.raises(RuntimeError, match="size mismatch"):
        method(4, learnable=all_names(method)).load_state_dict(solver.state_dict())


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_is_equal_and_independent(clone):
    solver = trained(NPDIT(3, lambda n: 0.01 / (n + 1), IncreasingSchedule(0.1), learnable=True))
    expected = solver(OBSERVED, PSF)
    twin = clone(solver)
    trained(solver)
    assert torch.equal(twin(OBSERVED, PSF), expected)


@pytest.mark.parametrize(
    ("method", "backend", "boundary"),
    [(PNPD, "torch", "periodic"), (NPDIT, "fused", "open")],
)
def test_it_compiles_to_one_graph_with_the_same_gradients(method, backend, boundary):
    torch.compiler.reset()
    solver = method(2, 0.02, inner_iterations=1, learnable=True, backend=backend, boundary=boundary)
    compiled = torch.compile(solver, fullgraph=True, backend="aot_eager")
    assert_same(gradients(compiled, OBSERVED, PSF), gradients(solver, OBSERVED, PSF), atol=1e-5)


def test_a_compiled_solver_takes_other_sizes_and_values():
    torch.compiler.reset()
    solver = PNPD(2)
    compiled = torch.compile(solver, fullgraph=True, backend="eager")
    for shape, lam in (((2, 1, 7, 9), 0.01), ((3, 1, 12, 10), 0.02)):
        observed, psf = problem(shape)
        options = {"lam": lam, "nu": uniform(len(observed))}
        assert_same(compiled(observed, psf, **options), solver(observed, psf, **options))


@pytest.mark.filterwarnings("ignore:Torchinductor does not support code generation for complex")
def test_it_compiles_with_the_default_compiler():
    torch.compiler.reset()
    solver = PNPD(1, 0.02)
    # Probing the processor and precompiling headers would take most of a minute.
    quick = {"cpp.vec_isa_ok": False, "cpp_cache_precompile_headers": False}
    result = torch.compile(solver, fullgraph=True, options=quick)(OBSERVED, PSF)
    assert_same(result, solver(OBSERVED, PSF), atol=1e-5)


@pytest.mark.parametrize(
    "solver",
    [
        trained(PNPD(2, learnable=True, boundary="open")),
        NPDIT(2, inner_iterations=1, backend="torch"),
        NPD(2),
    ],
    ids=["learnable and open", "torch", "fused"],
)
def test_an_exported_program_takes_other_pictures_psfs_and_batches(solver):
    shapes = ({0: torch.export.Dim("batch")}, None)
    file = io.BytesIO()
    torch.export.save(torch.export.export(solver, (OBSERVED, PSF), dynamic_shapes=shapes), file)
    file.seek(0)
    observed, psf = uniform(3, 1, 7, 9).float(), 2 * PSF.flip(0)
    assert_same(torch.export.load(file).module()(observed, psf), solver(observed, psf), atol=1e-5)


@each_method
@each_backend
@each_boundary
def test_vmap_equals_a_loop(method, backend, boundary):
    solver = method(3, backend=backend, boundary=boundary)
    (images, psfs), lams = problem((3, 2, 1, 7, 9), (3, 1, 1, 3, 4)), uniform(3) / 20
    mapped = images, psfs[:, 0, 0], lams

    def restore(image, psf, lam):
        return solver(image, psf, lam=lam)

    for dims in ((0, 0, 0), (0, None, None), (None, 0, None), (None, None, 0)):
        inputs = [t[0] if dim is None else t for t, dim in zip(mapped, dims, strict=True)]
        picks = [[0 if dim is None else i for dim in dims] for i in range(3)]
        looped = [restore(*(t[i] for t, i in zip(mapped, pick, strict=True))) for pick in picks]
        assert_same(vmap(restore, dims)(*inputs), torch.stack(looped))


@each_method
@each_backend
@each_boundary
def test_func_grad_gives_each_samples_gradient(method, backend, boundary):
    solver = method(3, 0.02, learnable=True, backend=backend, boundary=boundary).double()
    (observed, psf), parameters = problem((2, 1, 7, 9)), dict(solver.named_parameters())

    def loss(values, image):
        return functional_call(solver, values, (image, psf)).square().sum()

    each = vmap(grad(loss), (None, 0))(parameters, observed)
    for index, image in enumerate(observed):
        expected = torch.autograd.grad(loss(parameters, image), list(parameters.values()))
        assert_same([values[index] for values in each.values()], expected)
        assert_same(list(grad(loss)(parameters, image).values()), expected)


@each_method
def test_func_grad_passes_a_solver_whose_inputs_it_does_not_track(method):
    solver, (observed, psf) = method(3), problem()
    gradient = grad(lambda weight: (weight * solver(observed, psf)).sum())(observed.clone())
    assert_same(gradient, solver(observed, psf))


@each_method
@each_backend
@each_boundary
def test_autocast_leaves_the_solver_in_float32(method, backend, boundary):
    solver = method(3, learnable=True, backend=backend, boundary=boundary)
    expected = gradients(solver, OBSERVED, PSF)
    with torch.autocast("cpu", torch.bfloat16):
        assert_same(gradients(solver, OBSERVED, PSF), expected, atol=0)


def test_it_trains_between_layers_under_autocast():
    before, inside = nn.Conv2d(1, 1, 1), nn.Conv2d(1, 1, 1)
    layers = nn.ModuleList([before, PNPD(2, learnable=True), PNPD(2, regularizer=Denoiser(inside))])
    with torch.autocast("cpu", torch.bfloat16):
        result = layers[2](layers[1](before(OBSERVED), PSF), PSF)
    assert result.dtype == torch.bfloat16
    result.float().square().mean().backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in layers.parameters())


@each_method
@each_backend
def test_it_trains_after_a_run_under_inference_mode(method, backend):
    solver = method(3, learnable=True, backend=backend, boundary="open")
    observed, psf = problem((11, 5))
    with torch.inference_mode():
        result = solver(observed, psf)
    after = gradients(solver, observed, psf)
    assert_same(after[0], result)
    assert all(gradient.any() for gradient in after[1:])


@each_method
@each_backend
def test_two_backward_steps_in_a_row_add_up(method, backend):
    solver = method(3, learnable=True, backend=backend)
    loss = solver(OBSERVED, PSF).square().sum()
    loss.backward(retain_graph=True)
    once = [parameter.grad.clone() for parameter in solver.parameters()]
    loss.backward()
    solver(OBSERVED, PSF).square().sum().backward()
    assert_same([parameter.grad / 3 for parameter in solver.parameters()], once, atol=1e-6)


@each_backend
def test_the_result_may_be_changed_in_place(backend):
    solver = PNPD(3, learnable=True, backend=backend)
    expected = torch.autograd.grad(solver(OBSERVED, PSF).relu().sum(), list(solver.parameters()))
    solver(OBSERVED, PSF).relu_().sum().backward()
    assert_same([parameter.grad for parameter in solver.parameters()], expected)
