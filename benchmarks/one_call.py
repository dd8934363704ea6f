"""One call with nothing tuned: `deblur` on a megapixel, and the whole `pnpd deblur` process.

Each picture has 1% noise. The first is scikit-image's `camera`, mirrored out to 1000², with a
generated shake PSF of 21 pixels. With the data, the second is the first four 512² images of Set12
side by side, with Levin's first kernel. `richardson_lucy` gets a mirrored margin, which spares it
its black border, and the number of iterations that is best against the truth.

The process restores a 256² PNG, after a first run has filled the caches.
"""

import subprocess
import sys
import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np
from PIL import Image
from skimage.data import camera, chelsea
from skimage.restoration import richardson_lucy

from benchmarks.pictures import photograph, psnr
from benchmarks.search import climb
from benchmarks.timing import medians, table
from pnpd_torch import deblur
from pnpd_torch.learning.random_psfs import random_psf
from pnpd_torch.priors.layer import NAMES

EXTENT = 21

Case = tuple[np.ndarray, np.ndarray, np.ndarray]


def _camera(side: int) -> Case:
    rng, size = np.random.default_rng(0), side + EXTENT - 1
    psf = random_psf("shake", EXTENT, rng).numpy()
    scene = np.pad(camera() / 255, (0, size), "symmetric")[:size, :size]
    return *photograph(scene, psf, 0.01, rng), psf


def _set12(data: Path) -> Case:
    images = (np.asarray(Image.open(file)) / 255 for file in sorted(data.glob("set12/*.png")))
    large = [image for image in images if len(image) == 512]
    with np.load(data / "levin_kernels.npz") as kernels:
        psf = kernels["k1"].astype(np.float32)
    return *photograph(np.block([large[:2], large[2:4]]), psf, 0.01, np.random.default_rng(0)), psf


def _call(name: str, case: Case, repeats: int) -> str:
    truth, observed, psf = case

    def lucy(iterations: int) -> np.ndarray:
        restored = richardson_lucy(np.pad(observed, EXTENT, "symmetric"), psf, iterations)
        return restored[EXTENT:-EXTENT, EXTENT:-EXTENT]

    @cache
    def score(iterations: int) -> float:
        return psnr(lucy(iterations), truth)

    def best_near(start: int, stride: int) -> int:
        def count(point: tuple[int, ...]) -> int:
            return max(start + stride * point[0], 1)

        return count(climb(lambda point: score(count(point)), (0,))[0])

    count = best_near(best_near(20, 5), 1)
    runs = {
        **{f"`{name}`": partial(deblur, observed, psf, prior=name) for name in NAMES},
        f"`richardson_lucy`, {count} iterations": partial(lucy, count),
    }
    seconds, scores = (
        medians(runs, repeats),
        {name: psnr(run(), truth) for name, run in runs.items()},
    )
    rows = [
        [method, f"{1e3 * s:.0f}", f"{s / seconds['`tv`']:.1f}", f"{scores[method]:.2f}"]
        for method, s in seconds.items()
    ]
    return table([f"{name}, {len(observed)}²", "ms", "Over `tv`", "PSNR, dB"], rows)


def _colour(side: int, repeats: int) -> str:
    """`chelsea`, mirrored out to the size, beside its own brightness."""
    rng, size = np.random.default_rng(0), side + EXTENT - 1
    psf = random_psf("shake", EXTENT, rng).numpy()
    scene = np.pad(chelsea() / 255, [(0, size), (0, size), (0, 0)], "symmetric")[:size, :size]
    grey, colour = (photograph(each, psf, 0.01, rng)[1] for each in (scene.mean(axis=2), scene))
    runs = {"grey": partial(deblur, grey, psf), "colour": partial(deblur, colour, psf, -1)}
    first, second = medians(runs, repeats).values()
    row = [f"{1e3 * first:.0f}", f"{1e3 * second:.0f}", f"{second / first:.2f}"]
    return table([f"`deep`, {side}²: grey, ms", "Colour, ms", "Ratio"], [row])


def _process(repeats: int) -> str:
    _, observed, psf = _camera(256)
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
    header = ['`python -c "import torch"`, s', "`pnpd deblur`, s", "Ratio"]
    return table(header, [[f"{bare:.2f}", f"{whole:.2f}", f"{whole / bare:.2f}"]])


def measure(data: Path | None, quick: bool) -> str:
    cases = {"`camera`": _camera(48 if quick else 1000)}
    if data is not None and not quick:
        cases["Set12"] = _set12(data)
    repeats, few = (1, 1) if quick else (7, 5)
    calls = [_call(*case, repeats) for case in cases.items()]
    return "\n\n".join([*calls, _colour(48 if quick else 1000, few), _process(few)])
