import copy
import json
import pickle
from pathlib import Path

import pytest
import safetensors.torch
import torch
from torch import nn

from pnpd_torch import (
    FISTA,
    ISTA,
    ITTA,
    L1,
    NPD,
    NPDIT,
    PNPD,
    TV,
    Backtracking,
    BootstrapSchedule,
    Bounds,
    Denoiser,
    FilterBank,
    Hessian,
    ScaledLam,
    WaveletL1,
    load_model,
    motion_psf,
    save_model,
)
from pnpd_torch.files.models.container import _digest

ALL = ["lam", "nu", "alpha", "beta", "gamma"]
# Written by the first release. It must load for ever, so never write it anew.
VERSION_1 = Path(__file__).with_name("model_version_1.safetensors")

SOLVERS = {
    "default": lambda: PNPD(3),
    "trained": lambda: PNPD(3, learnable=ALL, boundary="open", checkpoint=True, backend="torch"),
    "float64": lambda: PNPD(3, learnable=True, regularizer=FilterBank(3, 3)).double(),
    "blended": lambda: PNPD(3, ScaledLam(1e-3), BootstrapSchedule(0.1, 2), learnable=True),
    "polynomial": lambda: PNPD(3, preconditioner=(0.1, 0.8, 0.2), learnable=True),
    "constant polynomial": lambda: NPDIT(3, preconditioner=[0.9]),
    "absolute steps": lambda: NPD(3, [1e-3, 0, 2e-3], alpha=0.7, beta=0.1, gamma=[0, 0.2, 0.9]),
    "no inertia": lambda: NPD(3, extrapolate=False, inner_iterations=2, learnable=True),
    "backtracking": lambda: NPDIT(3, backtracking=Backtracking(0.3, 0.9, 0.5)),
    "ISTA": lambda: ISTA(3, 1e-2, regularizer=Bounds(None, 0.8)),
    "FISTA": lambda: FISTA(4, 1e-2, regularizer=WaveletL1("haar", 2), learnable=["gamma"]),
    "ITTA": lambda: ITTA(3, 1e-2, 0.3, learnable=True),
    "TV": lambda: PNPD(3, regularizer=TV(isotropic=False, coupled=True, spacing=(1, 2.5))),
    "Hessian": lambda: NPD(3, regularizer=Bounds(beside=Hessian(coupled=True, spacing=(1, 2.5)))),
    "coupled filters": lambda: PNPD(3, regularizer=FilterBank(4, 3, coupled=True)),
    "nested": lambda: PNPD(3, regularizer=Bounds(0.1, beside=FilterBank(4, 3))),
    "list": lambda: PNPD(3, regularizer=[FilterBank(1, 3), L1(), FilterBank(1, 2)]),
    "frozen list": lambda: PNPD(2, regularizer=[FilterBank(3, 3), FilterBank(3, 3)]).freeze(2),
}


def problem():
    return torch.rand(2, 12, 14, generator=torch.Generator().manual_seed(0)), motion_psf(3.0, 30.0)


def disturbed(solver):
    generator = torch.Generator().manual_seed(1)
    for weights in solver.parameters():
        weights.data += 0.05 * torch.randn(weights.shape, generator=generator)
    return solver


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.safetensors"


def rewrite(path, change, *, sign=False):
    with safetensors.safe_open(path, framework="pt") as file:
        header = json.loads(file.metadata()["pnpd-torch"])
    tensors = safetensors.torch.load(path.read_bytes())
    change(header)
    if sign:
        header["sha256"] = _digest(header["solver"], tensors)
    path.write_bytes(safetensors.torch.save(tensors, {"pnpd-torch": json.dumps(header)}))


@pytest.mark.parametrize("name", SOLVERS)
def test_a_loaded_solver_is_the_saved_one_to_the_last_bit(name, path):
    solver = disturbed(SOLVERS[name]())
    save_model(solver, path)
    loaded = load_model(path)
    assert (repr(loaded), loaded.backend) == (repr(solver), solver.backend)
    assert loaded.checkpoint == solver.checkpoint
    torch.testing.assert_close(loaded.state_dict(), solver.state_dict(), rtol=0, atol=0)
    torch.testing.assert_close(loaded.schedule(), solver.schedule(), rtol=0, atol=0)
    assert len(list(loaded.parameters())) == len(list(solver.parameters()))
    with torch.no_grad():
        assert torch.equal(loaded(*problem()), solver.requires_grad_(False)(*problem()))
    again = path.with_name("again.safetensors")
    save_model(loaded, again)
    assert again.read_bytes() == path.read_bytes()


