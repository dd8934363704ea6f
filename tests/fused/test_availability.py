"""Without working kernels, the solvers run on torch."""

import threading

import numba
import pytest
import torch

from pnpd_torch import PNPD
from pnpd_torch.fused import availability
from pnpd_torch.kernels import compilation
from tests.solvers.problems import gradients, problem


def refuse(*_, **__):
    raise numba.core.errors.TypingError("no such type")


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ((numba.config, "DISABLE_JIT", 1), "NUMBA_DISABLE_JIT"),
        ((compilation.Kernel, "__call__", refuse), "no such type"),
    ],
)
def test_auto_falls_back_and_says_so_once_while_fused_fails(fault, cause, monkeypatch):
    monkeypatch.setattr(*fault)
    monkeypatch.setattr(availability, "_obstacle", availability._obstacle.__wrapped__)
    monkeypatch.setattr(availability, "_said", threading.Lock())
    plain = gradients(PNPD(3, backend="torch"), *problem())
    with pytest.warns(RuntimeWarning, match=f"{cause}.*runs on torch") as said:
        results = PNPD(3)(*problem()), *gradients(PNPD(3), *problem())
    assert len(said) == 1
    torch.testing.assert_close(results, (plain[0], *plain))
    with pytest.raises(RuntimeError, match=f"{cause}.*backend='auto'"):
        PNPD(3, backend="fused")(*problem())
