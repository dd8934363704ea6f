"""One call with nothing tuned: `deblur` on a megapixel, and the whole `pnpd deblur` process.

The picture is scikit-image's `camera`, mirrored out to 1000², with a generated shake PSF of 21
pixels and 1% noise. `richardson_lucy` gets a mirrored margin, which spares it its black border, and
the number of iterations that is best against the truth.

The process restores a 256² PNG, after a first run has filled the caches.
"""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image
from skimage.data import camera
from skimage.restoration import richardson_lucy

from benchmarks.pictures import photograph, psnr
from benchmarks.search import climb
from benchmarks.timing import medians, table
from pnpd_torch import deblur
from pnpd_torch.learning.random_psfs import random_psf

EXTENT = 21


def _case(side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng, size = np.random.default_rng(0), side + EXTENT - 1
    psf = random_psf("shake", EXTENT, rng).numpy()
    scene = np.pad(camera() / 255, (0, size), "symmetric")[:size, :size]
    return *photograph(scene, psf, 0.01, rng), psf


def _call(side: int, repeats: int) -> str:
    truth, observed, psf = _case(side)

    def lucy(iterations: int) -> np.ndarray:
        restored = richardson_lucy(np.pad(observed, EXTENT, "symmetric"), psf, iterations)
        return restored[EXTENT:-EXTENT, EXTENT:-EXTENT]

    (count,), _ = climb(lambda point: psnr(lucy(max(point[0], 1)), truth), (12,))
    runs = {
        "`deblur`": partial(deblur, observed, psf),
        '`deblur(prior="learned")`': partial(deblur, observed, psf, prior="learned"),
        f"`richardson_lucy`, {count} iterations": partial(lucy, max(count, 1)),
    }
    seconds, scores = (
        medians(runs, repeats),
        {name: psnr(run(), truth) for name, run in runs.items()},
    )
    rows = [
        [name, f"{1e3 * s:.0f}", f"{s / seconds['`deblur`']:.1f}", f"{scores[name]:.2f}"]
        for name, s in seconds.items()
    ]
    return table([f"{side}² pixels", "ms", "Over `deblur`", "PSNR, dB"], rows)


def _process(repeats: int) -> str:
    _, observed, psf = _case(256)
    with tempfile.TemporaryDirectory() as folder:
        Image.fromarray(np.round(255 * observed).astype(np.uint8)).save(Path(folder) / "in.png")
        Image.fromarray(np.round(255 * psf / psf.max()).astype(np.uint8)).save(
            Path(folder) / "k.png"
        )
        run = partial(subprocess.run, cwd=folder, check=True, capture_output=True)
        command = ["-m", "pnpd_torch", "deblur", "in.png", "--psf", "k.png", "-o", "out.png"]
        runs = {
            "torch": partial(run, [sys.executable, "-c", "import torch"]),
            "pnpd": partial(run, [sys.executable, *command, "--force"]),
        }
        bare, whole = medians(runs, repeats).values()
    header = ['`python -c "import torch"`, s', "`pnpd deblur`, s", "Ratio (≤ 1.4)"]
    return table(header, [[f"{bare:.2f}", f"{whole:.2f}", f"{whole / bare:.2f}"]])


def measure(data: Path | None, quick: bool) -> str:
    return f"{_call(48, 1) if quick else _call(1000, 9)}\n\n{_process(1 if quick else 9)}"
