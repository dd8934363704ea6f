"""A stack of 64 × 512 × 512 with a widefield PSF of 31³: `deblur`, told nothing, beside 30
iterations of scikit-image's `richardson_lucy`; and its peak memory in a fresh process.

Each is timed once, straight after a run that has touched its memory. On a virtual machine the
first touch of a page can cost more than all the work on it.
"""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from skimage.restoration import richardson_lucy

from benchmarks.counts import Exposure, photons, widefield
from benchmarks.memory import peak_above_import
from benchmarks.progress import say
from benchmarks.timing import table
from pnpd_torch import deblur
from training.photons.scenes import specimen


def _stack(extent: int, shape: tuple[int, ...]) -> Exposure:
    rng = np.random.default_rng(0)
    scene = np.pad(specimen((44, 80, 80), rng), [(0, size) for size in shape], "wrap")
    scene = scene[tuple(slice(size + extent - 1) for size in shape)]
    return Exposure.of(scene, widefield((extent,) * 3), 300, rng)


def _timed(name: str, run: Callable[[], np.ndarray]) -> tuple[float, np.ndarray]:
    say(f"timing {name}")
    began, result = time.perf_counter(), run()
    return time.perf_counter() - began, result


def measure(data: Path | None, quick: bool) -> str:
    stack = _stack(*((5, (8, 32, 32)) if quick else (31, (64, 512, 512))))
    _, frame, psf = stack
    rival = partial(richardson_lucy, photons(frame).clip(0), psf, clip=False)
    rival(1)
    lucy, theirs = _timed("richardson_lucy", partial(rival, 30))
    deblur(frame, psf)
    ours, restored = _timed("deblur", partial(deblur, frame, psf))
    peak = "" if quick else f"{peak_above_import(frame, psf) / 2**30:.2f}"
    scores = (f"{stack.score(each):.2f}" for each in (theirs, photons(restored)))
    header = ["`richardson_lucy`, s", "`deblur`, s", "Ratio", "Its score, dB", "Ours"]
    row = [f"{lucy:.1f}", f"{ours:.1f}", f"{lucy / ours:.1f}", *scores, peak]
    return table([*header, "Peak above the import, GiB"], [row])
