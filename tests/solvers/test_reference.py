"""The solvers against results recorded from the program of the paper's authors."""

import json

import numpy as np
import pytest
import torch
from skimage.metrics import structural_similarity

import pnpd_torch
from tests.solvers.problems import each_backend

# None of the paper's runs, not even the unstable ones, may be taken for a diverging one.
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def restore(run, data, dtype, **options):
    solver = getattr(pnpd_torch, run["solver"])(**run["settings"], **options)
    return solver(*(torch.tensor(data[key], dtype=dtype) for key in ("observed", "psf"))).numpy()


def assert_scores(folder, runs, dtype, tolerance):
    for run in runs:
        data = np.load(folder / f"example_{run['example']}.npz")
        result, sharp = restore(run, data, dtype).astype(float), data["sharp"]
        rre = np.linalg.norm(result - sharp) / np.linalg.norm(sharp)
        scores = rre, structural_similarity(result, sharp, data_range=1)
        assert scores == pytest.approx((run["rre"][-1], run["ssim"][-1]), abs=tolerance, rel=0)


@pytest.fixture
def runs(shared_data):
    return json.loads((shared_data / "reference" / "curves.json").read_text())


@each_backend
def test_every_pixel_agrees_in_float64(shared_data, backend):
    data = np.load(shared_data / "reference" / "iterates.npz")
    for case, expected in zip(json.loads(str(data["cases"])), data["results"], strict=True):
        result = restore(case, data, torch.float64, backend=backend)
        np.testing.assert_allclose(result, expected, rtol=0, atol=1e-9)


def test_the_short_and_the_unstable_runs_agree_in_float64(shared_data, runs):
    """tests/paper holds all 41 runs against their curves."""
    chosen = ("reconstructions", "stability, one inner iteration")
    runs = [run for run in runs if run["experiment"] in chosen]
    assert len(runs) == 9
    assert_scores(shared_data / "reference", runs, torch.float64, 1e-9)


def test_the_comparison_runs_agree_in_float32(shared_data, runs):
    comparisons = [run for run in runs if run["experiment"] == "comparison"]
    assert len(comparisons) == 9
    assert_scores(shared_data / "reference", comparisons, torch.float32, 1e-4)
