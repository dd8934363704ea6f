"""Whatever a user kept from a release opens, and gives what it gave then."""

import functools
import os
import pickle
import shutil
import signal
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest
import torch

import pnpd_torch
from pnpd_torch.cli import main
from pnpd_torch.learning import DeblurModule
from tests.promises import cases, later_cases

# The implicit solver's short run is kept for its numbers, and need not have converged.
pytestmark = pytest.mark.filterwarnings("ignore:.*its implicit gradient is rough")

FIRST, SECOND = RELEASES = "release_0_1", "release_7699f11"
BUILDERS = cases.SOLVERS | later_cases.SOLVERS
SOLVERS = [(FIRST, name) for name in cases.SOLVERS] + [(SECOND, name) for name in BUILDERS]
MODEL_FILES = [
    (r, name) for r, name in SOLVERS if name in (*cases.MODEL_FILES, *later_cases.SOLVERS)
]


class Kept(NamedTuple):
    folder: Path
    inputs: dict
    results: dict


def samples(release):
    return Path(__file__).parent / release


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    @functools.cache
    def unpack(release):
        folder = tmp_path_factory.mktemp(release)
        archive = next(samples(release).glob("solvers.*"))
        shutil.unpack_archive(archive, folder, **({} if release == FIRST else {"filter": "data"}))
        arrays = (dict(np.load(samples(release) / f"{n}.npz")) for n in ("inputs", "results"))
        return Kept(folder, *arrays)

    return unpack


@pytest.fixture
def kept(release, unpacked):
    return unpacked(release)


def assert_as_released(seen, name, kept, tolerance):
    prefix = f"{name}/"
    old = {key.removeprefix(prefix): v for key, v in kept.results.items() if key.startswith(prefix)}
    assert "result" in old
    for key, expected in old.items():
        limit = 1e-5 if expected.dtype == np.float32 else tolerance
        np.testing.assert_allclose(seen[key], expected, limit, limit, err_msg=key)


def assert_behaves_as_released(module, name, kept):
    behaviour = later_cases.layer_behaviour if name in later_cases.LAYERS else cases.behaviour
    # A filter bank finds its step in float32, which differs in the last bit between machines.
    in_float32 = any(isinstance(each, pnpd_torch.FilterBank) for each in module.modules())
    assert_as_released(behaviour(module, kept.inputs), name, kept, 1e-5 if in_float32 else 1e-9)


@pytest.mark.parametrize(("release", "name"), SOLVERS)
def test_a_pickled_solver_works_as_it_did(name, kept):
    for ending in ("pickle", "called.pickle"):
        solver = pickle.loads((kept.folder / f"{name}.{ending}").read_bytes())
        assert_behaves_as_released(solver, name, kept)
    module = torch.load(kept.folder / f"{name}.module.pt", weights_only=False)
    assert_behaves_as_released(module["layer"], name, kept)


@pytest.mark.parametrize(("release", "name"), SOLVERS)
def test_a_state_dict_fits_the_solver_built_as_then(name, kept):
    solver = BUILDERS[name]()
    solver.load_state_dict(torch.load(kept.folder / f"{name}.state.pt", weights_only=True))
    assert_behaves_as_released(solver, name, kept)


@pytest.mark.parametrize(("release", "name"), MODEL_FILES)
def test_a_model_file_works_as_it_did_and_equals_the_pickle_saved_anew(name, kept, tmp_path):
    old, new = kept.folder / f"{name}.safetensors", tmp_path / "new"
    pnpd_torch.save_model(pickle.loads((kept.folder / f"{name}.pickle").read_bytes()), new)
    for path in (old, new):
        assert_behaves_as_released(pnpd_torch.load_model(path).requires_grad_(), name, kept)


@pytest.mark.parametrize(("release", "name"), [(SECOND, name) for name in later_cases.LAYERS])
def test_a_tuned_layer_works_as_it_did_from_its_pickle_state_dict_and_model_file(name, kept):
    rebuilt = later_cases.LAYERS[name]()
    rebuilt.load_state_dict(torch.load(kept.folder / f"{name}.state.pt", weights_only=True))
    pickled = torch.load(kept.folder / f"{name}.module.pt", weights_only=False)
    for layer in (pickled, rebuilt, pnpd_torch.load_model(kept.folder / f"{name}.safetensors")):
        assert_behaves_as_released(layer, name, kept)


@pytest.mark.parametrize("release", [SECOND])
def test_a_bound_solver_works_as_it_did(kept):
    rebuilt = later_cases.bound(kept.inputs)
    rebuilt.load_state_dict(torch.load(kept.folder / "bound.state.pt", weights_only=True))
    for layer in (rebuilt, torch.load(kept.folder / "bound.module.pt", weights_only=False)):
        result = layer(torch.from_numpy(kept.inputs["observed"])).detach()
        assert_as_released({"result": result}, "bound", kept, 1e-9)


@pytest.mark.parametrize("release", RELEASES)
def test_pickled_settings_equal_new_ones(kept):
    assert pickle.loads((kept.folder / "settings.pickle").read_bytes()) == [
        pnpd_torch.Backtracking(0.05, 0.9, 0.7),
        pnpd_torch.ScaledLam(1e-3),
        pnpd_torch.DecreasingSchedule(0.05),
        pnpd_torch.IncreasingSchedule(0.1),
        pnpd_torch.BootstrapSchedule(0.1, 2),
    ]


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("name", cases.DEBLUR_CALLS)
def test_deblur_with_explicit_parameters_gives_its_old_result(name, kept):
    result, old = cases.deblurred(name, kept.inputs, kept.folder), kept.results[f"deblur/{name}"]
    assert result.dtype == old.dtype
    tolerance = {"float64": 1e-9, "float32": 1e-5, "uint16": 1}[old.dtype.name]
    np.testing.assert_allclose(result.astype(float), old, rtol=0, atol=tolerance)


@pytest.fixture
def moved_runs(release, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(samples(release) / "training", tmp_path / "moved"))
    with mock.patch.dict(os.environ):  # where Lightning keeps its seed
        handler = signal.getsignal(signal.SIGTERM)
        yield
        signal.signal(signal.SIGTERM, handler)


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("name", cases.RUNS)
def test_a_stopped_run_resumes_in_another_folder_to_the_same_model(name, moved_runs):
    with mock.patch("pnpd_torch.learning.module.DeblurModule.on_load_checkpoint") as restored:
        assert main(["train", "--resume", "-o", f"{name}.safetensors"]) == 0
    assert restored.call_args.args[0]["global_step"] > 0
    new, old = (pnpd_torch.load_model(f"{name}{end}.safetensors") for end in ("", "-finished"))
    torch.testing.assert_close(new.state_dict(), old.state_dict(), rtol=0, atol=2e-4)


@pytest.mark.parametrize("release", RELEASES)
def test_a_checkpoint_loads_into_the_solver_that_is_given(release):
    path = samples(release) / "training" / "tv-run" / "last.ckpt"
    solver = pnpd_torch.load_model(samples(release) / "training" / "tv-finished.safetensors")
    saved = torch.load(path, weights_only=True)["state_dict"]
    assert not torch.equal(solver.steps["lam"].offset, saved["solver.steps.lam.offset"])
    loaded = DeblurModule.load_from_checkpoint(path, solver=solver).state_dict()
    for key in (key for key in saved if ".steps." in key and key.endswith("_extra_state")):
        loaded[key] = loaded[key].double().sum(dim=1)  # today each value is stored in parts
    torch.testing.assert_close({key: loaded[key] for key in saved}, dict(saved), rtol=0, atol=0)
