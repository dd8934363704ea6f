"""The fused back end against the torch one, through the solvers."""

from concurrent.futures import ThreadPoolExecutor

import numba
import pytest
import torch
from torch.profiler import profile
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import DataLoader

from pnpd_torch import NPD, NPDIT, PNPD, TV, Bounds
from pnpd_torch.kernels import compilation
from tests.solvers.problems import all_names, assert_same, gradients, problem, trained, uniform

# Each has enough pixels for two threads to share it.
CASES = {
    "grey": (PNPD, (131, 127), (5, 4), {}),
    "one inner iteration": (NPD, (131, 127), (5, 4), {"inner_iterations": 1}),
    "bands thinner than their overlap": (PNPD, (6, 2800), (3, 3), {"inner_iterations": 7}),
    "a band that ends inside an image": (PNPD, (3, 1, 75, 74), (3, 1, 3, 4), {}),
    "coupled": (PNPD, (3, 75, 74), (1, 3, 3, 4), {"regularizer": TV(coupled=True)}),
    "anisotropic": (PNPD, (131, 127), (5, 4), {"regularizer": TV(isotropic=False)}),
    "coupled anisotropic": (
        NPDIT,
        (2, 2, 65, 64),
        (3, 3),
        {"regularizer": TV(coupled=True, isotropic=False, spacing=(0.5, 2))},
    ),
    "volume": (PNPD, (2, 13, 26, 25), (3, 4, 3), {"regularizer": TV(spacing=(3, 1, 0.5))}),
    "coupled volume": (NPDIT, (2, 13, 26, 25), (3, 4, 3), {"regularizer": TV(coupled=True)}),
    "NPDIT": (NPDIT, (131, 127), (5, 4), {}),
    "even width": (PNPD, (2, 1, 93, 90), (2, 1, 5, 4), {}),
    "volume of even width": (NPDIT, (2, 13, 26, 26), (1, 2, 3, 4, 3), {}),
    "open": (PNPD, (2, 1, 85, 80), (5, 4), {"boundary": "open"}),
    "missing pixels": (PNPD, (131, 127), (5, 4), {}),
    "positive": (PNPD, (131, 127), (5, 4), {"regularizer": Bounds(0.4, beside=TV())}),
    "bounded and coupled": (
        NPDIT,
        (2, 93, 90),
        (3, 3),
        {"regularizer": Bounds(0.3, 0.7, beside=TV(coupled=True, isotropic=False))},
    ),
    "bounded volume": (
        NPD,
        (2, 13, 26, 25),
        (3, 4, 3),
        {"regularizer": Bounds(None, 0.5, beside=TV(coupled=True, spacing=(3, 1, 0.5)))},
    ),
    "one row": (PNPD, (1, 16500), (1, 5), {}),
    "one column": (PNPD, (16500, 1), (5, 1), {}),
}


@pytest.mark.parametrize("case", CASES)
def test_results_and_gradients_agree_on_one_thread_and_on_two(case, set_threads):
    method, shape, psf_shape, options = CASES[case]
    observed, psf = problem(shape, psf_shape)
    call = {"missing": uniform(*shape) < 0.2} if case == "missing pixels" else {}
    plain, fused = (
        trained(method(3, 0.02, learnable=all_names(method), backend=backend, **options).double())
        for backend in ("torch", "fused")
    )
    set_threads(1)
    expected = gradients(plain, observed, psf, **call)
    for threads in (1, 2):
        set_threads(threads)
        assert_same(gradients(fused, observed, psf, **call), expected)
        assert_same(fused.freeze()(observed, psf, **call), expected[0])
        assert_same(fused.freeze()(observed.float(), psf, **call), expected[0].float(), atol=2e-5)
        assert torch.get_num_threads() == threads


@pytest.mark.parametrize("threads", [1, 2])
def test_the_kernels_follow_torchs_thread_count(threads, set_threads, monkeypatch):
    counts, launch = set(), compilation.launch

    def counting(address, workers, *arguments):
        counts.add(workers)
        launch(address, workers, *arguments)

    monkeypatch.setattr(compilation, "launch", counting)
    set_threads(threads)
    PNPD(2)(*problem((132, 128)))
    assert counts == {min(threads, numba.config.NUMBA_NUM_THREADS)}


def test_reused_memory_reaches_neither_an_earlier_result_nor_a_watcher():
    solver, (observed, psf) = PNPD(5, 0.02), problem((12, 14))
    first = solver(observed, psf)
    kept = first.clone()
    solver(1 - observed, psf)
    assert torch.equal(first, kept)
    states = []
    solver.run(observed, psf, callback=states.append)
    assert_same(
        [state.image for state in states[1:]], [PNPD(n, 0.02)(observed, psf) for n in range(1, 6)]
    )


