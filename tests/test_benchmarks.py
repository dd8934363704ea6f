"""The benchmarks run at toy sizes, and the rivals solve the problem that we solve."""

import importlib
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from benchmarks import processor, progress, rivals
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
        "phone",
        "clipping",
        "volume",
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


def test_progress_goes_to_stderr(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0)
    assert list(progress.shown("ab", "letter")) == ["a", "b"]
    out, err = capsys.readouterr()
    assert not out
    assert err.endswith("letter 2 of 2\n")


@pytest.mark.skipif(not processor.has_avx2(), reason="the processor has no AVX2")
def test_the_libraries_can_be_held_to_avx2():
    code = "from benchmarks.processor import *; hold_to_avx2(); print(instructions())"
    said = subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parents[1])
    assert said.strip() == b"torch for AVX2, Numba for znver3 (avx2), networks in float32"
