"""Programs that leave Python. Exports take long, so `make test-export` runs most of them."""

import io

import onnxruntime
import pytest
import torch
from torch import nn

from pnpd_torch import NPD, NPDIT, PNPD, FilterBank, Poisson, pretrained
from tests.solvers.problems import assert_same, each_boundary, each_method, problem, trained

FREE = torch.export.Dim.DYNAMIC
BATCH, SIZE = {0: FREE}, {0: FREE, 2: FREE, 3: FREE}
CAMERA = {"gain": 0.002, "offset": 0, "read_noise": 2}
SHIPPED = [
    ("tv", "periodic", 1),
    ("learned", "open", 3),
    ("deep", "open", 3),
    ("photons", "open", 1),
]

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


class Called(nn.Module):
    def __init__(self, layer, **options):
        super().__init__()
        self.layer, self.options = layer, options

    def forward(self, observed, psf):
        return self.layer(observed, psf, **self.options)


def inputs(*shape):
    return problem(shape, (3, 4), torch.float32)


def exported(layer, free, channels=1):
    example = inputs(2, channels, 20, 24)
    program, file = torch.export.export(layer, example, dynamic_shapes=(free, None)), io.BytesIO()
    assert "pnpd_torch" not in {getattr(n.target, "namespace", "") for n in program.graph.nodes}
    torch.export.save(program, file)
    return torch.export.load(io.BytesIO(file.getvalue())).module()


def in_onnxruntime(layer, free, channels=1):
    options = {"dynamic_shapes": (free, None), "dynamo": True, "verbose": False}
    program = torch.onnx.export(layer.eval(), inputs(2, channels, 20, 24), **options)
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())
    return lambda observed, psf: torch.from_numpy(
        session.run(None, {"observed": observed.numpy(), "psf": psf.numpy()})[0]
    )


def assert_takes_any_size(program, layer):
    for shape in ((1, 1, 20, 24), (3, 1, 37, 15), (2, 1, 8, 70)):
        observed, psf = inputs(*shape)
        assert_same(program(observed, psf.flip(0)), layer(observed, psf.flip(0)), atol=2e-5)


def test_a_saved_program_with_the_open_boundary_takes_any_size():
    solver = PNPD(1, 0.02, inner_iterations=1, boundary="open")
    assert_takes_any_size(exported(solver, SIZE), solver)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
@each_method
@each_boundary
def test_a_traced_program_holds_plain_operators(method, boundary):
    solver, file = trained(method(2, boundary=boundary, learnable=True)), io.BytesIO()
    traced = torch.jit.trace(solver, inputs(2, 1, 7, 9), check_trace=False)
    assert "pnpd_torch::" not in str(traced.inlined_graph)
    torch.jit.save(traced, file)
    observed, psf = (each.flip(-1) for each in inputs(3, 1, 21, 12))
    loaded = torch.jit.load(io.BytesIO(file.getvalue()))
    assert_same(loaded(observed, psf), solver(observed, psf), atol=1e-5)


def test_a_batch_is_read_at_once_as_picture_by_picture():
    """That is how a shipped model reads it in a program, and under `vmap`."""
    layer, (observed, psfs) = pretrained("deep").double(), problem((2, 3, 20, 24), (2, 1, 3, 4))
    missing = (observed > 0.8)[:, :1].expand_as(observed)
    together = layer.read(layer.measure(observed, psfs, missing, each=True), psfs, None, 1.5)
    for n in (slice(0, 1), slice(1, 2)):
        alone = layer.read(layer.measure(observed[n], psfs[n], missing[n]), psfs[n], None, 1.5)
        assert_same([part[n] for part in together], list(alone), atol=1e-9)


@pytest.mark.parametrize("name", ["deep", "photons"])
def test_a_network_runs_under_vmap(name):
    camera = CAMERA if name == "photons" else {}
    layer, (observed, psf) = pretrained(name).double(), inputs(2, 1, 20, 24)
    mapped = torch.vmap(lambda each: layer(each, psf.double(), clipping=None, **camera))
    pictures = observed.double()[:, None]
    assert_same(mapped(pictures)[1:], mapped(pictures[1:]), atol=1e-6)


def test_what_a_program_cannot_hold_is_refused():
    with pytest.raises(ValueError, match=r"backtracking.*leave it out"):
        exported(NPDIT(1, backtracking=True), BATCH)
    with pytest.raises(ValueError, match="one picture size"):
        exported(pretrained("tv"), SIZE)


@slow
@each_method
@each_boundary
def test_onnxruntime_gives_a_solvers_result_at_any_size(method, boundary):
    solver = trained(method(2, 0.02, inner_iterations=1, boundary=boundary, learnable=True))
    assert_takes_any_size(in_onnxruntime(solver, SIZE), solver)


@slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: Called(PNPD(2, regularizer=FilterBank(3, 3), inner_iterations=1)),
        lambda: Called(NPD(2, inner_iterations=1), clipping=0.7, likelihood=Poisson(read_noise=1)),
    ],
    ids=["filters", "photons"],
)
def test_onnxruntime_gives_the_result_of_other_models(build):
    layer, (observed, psf) = build(), inputs(3, 1, 20, 24)
    assert_same(in_onnxruntime(layer, BATCH)(observed, psf), layer(observed, psf), atol=2e-5)


@slow
@pytest.mark.parametrize("leave", [exported, in_onnxruntime])
@pytest.mark.parametrize(("name", "boundary", "channels"), SHIPPED)
def test_a_shipped_model_leaves_with_a_free_batch(name, boundary, channels, leave):
    camera = CAMERA if name == "photons" else {}
    layer = Called(pretrained(name, boundary=boundary), clipping=None, **camera)
    program = leave(layer, BATCH, channels)
    for batch in (1, 3):
        observed, psf = inputs(batch, channels, 20, 24)
        observed = observed.flip(-1) * torch.arange(1, batch + 1).view(-1, 1, 1, 1)
        # In float64 the layer does without bfloat16.
        wide = observed.double(), psf.double()
        # Where "photons" cannot read values, it takes the offset for the darkest light.
        expected = (
            torch.vmap(layer, (0, None))(wide[0][None], wide[1])[0] if camera else layer(*wide)
        )
        assert_same(program(observed, psf), expected.float(), atol=5e-4)
