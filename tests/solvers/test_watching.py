"""Watching a run, stopping it and resuming it."""

import copy
import itertools
import pickle
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from skimage.metrics import structural_similarity

from pnpd_torch import FISTA, NPD, NPDIT, PNPD, Denoiser, History, State
from pnpd_torch.kernels import passes
from pnpd_torch.solvers import driver
from tests.solvers import dense
from tests.solvers.problems import (
    assert_same,
    blocks,
    each_backend,
    each_boundary,
    each_method,
    error,
    problem,
)


@each_method
def test_a_history_holds_every_iterate_and_its_figures(method):
    (observed, psf), sharp = problem(), blocks(7, 9)
    history = History(sharp, keep_images=True)
    method(4, 0.01).run(observed, psf, callback=history)
    assert history.iteration == [0, 1, 2, 3, 4]
    expected = [observed] + [method(n, 0.01)(observed, psf) for n in range(1, 5)]
    assert_same(history.images, expected)
    assert history.rre == pytest.approx([error(image, sharp) for image in expected])
    ssim = [structural_similarity(u.numpy(), sharp.numpy(), data_range=1) for u in expected]
    assert history.ssim == pytest.approx(ssim)

    A, W, b = dense.matrices(observed, psf)
    S = dense.polynomial([0.1, 1] if method is PNPD else [1], A @ A.T)
    for image, objective in zip(expected, history.objective, strict=True):
        u = image.numpy().ravel()
        tv = np.linalg.norm((W @ u).reshape(2, -1), axis=0).sum()
        assert objective == pytest.approx(
            (A @ u - b) @ np.linalg.solve(S, A @ u - b) / 2 + tv / 100
        )


def test_a_history_leaves_out_what_it_cannot_know():
    history = History()
    PNPD(2, regularizer=Denoiser(torch.nn.Identity())).run(*problem(), callback=history)
    assert history.iteration == [0, 1, 2]
    assert history.objective == history.rre == history.ssim == history.images == []


def test_a_history_takes_batches_and_thin_pictures():
    sharp = blocks(2, 3, 1, 9)
    history = History(sharp)
    state = PNPD(1, learnable=True).run(*problem(sharp.shape, (1, 3)), callback=history)
    assert history.rre[-1] == pytest.approx(np.mean(list(map(error, state.image, sharp))))
    assert np.isnan(history.ssim).all()


def test_the_elapsed_time_leaves_out_the_callback(monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(driver, "time", SimpleNamespace(perf_counter=lambda: next(ticks)))
    seen = []

    def dawdle(state):
        seen.append(state.elapsed)
        for _ in range(100):
            next(ticks)

    state = PNPD(2).run(*problem(), callback=dawdle)
    PNPD(3).run(*problem(), callback=dawdle, state=state)
    assert seen == [0, 1, 2, 3]


def test_a_plain_call_makes_no_state_and_reads_no_clock(monkeypatch):
    expected = PNPD(3).run(*problem()).image
    monkeypatch.delattr(driver, "State")
    monkeypatch.delattr(driver, "time")
    assert torch.equal(PNPD(3)(*problem()), expected)


@pytest.mark.parametrize("kind", [bool, np.bool_, lambda done: torch.tensor([True, done])])
def test_a_callback_stops_the_run_by_saying_true(kind):
    state = PNPD(9).run(*problem(), callback=lambda state: kind(state.iteration == 3))
    assert isinstance(state, State)
    assert state.iteration == 3


def test_a_callback_can_neither_spoil_the_run_nor_stop_it_by_accident():
    observed, psf = problem()
    state = PNPD(4).run(observed, psf, callback=lambda state: state.image.fill_(1))
    assert torch.equal(state.image, PNPD(4)(*problem()))


@each_method
def test_each_image_stops_at_the_tolerance_by_itself(method):
    observed, psf = problem((2, 1, 7, 9))
    observed[1] += 3
    solver = method(200, 0.01, extrapolate=False)
    both = solver.run(observed, psf, tolerance=1e-3)
    alone = [solver.run(image, psf, tolerance=1e-3) for image in observed]
    assert alone[1].iteration < alone[0].iteration == both.iteration < 200
    assert (both.relative_change <= 1e-3).all()
    shorter = method(both.iteration - 1, 0.01, extrapolate=False)
    assert shorter.run(observed[0], psf).relative_change > 1e-3
    assert_same(both.image, torch.stack([state.image for state in alone]))


@each_backend
@each_boundary
@pytest.mark.parametrize(
    ("method", "options"), [(NPD, {}), (NPDIT, {}), (NPDIT, {"backtracking": True}), (PNPD, {})]
)
def test_a_resumed_run_equals_an_unbroken_one(method, options, backend, boundary):
    observed, psf = problem()
    short, long = (method(n, 0.01, backend=backend, boundary=boundary, **options) for n in (3, 8))
    state = short.run(observed, psf)
    for saved in (state, state, pickle.loads(pickle.dumps(state))):
        assert_same(long.run(observed, psf, state=saved).image, long(observed, psf))


def test_fista_resumes_with_its_inertia():
    observed, psf = problem()
    resumed = FISTA(8).run(observed, psf, state=FISTA(3).run(observed, psf))
    assert_same(resumed.image, FISTA(8)(observed, psf))


@each_boundary
def test_a_run_begins_at_the_given_start(boundary):
    history, start = History(keep_images=True), blocks(7, 9)
    PNPD(1, boundary=boundary).run(*problem(), start=start, callback=history)
    assert torch.equal(history.images[0], start)


def test_looking_under_no_grad_leaves_the_gradients_whole():
    observed, psf = problem()

    def gradient(callback):
        kernel = psf.clone().requires_grad_()
        PNPD(4, 0.02).run(observed, kernel, callback=callback).image.square().sum().backward()
        return kernel.grad

    torch.testing.assert_close(
        gradient(torch.no_grad()(lambda state: state.objective)), gradient(None)
    )


def test_a_state_survives_copying_and_the_reuse_of_its_input():
    observed, psf = problem((8, 10))
    state = PNPD(3, 0.02).run(observed, psf)
    expected = state.objective
    observed.zero_()
    for each in (state, copy.deepcopy(state), pickle.loads(pickle.dumps(state))):
        torch.testing.assert_close(each.objective, expected)


def test_threads_may_read_objectives_while_the_run_goes_on(monkeypatch):
    observed, psf = problem((32, 32), dtype=torch.float32)
    solver = PNPD(8, nu=lambda n: 1 / (n + 2), boundary="open")
    kernel = passes.run_passes
    # Another thread gets its turn between the filling of a work array and its use.
    monkeypatch.setattr(passes, "run_passes", lambda *a, **k: (time.sleep(1e-3), kernel(*a, **k)))
    history, reads = History(), []
    expected = solver.run(observed, psf, callback=history).image
    with ThreadPoolExecutor(3) as pool:
        state = solver.run(
            observed, psf, callback=lambda s: reads.append(pool.submit(lambda: s.objective.item()))
        )
    assert [each.result() for each in reads] == history.objective
    assert torch.equal(state.image, expected)
