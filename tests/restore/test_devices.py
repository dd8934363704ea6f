"""`device=` on a mock device. No test has run on a real GPU."""

import re

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from pnpd_torch import PNPD, deblur, prepare, pretrained
from tests.mock_device import mock_device
from tests.restore.scenes import GAUSSIAN, STREAK, colour_photograph, photograph, psnr

OBSERVED = photograph((24, 32))[1]
COUNTS = np.random.default_rng(0).poisson(200 * photograph((24, 32), GAUSSIAN, 0)[1]) * 1.0
PSF_3D = np.ones((3, 3, 3)) / 27
CASES = {
    "deep": (colour_photograph((24, 32))[1], STREAK, {"channel_axis": -1}),
    "saturated": (OBSERVED.clip(max=0.6), STREAK, {"prior": "tv", "clipping": 0.6}),
    "learned": (OBSERVED, STREAK, {"prior": "learned", "missing": np.eye(24, 32, dtype=bool)}),
    "region": (OBSERVED, STREAK, {"prior": "tv", "only": np.tri(24, 32, 16, dtype=bool)}),
    "linear": (OBSERVED, STREAK, {"prior": "tv", "linear": True}),
    "lam": (OBSERVED, STREAK, {"lam": 0.01, "iterations": 9, "boundary": "periodic"}),
    "solver": (OBSERVED, STREAK, {"model": PNPD(9, 0.01, learnable=True).double()}),
    "layer": (OBSERVED, STREAK, {"model": pretrained("tv")}),
    "photons": (COUNTS, GAUSSIAN, {"gain": 1}),
    "hessian": (COUNTS, GAUSSIAN, {"prior": "hessian"}),
    "volume": (100 * photograph((6, 12, 12), PSF_3D)[1], PSF_3D, {"prior": "photons"}),
}


@pytest.mark.parametrize("name", CASES)
def test_a_tile_goes_there_and_back_and_no_iteration_waits_for_the_host(name):
    image, psf, options = CASES[name]
    with mock_device() as device:
        reads, job = [], prepare(image, psf, device="mps", **options)
        assert device.operations == 0
        result = job.run(progress=lambda *_: reads.append(device.reads), misfit=name == "photons")
        assert device.operations > 100
    # A read may fall between the phases of a run: after its warm start, and at its end.
    assert len(reads) >= 8
    assert np.count_nonzero(np.diff(reads)) <= 2
    assert result.image.dtype == image.dtype
    assert psnr(result.image / image.max(), deblur(image, psf, **options) / image.max()) > 50


def test_the_mock_device_refuses_what_a_real_one_does():
    with mock_device() as device:
        there = torch.ones(3).to("mps")
        with pytest.raises(RuntimeError, match="mixes"):
            there[:2] + torch.ones(2)
        with pytest.raises(TypeError, match="float64"):
            there.double()
        assert (float(there.sum()), there.cpu().is_cpu, device.reads) == (3, True, 2)


def test_a_tensor_comes_back_on_its_own_device():
    image = torch.tensor(OBSERVED, dtype=torch.float32)
    with mock_device():
        stays, visits = (
            deblur(image.to("mps"), STREAK, prior="tv", device=d) for d in (None, "cpu")
        )
        assert (stays.device.type, visits.device.type) == ("mps", "mps")
        assert deblur(image, STREAK, prior="tv", device="auto").is_cpu
        assert_allclose(stays.cpu(), visits.cpu(), atol=1e-4)


def test_tiles_fit_the_memory_of_the_device():
    image, lines = photograph((24, 400))[1], []
    with mock_device(free=10**6):
        prepare(image, STREAK, prior="tv", device="auto", report=lines.append)
    assert re.search(r"on mps; in \d+ tiles", lines[0])
    with mock_device(free=1000), pytest.raises(ValueError, match=r"bytes free.*device='cpu'"):
        prepare(image, STREAK, device="mps")


def test_a_model_is_not_copied_to_the_cpu_in_silence():
    with mock_device():
        model = PNPD(2, learnable=True).to("mps")
        with pytest.warns(UserWarning, match="model lies on mps.*pass device="):
            deblur(OBSERVED, STREAK, model=model)


@pytest.mark.parametrize(
    ("device", "said"),
    [("cuda:99", "finds (none|only).*'auto'"), ("gpu", "must be"), (0, "must be")],
)
def test_a_device_that_is_not_there_is_named(device, said):
    with pytest.raises(ValueError, match=said):
        deblur(OBSERVED, STREAK, device=device)
