"""Counted photons: `deblur`, told nothing, beside Richardson–Lucy.

- Scenes: each of `scenes/*.tif` in the data, or else a generated specimen in 2D and 3D, at peaks of
  30 and 1000 photons. Pictures get an Airy pattern of 4 pixels, and volumes a widefield PSF. The
  rival stops at its best score within 400 iterations; its time is that of running so far.
- Stars: the error of each one's flux in an aperture, over three orders of brightness.
"""

from collections import deque
from functools import partial
from itertools import islice, product
from pathlib import Path

import numpy as np
import tifffile

from benchmarks.counts import Exposure, flux_errors, photons, star_field, widefield
from benchmarks.progress import shown
from benchmarks.timing import medians, table
from pnpd_torch import airy_psf, deblur
from training.photons.scenes import specimen

_PRIORS = "auto", "hessian"


def _row(exposure: Exposure, most: int) -> list[object]:
    best, count = exposure.best_of_lucy(most)
    ours = partial(deblur, exposure.frame, exposure.psf)
    runs = {"lucy": lambda: deque(islice(exposure.lucy(), count), 0), "ours": ours}
    lucy, own = medians(runs, 1).values()
    gains = [f"{exposure.score(photons(ours(prior=name))) - best:+.2f}" for name in _PRIORS]
    return [f"{best:.2f} ({count})", *gains, f"{lucy / own:.1f}"]


def _scenes(data: Path | None, quick: bool) -> str:
    rng, files = np.random.default_rng(0), sorted(data.glob("scenes/*.tif")) if data else []
    shapes = [(64, 64)] if quick else [(256, 256), (40, 96, 96)]
    scenes = {file.stem: tifffile.imread(file).astype(float) for file in files}
    scenes = scenes or {f"{len(shape)}D": specimen(shape, rng) for shape in shapes}
    psfs = {2: airy_psf(4.0, size=25).numpy(), 3: widefield((11, 15, 15))}
    rows = [
        [name, peak, *_row(Exposure.of(scene, psfs[scene.ndim], peak, rng), 5 if quick else 400)]
        for (name, scene), peak in shown(
            product(scenes.items(), (30, 1000)[: 2 - quick]), "exposure"
        )
    ]
    header = ["Scene", "Peak", "Its best, dB (iterations)", "`auto`", "`hessian`"]
    return table([*header, "Its time over `auto`'s"], rows)


def _stars(quick: bool) -> str:
    (truth, frame, psf), apertures = star_field(80 if quick else 512, np.random.default_rng(0))
    rows = []
    for prior in _PRIORS:
        errors = abs(flux_errors(photons(deblur(frame, psf, prior=prior)), truth, apertures))
        rows.append([f"`{prior}`", *(f"{np.median(e):.1%}" for e in np.array_split(errors, 3))])
    return table(["Median error of the flux", "1e3 to 1e4 photons", "To 1e5", "To 1e6"], rows)


def measure(data: Path | None, quick: bool) -> str:
    return "\n\n".join([_scenes(data, quick), _stars(quick)])
