"""On macOS the kernels run on Python's threads, and start none of Numba's threading layers."""

import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numba
import pytest
import torch

from pnpd_torch import PNPD, gaussian_psf
from pnpd_torch.kernels import threads


@pytest.mark.parametrize("is_ending", [False, True], ids=["running", "at exit"])
def test_macos_gets_the_same_result_without_numbas_layers(monkeypatch, set_threads, is_ending):
    observed, psf = torch.rand(1, 1, 160, 160), gaussian_psf(1.5)
    solver, serial, used = PNPD(3, backend="fused"), threads._serial, set()
    expected = solver(observed, psf)
    set_threads(3)
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 3)
    monkeypatch.setattr(threads, "sys", SimpleNamespace(platform="darwin"))
    for name in ("_start_pool", "_parallel", "_on_fewer_threads"):
        monkeypatch.delattr(threads, name)
    monkeypatch.setattr(
        threads, "_serial", lambda *a: used.add(threading.get_ident()) or serial(*a)
    )
    with ThreadPoolExecutor(2) as pool:
        monkeypatch.setattr(threads, "_python_pool", lambda: pool)
        if is_ending:
            pool.shutdown()
        torch.testing.assert_close(solver(observed, psf), expected)
    assert (len(used) == 1) == is_ending
