import numpy as np
import pytest
from scipy.ndimage import convolve

from pnpd_torch.cli import main
from pnpd_torch.pictures import restoring
from pnpd_torch.restore.opening import open_job


@pytest.fixture
def pnpd(tmp_path, monkeypatch, capsys):
    """Run the command in an empty folder. Gives its status and its lines on standard error."""
    monkeypatch.chdir(tmp_path)

    def run(words, *more):
        status = main([*words.split(), *more])
        lines = capsys.readouterr().err.splitlines()
        # With a cold cache, this notice falls to whichever test first needs a kernel.
        return status, [line for line in lines if not line.startswith("pnpd: compiling the CPU")]

    return run


@pytest.fixture
def before_each_job(monkeypatch):
    """Give it a function, which then sees the arguments of each job that the command opens."""

    def install(look):
        monkeypatch.setattr(
            restoring, "open_job", lambda *a, **k: (look(*a, **k), open_job(*a, **k))[1]
        )

    return install


@pytest.fixture(scope="session")
def scene():
    """Sharp 8-bit colour squares, a lopsided PSF, and the squares blurred by it."""
    random = np.random.default_rng(0)
    sharp = np.kron(random.integers(30, 220, (5, 6, 3)), np.ones((8, 8, 1)))
    psf = np.array([[3.0, 0, 0, 0, 0], [0, 2, 4, 1, 0], [0, 0, 0, 1, 2]])
    blurred = convolve(sharp, psf[..., None] / psf.sum()) + random.normal(0, 1, sharp.shape)
    return sharp.astype(np.uint8), psf, blurred.round().astype(np.uint8)
