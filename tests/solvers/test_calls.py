"""What a call promises of shapes, dtypes, batches and its arguments."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pnpd_torch import FISTA, NPD, NPDIT, PNPD, TV, Bounds, WaveletL1
from tests.solvers.problems import (
    assert_same,
    each_backend,
    each_boundary,
    each_method,
    problem,
    uniform,
)


@st.composite
def problems(draw):
    spatial = draw(st.lists(st.sampled_from([1, 2, 3, 5, 8, 13]), min_size=2, max_size=3))
    psf_shape = [draw(st.integers(1, min(size, 5))) for size in spatial]
    leading = draw(st.lists(st.integers(1, 3), max_size=2))
    if draw(st.booleans()):
        psf_shape = [draw(st.sampled_from([1, size])) for size in [1, 1, *leading][-2:]] + psf_shape
    dtype = draw(st.sampled_from([torch.float32, torch.float64]))
    return problem((*leading, *spatial), psf_shape, dtype)


@given(
    problems(),
    st.sampled_from([NPD, NPDIT, PNPD]),
    st.sampled_from(["periodic", "open"]),
    st.builds(TV, isotropic=st.booleans(), coupled=st.booleans()),
    st.integers(1, 4),
)
def test_any_shape_and_dtype_comes_back_alike_from_both_back_ends(
    data, method, boundary, tv, inner
):
    observed, psf = data
    options = {"boundary": boundary, "regularizer": tv, "inner_iterations": inner}
    plain, fused = (
        method(3, 0.02, backend=b, **options)(observed, psf) for b in ("torch", "fused")
    )
    assert (fused.shape, fused.dtype) == (observed.shape, observed.dtype)
    assert_same(fused, plain, atol=200 * torch.finfo(observed.dtype).eps)


@each_method
@each_backend
@each_boundary
def test_an_images_result_does_not_depend_on_its_batch(method, backend, boundary):
    observed, psfs = problem((3, 2, 7, 9), (3, 2, 3, 4))
    scales = torch.tensor([1, 4, 0.5]).reshape(3, 1, 1, 1)
    observed, psfs = observed * scales**4, psfs * scales
    solver = method(15, 0.01, backend=backend, boundary=boundary)
    alone = [solver(image, psf[None]) for image, psf in zip(observed, psfs, strict=True)]
    assert_same(solver(observed, psfs), torch.stack(alone), atol=1e-10)


@each_backend
def test_each_channel_takes_its_own_psf(backend):
    observed, psfs = problem((3, 7, 9), (1, 3, 3, 4))
    solver = PNPD(5, 0.01, extrapolate=False, backend=backend)
    alone = [solver(plane, psf) for plane, psf in zip(observed, psfs[0], strict=True)]
    assert_same(solver(observed, psfs), torch.stack(alone))


@each_method
@each_backend
@each_boundary
def test_no_state_survives_a_call_and_no_input_is_written_to(method, backend, boundary):
    inputs = (*problem((1, 1, 8, 8)), uniform(1, 1, 8, 8), torch.tensor([0.01]).double())
    copies = [tensor.clone() for tensor in inputs]
    observed, psf, start, lam = inputs
    solver = method(3, backend=backend, boundary=boundary)
    first = solver(observed, psf)
    kept = first.clone()
    solver(observed, psf, start=start, lam=lam)
    solver(*problem((2, 9, 5)))
    assert torch.equal(solver(observed, psf), kept)
    assert all(map(torch.equal, (*inputs, first), (*copies, kept)))


@each_method
@each_boundary
def test_it_runs_on_another_device(method, boundary):
    observed, psf = problem((2, 1, 7, 9))
    solver = method(2, boundary=boundary, learnable=True).to("meta")
    result = solver(observed.to("meta"), psf)
    assert (result.device.type, result.shape) == ("meta", observed.shape)


@each_method
@each_backend
@each_boundary
def test_black_and_constant_images_and_no_regularisation_stay_finite(method, backend, boundary):
    observed, psf = problem(dtype=torch.float32)
    solver = method(12, backend=backend, boundary=boundary)
    for level in (0.0, 0.3, 1.0):
        flat = torch.full_like(observed, level)
        assert_same(solver(flat, psf), flat, atol=1e-5)
        assert_same(solver(flat, psf, lam=0.0), flat, atol=1e-4)
    assert solver(observed, psf, lam=0.0).isfinite().all()


@each_backend
@pytest.mark.parametrize("method", [NPDIT, PNPD])
def test_lam_and_nu_can_be_given_for_each_image(method, backend):
    observed, psf = problem((2, 1, 7, 9))
    lam, nu = uniform(2) / 20, uniform(2, 4, seed=1)
    alone = [method(4, lam[i], nu[i], backend=backend)(observed[i], psf) for i in range(2)]
    solver = method(4, backend=backend)
    assert_same(solver(observed, psf, lam=lam, nu=nu), torch.stack(alone))
    assert_same(solver(observed, psf, lam=lam.reshape(2, 1, 1, 1), nu=nu), torch.stack(alone))


def test_psfs_of_different_sizes_can_be_batched():
    observed, _ = problem((3, 1, 9, 9))
    psfs = [problem(psf_shape=shape)[1] for shape in ((2, 5), (4, 4), (3, 1))]
    solver = PNPD(4)
    alone = [solver(image, psf) for image, psf in zip(observed, psfs, strict=True)]
    assert_same(solver(observed, psfs), torch.stack(alone))


@each_method
@each_backend
def test_the_memory_layout_does_not_matter(method, backend):
    observed, psf = problem((2, 3, 7, 9))
    solver = method(3, backend=backend)
    for laid_out in (
        observed.to(memory_format=torch.channels_last),
        observed.mT.contiguous().mT,
        observed.repeat_interleave(2, -1)[..., ::2],
    ):
        result = solver(laid_out, psf.T.contiguous().T, start=laid_out)
        assert_same(result, solver(observed, psf))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_computed_in_float32(dtype):
    observed, psf = problem(dtype=dtype)
    assert torch.equal(PNPD(3)(observed, psf), PNPD(3)(observed.float(), psf.float()).to(dtype))


def test_each_iteration_can_have_its_own_regularizer():
    observed, psf = problem()
    first = PNPD(2, 0.02, regularizer=TV()).run(observed, psf)
    expected = PNPD(4, 0.02, regularizer=TV(spacing=(2, 1))).run(observed, psf, state=first).image
    listed = [TV()] * 2 + [TV(spacing=(2, 1))] * 2
    for backend in ("torch", "fused"):
        assert_same(PNPD(4, 0.02, regularizer=listed, backend=backend)(observed, psf), expected)


@pytest.mark.parametrize("method", [PNPD, FISTA])
def test_wavelets_serve_a_batch_of_volumes_with_a_lam_for_each(method):
    observed, psf = problem((2, 1, 5, 6, 7), (2, 3, 3))
    solver, lam = method(3, regularizer=WaveletL1("haar", 2)), uniform(2) / 10
    alone = [solver(observed[i], psf, lam=lam[i].item()) for i in range(2)]
    assert_same(solver(observed, psf, lam=lam), torch.stack(alone))


def test_the_result_keeps_its_bounds_long_before_the_limit():
    result = PNPD(2, regularizer=Bounds(0.6, 0.7, beside=TV()))(*problem())
    assert (result.min(), result.max()) == (0.6, 0.7)
