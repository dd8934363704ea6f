"""The benchmarks run at toy sizes, and the rivals solve the problem that we solve."""

import importlib

import pytest
import torch

from benchmarks import rivals
from pnpd_torch import NPDIT, blur, motion_psf


@pytest.mark.parametrize(
    "name",
    [
        "iteration",
        "peers",
        "operators",
        "training_step",
        "implicit",
        "robustness",
        "photons",
        "blind",
    ],
)
def test_a_benchmark_makes_its_table(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    report = importlib.import_module(f"benchmarks.{name}").measure(None, quick=True)
    assert "| --- |" in report
    assert "nan" not in report


@pytest.mark.parametrize(
    ("rival", "setting"),
    [
        (rivals.split_bregman, 0.05),
        (rivals.deepinv_pdcp, 1.0),
        (rivals.pyproximal_primal_dual, 1.0),
    ],
)
def test_a_rival_converges_to_our_minimiser(rival, setting):
    sharp, psf = torch.zeros(24, 24), motion_psf(5, 30)
    sharp[6:18, 8:15] = 1
    observed = blur(sharp, psf)
    ours = NPDIT(500, 5e-3, inner_iterations=30)(observed, psf)
    torch.testing.assert_close(rival(300, 5e-3, setting)(observed, psf), ours, atol=2e-3, rtol=0)