def test_a_loaded_solver_needs_no_gradient_but_can_train_on(path):
    save_model(PNPD(2, learnable=True, backend="torch"), path)
    solver = load_model(path)
    path.write_bytes(b"")
    assert not solver(*problem()).requires_grad
    copy.deepcopy(solver).requires_grad_()(*problem()).square().sum().backward()
    solver.requires_grad_()(*problem()).square().sum().backward()
    assert all(weights.grad.abs().sum() > 0 for weights in solver.parameters())


def test_a_file_of_version_1_still_gives_its_solver():
    solver = load_model(VERSION_1)
    with safetensors.safe_open(VERSION_1, framework="pt") as file:
        recorded = json.loads(file.metadata()["pnpd-torch"])["solver"]["schedule"]
        weight = file.get_tensor("regularizers.0.weight")
    assert (type(solver), solver.iterations, solver.boundary) == (PNPD, 3, "open")
    assert solver.schedule().keys() == recorded.keys() == set(ALL)
    for name, values in solver.schedule().items():
        assert values.tolist() == pytest.approx(recorded[name]["values"], rel=1e-12)
    first, second, third = solver.regularizer
    assert torch.equal(first.beside.weight, weight)
    assert (first.lower, second.beside.coupled, third is first) == (0.0, True, True)
    ramp = (torch.arange(64.0).reshape(8, 8) * 0.37).sin().abs()
    restored = solver(ramp, motion_psf(3.0, 30.0))
    assert restored[3, :4].tolist() == pytest.approx([0.47204, 0.03491, 0.0, 0.49813], abs=1e-4)


def test_an_existing_file_is_replaced_only_with_force(path):
    save_model(PNPD(2), path)
    with pytest.raises(FileExistsError):
        save_model(PNPD(3), path)
    assert load_model(path).iterations == 2
    save_model(PNPD(3), path, force=True)
    assert load_model(path).iterations == 3


class OwnTV(TV):
    pass


class OwnSolver(PNPD):
    pass


@pytest.mark.parametrize(
    ("solver", "message"),
    [
        (PNPD(2, regularizer=Denoiser(nn.Identity())), "cannot hold a Denoiser.*state_dict"),
        (PNPD(2, regularizer=Bounds(beside=OwnTV())), "cannot hold a OwnTV"),
        (OwnSolver(2), "cannot hold a OwnSolver"),
        (nn.Identity(), "must be a solver"),
    ],
)
def test_code_is_refused(solver, message, path):
    with pytest.raises((ValueError, TypeError), match=message):
        save_model(solver, path)
    assert not path.exists()


def test_a_solver_with_nan_is_refused(path):
    solver = PNPD(2, learnable=True)
    next(solver.parameters()).data[0] = torch.nan
    with pytest.raises(ValueError, match="NaN"):
        save_model(solver, path)


def test_no_flipped_bit_gives_a_different_model(path):
    save_model(disturbed(NPD(1, learnable=True)), path)
    whole, schedule, refused = path.read_bytes(), load_model(path).schedule(), 0
    for place in range(len(whole)):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        try:
            loaded = load_model(path)
        except ValueError as error:
            refused += path.name in str(error)
        else:
            torch.testing.assert_close(loaded.schedule(), schedule, rtol=0, atol=0)
    assert refused > 0.99 * len(whole)


@pytest.mark.parametrize("length", [0, 5, 100, -1])
def test_a_truncated_file_is_named(length, path):
    save_model(PNPD(2, learnable=True), path)
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(ValueError, match=r"model\.safetensors is damaged"):
        load_model(path)


def test_foreign_files_are_refused(path):
    with pytest.raises(FileNotFoundError, match="no model file"):
        load_model(path)
    with pytest.raises(IsADirectoryError):
        load_model(path.parent)
    path.write_bytes(pickle.dumps({"lam": 1}))
    with pytest.raises(ValueError, match="no model file"):
        load_model(path)
    safetensors.torch.save_file({"weight": torch.ones(2)}, path)
    with pytest.raises(ValueError, match="no pnpd-torch model"):
        load_model(path)


def test_a_newer_file_asks_for_an_upgrade(path):
    save_model(PNPD(2), path)
    rewrite(path, lambda header: header.update(format_version=4, solver=None))
    with pytest.raises(ValueError, match=r"version 4, newer.*upgrade"):
        load_model(path)


@pytest.mark.parametrize(
    "change", [{"method": "ADMM"}, {"iterations": 7}, {"schedule": {}}, {"regularizer": 3}]
)
def test_settings_that_make_no_solver_are_reported_as_damage(change, path):
    save_model(PNPD(2), path)
    rewrite(path, lambda header: header["solver"].update(change), sign=True)
    with pytest.raises(ValueError, match="make no solver"):
        load_model(path)