class Recorder(TorchDispatchMode):
    """Notes the arguments of the last call of each of the package's operators."""

    def __init__(self):
        super().__init__()
        self.calls = {}

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if operator.namespace == "pnpd_torch":
            self.calls[operator] = args
        return operator(*args, **(kwargs or {}))


def test_auto_takes_the_fused_back_end_for_tv():
    for backend, fused in (("auto", True), ("torch", False)):
        with Recorder() as recorder:
            gradients(PNPD(2, backend=backend), *problem())
        assert bool(recorder.calls) == fused


def test_auto_fuses_bounds_only_where_that_loses_no_derivative(monkeypatch):
    solver, (observed, psf) = PNPD(2, regularizer=Bounds(0.7, beside=TV())), problem()
    with monkeypatch.context() as patch:
        patch.delattr(Bounds, "prox_conjugate")
        assert solver(observed, psf).min() == 0.7
    point = observed.requires_grad_()
    assert torch.autograd.gradgradcheck(lambda image: solver(image, psf), point, fast_mode=True)


def test_fused_bounds_compile_and_map():
    torch.compiler.reset()
    solver = PNPD(2, regularizer=Bounds(0.7, beside=TV()), backend="fused")
    observed, psf = problem((2, 1, 5, 6))
    expected = gradients(solver, observed, psf)
    assert expected[0].min() == 0.7
    compiled = torch.compile(solver, fullgraph=True, backend="aot_eager")
    assert_same(gradients(compiled, observed, psf), expected)
    assert_same(torch.vmap(solver, (0, None))(observed, psf), expected[0])


@pytest.mark.parametrize("method", [PNPD, NPDIT])
def test_every_operator_passes_opcheck(method):
    with Recorder() as recorder:
        gradients(method(2, 0.02, learnable=True), *problem((2, 2, 5, 6)))
    registered = {name for name in dir(torch.ops.pnpd_torch) if name != "name" and name[0] != "_"}
    assert {operator.name().split("::")[1] for operator in recorder.calls} == registered
    for operator, arguments in recorder.calls.items():
        tracked = "backward" not in operator.name()
        arguments = [
            value.detach().requires_grad_(tracked) if torch.is_tensor(value) else value
            for value in arguments
        ]
        assert set(torch.library.opcheck(operator, arguments).values()) == {"SUCCESS"}


@pytest.mark.parametrize("backend", ["torch", "fused"])
@pytest.mark.parametrize("method", [NPD, PNPD])
@pytest.mark.parametrize("width", [11, 12])
def test_an_iteration_costs_one_real_fft_pair(method, backend, width):
    def transforms(iterations):
        solver, data = method(iterations, backend=backend), problem((9, width))
        with profile() as profiler:
            solver(*data)
        names = [event.name for event in profiler.events()]
        return torch.tensor([names.count(f"aten::_fft_{kind}") for kind in ("r2c", "c2r", "c2c")])

    # The fused inverse of an even width is a complex transform of half that width.
    packed = backend == "fused" and width % 2 == 0
    assert (transforms(7) - transforms(2)).tolist() == ([5, 0, 5] if packed else [5, 5, 0])


def test_one_solver_serves_several_threads_at_once(set_threads):
    set_threads(2)
    solver, (observed, psf) = PNPD(4, 0.02, backend="fused"), problem((8, 131, 127))
    expected = [gradients(solver, image, psf) for image in observed]
    with ThreadPoolExecutor(4) as pool:
        assert_same(list(pool.map(lambda image: gradients(solver, image, psf), observed)), expected)
        results = list(pool.map(lambda image: solver(image, psf), observed))
    assert_same(results, [result for result, *_ in expected])


@pytest.mark.skipif("fork" not in torch.multiprocessing.get_all_start_methods(), reason="no fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_it_runs_in_a_forked_data_loader_after_running_on_threads(set_threads):
    set_threads(2)
    solver, (observed, psf) = PNPD(3, backend="fused"), problem((2, 1, 131, 127))
    expected = solver(observed, psf)
    loader = DataLoader(
        list(observed),
        collate_fn=lambda images: solver(images[0], psf),
        num_workers=1,
        multiprocessing_context="fork",
        timeout=120,
    )
    assert_same(torch.stack(list(loader)), expected)
    assert_same(solver(observed, psf), expected)
