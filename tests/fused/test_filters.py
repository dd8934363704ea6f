"""The fused filters against the plain ones."""

from functools import partial

import pytest
import torch

from pnpd_torch import PNPD
from pnpd_torch.fused.filters import FusedFilters
from pnpd_torch.fused.recorded_filters import RecordedFilters
from pnpd_torch.kernels.margins import Margins
from pnpd_torch.operators.filters import Filters
from pnpd_torch.operators.masked_blur import MaskedBlur
from pnpd_torch.operators.preconditioner import Preconditioner
from pnpd_torch.operators.sensor import ClippingSensor, Sensor
from tests.solvers.problems import assert_same, problem, uniform

SHAPES = {
    "one piece": ((1, 1, 2, 32), (1, 1, 2, 3)),
    "powers of two": ((1, 1, 128, 256), (1, 1, 5, 4)),
    "every radix, and pieces that overlap": ((1, 1, 210, 280), (1, 1, 9, 7)),
    "odd sides": ((2, 3, 45, 63), (2, 1, 4, 4)),
    "a PSF as large as the picture": ((2, 2, 36, 40), (1, 2, 36, 40)),
    "a large prime factor": ((2, 1, 13, 44), (1, 1, 3, 3)),
    "volume": ((2, 1, 4, 6, 32), (1, 1, 3, 3, 3)),
    "volumes of odd sides, each with its PSF": ((3, 2, 15, 35, 45), (3, 2, 4, 5, 2)),
    "a volume with a large prime factor": ((2, 1, 11, 6, 32), (1, 1, 3, 3, 3)),
}


def all_filters(filters, image, other, alpha, c0, c1):
    preconditioner = Preconditioner(c0, c1)
    return [
        filters.blur(image),
        filters.precondition(image, preconditioner),
        filters.metric(image, preconditioner),
        filters.correct(image, other, alpha, preconditioner),
        filters.descend(image, filters.target(other), alpha, preconditioner),
        filters.descend(other, filters.target(other), alpha, preconditioner),
        *(filters.descend_sensed(image, each, alpha, preconditioner) for each in sensors(other)),
    ]


def sensors(observed):
    """One with a margin on the first axis, and one that clips and lacks pixels here and there."""
    window = torch.zeros(observed.shape[2:], dtype=torch.bool)
    window[1 : max(len(window) - 1, 2)] = True
    known = uniform(*observed.shape, seed=6) > 0.2
    return Sensor(observed, window), ClippingSensor(observed, known, (0.45, 0.55), observed)


def case(name, dtype):
    shape, psf_shape = SHAPES[name]
    psf = uniform(*psf_shape, seed=1).to(dtype)
    numbers = 0.5 + uniform(shape[0], seed=3), 0.1 + uniform(shape[0], seed=4), uniform(1)[0]
    inputs = [each.to(dtype) for each in (uniform(*shape), uniform(*shape, seed=2), *numbers)]
    return psf / psf[0, 0].sum(), shape, inputs


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize(("dtype", "atol"), [(torch.float64, 1e-12), (torch.float32, 1e-5)])
@pytest.mark.parametrize("name", SHAPES)
def test_each_filter_agrees(name, dtype, atol, threads, set_threads):
    set_threads(threads)
    psf, shape, inputs = case(name, dtype)
    fused, plain = (all_filters(kind(psf, shape), *inputs) for kind in (FusedFilters, Filters))
    assert_same(fused, plain, atol=atol)


@pytest.mark.parametrize("name", SHAPES)
def test_each_gradient_agrees(name):
    psf, shape, inputs = case(name, torch.float64)
    inputs = [each.requires_grad_() for each in inputs]
    probe = uniform(*shape, seed=5) - 0.5
    results = (all_filters(kind(psf, shape), *inputs) for kind in (RecordedFilters, Filters))
    for pair in zip(*results, strict=True):
        recorded, plain = (
            torch.autograd.grad(each, inputs, probe, materialize_grads=True) for each in pair
        )
        assert_same(list(recorded), list(plain), atol=1e-9)


@pytest.mark.parametrize("boundary", ["periodic", "open"])
def test_gradients_may_come_in_a_batch_or_with_a_graph(boundary):
    (observed, psf), found = problem((4, 6), (3, 3)), []
    for backend in ("fused", "torch"):
        solver = partial(PNPD(2, 0.01, boundary=boundary, backend=backend), psf=psf)
        jacobian = torch.autograd.functional.jacobian(solver, observed, vectorize=True)
        picture = observed.clone().requires_grad_()
        loss = solver(picture).square().sum()
        found.append([jacobian, *torch.autograd.grad(loss, picture, create_graph=True)])
    assert_same(*found)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize(("dtype", "atol"), [(torch.float64, 1e-11), (torch.float32, 1e-4)])
@pytest.mark.parametrize(
    ("shape", "psf_shape"),
    [
        ((1, 1, 200, 251), (1, 1, 9, 16)),
        ((2, 2, 130, 140), (2, 1, 2, 3)),
        ((1, 3, 180, 150), (1, 3, 1, 8)),
    ],
)
def test_an_open_step_by_strips_agrees(
    shape, psf_shape, dtype, atol, threads, set_threads, monkeypatch
):
    set_threads(threads)
    observed, psf = uniform(*shape).to(dtype), uniform(*psf_shape, seed=1).to(dtype)
    psf, descend, steps = psf / psf[0, 0].sum(), Margins.descend, []
    monkeypatch.setattr(Margins, "descend", lambda *given: steps.append(1) or descend(*given))
    terms = [MaskedBlur(observed, psf, None, True, kind) for kind in (FusedFilters, Filters)]
    image, alpha = (
        uniform(*terms[0].start.shape, seed=2).to(dtype),
        0.5 + uniform(shape[0]).to(dtype),
    )
    for c0, c1, by_strips in [(1.0, 0.0, 1), (0.1, 0.9, 1), (0.01, 1.0, 1), (0.009, 1.0, 0)]:
        steps.clear()
        assert_same(
            *(term.descend(image, alpha, Preconditioner(c0, c1)) for term in terms), atol=atol
        )
        assert len(steps) == by_strips


def test_a_recorded_step_and_its_gradient_need_no_plain_spectrum_of_the_psf(monkeypatch):
    psf, shape, (image, *_) = case("one piece", torch.float64)
    monkeypatch.setattr(Filters, "__init__", lambda *_: pytest.fail("the plain filters were built"))
    filters = RecordedFilters(psf, shape)
    half = filters.descend(image.requires_grad_(), filters.target(image), 1.0, Preconditioner())
    half.sum().backward()
