"""Whatever a user kept from a release opens, and gives what it gave then."""

import os
import pickle
import shutil
import signal
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch

import pnpd_torch
from pnpd_torch.cli import main
from pnpd_torch.learning import DeblurModule
from tests.promises import cases

RELEASE = Path(__file__).parent / "release_0_1"
INPUTS, RESULTS = (dict(np.load(RELEASE / f"{name}.npz")) for name in ("inputs", "results"))


@pytest.fixture(scope="module")
def kept(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kept")
    shutil.unpack_archive(RELEASE / "solvers.zip", folder)
    return folder


def assert_behaves_as_released(solver, name):
    prefix, seen = f"{name}/", cases.behaviour(solver, INPUTS)
    old = {key.removeprefix(prefix): v for key, v in RESULTS.items() if key.startswith(prefix)}
    assert "result" in old
    # A filter bank finds its step in float32, which differs in the last bit between machines.
    in_float32 = any(isinstance(each, pnpd_torch.FilterBank) for each in solver.modules())
    for key, expected in old.items():
        tolerance = 1e-5 if in_float32 or expected.dtype == np.float32 else 1e-9
        np.testing.assert_allclose(seen[key], expected, tolerance, tolerance, err_msg=key)


@pytest.mark.parametrize("name", cases.SOLVERS)
def test_a_pickled_solver_works_as_it_did(name, kept):
    for ending in ("pickle", "called.pickle"):
        assert_behaves_as_released(pickle.loads((kept / f"{name}.{ending}").read_bytes()), name)
    module = torch.load(kept / f"{name}.module.pt", weights_only=False)
    assert_behaves_as_released(module["layer"], name)


@pytest.mark.parametrize("name", cases.SOLVERS)
def test_a_state_dict_fits_the_solver_built_as_then(name, kept):
    solver = cases.SOLVERS[name]()
    solver.load_state_dict(torch.load(kept / f"{name}.state.pt", weights_only=True))
    assert_behaves_as_released(solver, name)


@pytest.mark.parametrize("name", cases.MODEL_FILES)
def test_a_model_file_works_as_it_did_and_equals_the_pickle_saved_anew(name, kept, tmp_path):
    old = kept / f"{name}.safetensors"
    assert_behaves_as_released(pnpd_torch.load_model(old).requires_grad_(), name)
    pnpd_torch.save_model(pickle.loads((kept / f"{name}.pickle").read_bytes()), tmp_path / "new")
    assert_behaves_as_released(pnpd_torch.load_model(tmp_path / "new").requires_grad_(), name)


def test_pickled_settings_equal_new_ones(kept):
    assert pickle.loads((kept / "settings.pickle").read_bytes()) == [
        pnpd_torch.Backtracking(0.05, 0.9, 0.7),
        pnpd_torch.ScaledLam(1e-3),
        pnpd_torch.DecreasingSchedule(0.05),
        pnpd_torch.IncreasingSchedule(0.1),
        pnpd_torch.BootstrapSchedule(0.1, 2),
    ]


@pytest.mark.parametrize("name", cases.DEBLUR_CALLS)
def test_deblur_with_explicit_parameters_gives_its_old_result(name, kept):
    result, old = cases.deblurred(name, INPUTS, kept), RESULTS[f"deblur/{name}"]
    assert result.dtype == old.dtype
    tolerance = {"float64": 1e-9, "float32": 1e-5, "uint16": 1}[old.dtype.name]
    np.testing.assert_allclose(result.astype(float), old, rtol=0, atol=tolerance)


@pytest.fixture
def moved_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASE / "training", tmp_path / "moved"))
    with mock.patch.dict(os.environ):  # where Lightning keeps its seed
        handler = signal.getsignal(signal.SIGTERM)
        yield
        signal.signal(signal.SIGTERM, handler)


@pytest.mark.parametrize("name", cases.RUNS)
def test_a_stopped_run_resumes_in_another_folder_to_the_same_model(name, moved_runs):
    with mock.patch("pnpd_torch.learning.module.DeblurModule.on_load_checkpoint") as restored:
        assert main(["train", "--resume", "-o", f"{name}.safetensors"]) == 0
    assert restored.call_args.args[0]["global_step"] > 0
    new, old = (pnpd_torch.load_model(f"{name}{end}.safetensors") for end in ("", "-finished"))
    torch.testing.assert_close(new.state_dict(), old.state_dict(), rtol=0, atol=2e-4)


def test_a_checkpoint_loads_into_the_solver_that_is_given():
    path = RELEASE / "training" / "tv-run" / "last.ckpt"
    solver = pnpd_torch.load_model(RELEASE / "training" / "tv-finished.safetensors")
    saved = torch.load(path, weights_only=True)["state_dict"]
    assert not torch.equal(solver.steps["lam"].offset, saved["solver.steps.lam.offset"])
    loaded = DeblurModule.load_from_checkpoint(path, solver=solver).state_dict()
    torch.testing.assert_close({key: loaded[key] for key in saved}, dict(saved), rtol=0, atol=0)
