"""Kernels are compiled once and kept on disk, and still run where nothing can be written."""

import errno
import importlib.util
import sys
import threading
from pathlib import Path

import numba
import numpy as np
import pytest

from pnpd_torch.kernels import cache

SOURCE = """
from pnpd_torch.kernels.compilation import Kernel

@Kernel
def mark(worker, workers, arguments):
    arguments[0][0][worker] = 7
"""


@pytest.fixture
def run_kernel(tmp_path, monkeypatch):
    """Import a tiny kernel afresh from `tmp_path`, run it, and count its loads from disk."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    (tmp_path / "tiny.py").write_text(SOURCE)

    def run(expected=7):
        spec = importlib.util.spec_from_file_location("tiny", tmp_path / "tiny.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "tiny", module)
        spec.loader.exec_module(module)
        out = np.zeros(1)
        module.mark(1, out)
        assert out[0] == expected
        return module.mark._compiled[out.dtype].cache_hits

    return run


# A file in place of a folder stops even the superuser from writing there.
@pytest.mark.parametrize(
    ("blocked", "cached"),
    [([], True), (["__pycache__"], True), (["__pycache__", "home"], False)],
    ids=["writable", "read-only install", "read-only install and home"],
)
def test_a_kernel_is_cached_wherever_it_can_be(tmp_path, run_kernel, blocked, cached):
    for name in blocked:
        (tmp_path / name).touch()
    assert not run_kernel()
    assert bool(run_kernel()) == cached


def test_a_change_of_a_routine_in_another_file_is_not_hidden_by_the_cache(
    tmp_path, run_kernel, monkeypatch
):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    source = SOURCE.replace("= 7", "= number()").replace("\n@", "from part import number\n@")
    (tmp_path / "tiny.py").write_text(source)
    for value in (7, 8):
        routine = f"import numba\n@numba.njit\ndef number():\n    return {value}\n"
        (tmp_path / "part.py").write_text(routine)
        monkeypatch.delitem(sys.modules, "part", raising=False)
        assert not run_kernel(value)
        assert run_kernel(value)


@pytest.mark.parametrize("cut", [slice(None), slice(500, 1500), slice(-9, None)], ids=str)
@pytest.mark.parametrize("is_zeroed", [False, True], ids=["cut", "zeroed"])
def test_a_damaged_file_is_made_anew(tmp_path, run_kernel, cut, is_zeroed):
    run_kernel()
    (file,) = tmp_path.rglob("*.nbc")
    data = bytearray(file.read_bytes())
    data[cut] = bytes(len(data[cut]) * is_zeroed)
    file.write_bytes(data)
    assert not run_kernel()
    assert run_kernel()


def test_a_cache_that_cannot_be_written_is_read_and_without_one_the_remedy_is_named(
    tmp_path, run_kernel, monkeypatch, caplog
):
    run_kernel()
    monkeypatch.setattr(cache, "_is_writable", lambda folder: False)
    monkeypatch.setattr(cache, "_said", threading.Lock())
    assert run_kernel()
    assert not caplog.text
    next(tmp_path.rglob("*.nbc")).unlink()
    assert not run_kernel()
    assert "set NUMBA_CACHE_DIR" in caplog.text
    assert "once" not in caplog.text


def test_a_chosen_folder_is_the_only_one(tmp_path, run_kernel, monkeypatch):
    run_kernel()
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "chosen"))
    assert [bool(run_kernel()), bool(run_kernel())] == [False, True]
    assert len(list((tmp_path / "chosen").rglob("*.nbc"))) == 1


def test_a_kernel_runs_on_a_full_disk_and_leaves_nothing(tmp_path, run_kernel, monkeypatch):
    def fail(path, data):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fail)
    assert not run_kernel()
    assert not [*tmp_path.rglob("*.nbc"), *tmp_path.rglob("*.tmp")]
