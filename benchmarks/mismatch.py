"""The test of a given PSF: how often it blames a right one, and how often it finds a wrong one.

Each picture is a photograph, or one time in four a page, stars, cells or a repeating pattern, under
a random Gaussian, disk, line or shake of 9 to 45 pixels. Half of the cameras add only white noise;
the others may have a tone curve, clipped lights, a colour mosaic and JPEG. A rough PSF is the right
one as it might be measured or estimated. The photographs are those of `gb82/`, or without
them scikit-image's. The time is that of the test over that of `deblur`, on a right shake, which
takes the longest.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image
from scipy import ndimage, signal
from skimage import color
from skimage import data as samples

from benchmarks.pictures import photograph
from benchmarks.progress import shown
from benchmarks.timing import medians, table
from pnpd_torch import deblur, disk_psf, gaussian_psf, motion_psf
from pnpd_torch.blind.mismatch import Mismatch, find_mismatch
from training import lenses, scenes
from training.blurs import lit, log_uniform
from training.cameras import Camera

PICTURES = 400
# What is given in place of the right PSF, and the fault that should be named.
EXPECTED = {
    "right": None,
    "rough": None,
    "too narrow": None,
    "1.5 times as wide": "too wide",
    "twice as wide": "too wide",
    "turned by 30° to 90°": "turned",
    "mirrored": "flipped",
    "turned by 180°": "flipped",
}


class Case(NamedTuple):
    scene: str
    blur: str
    picture: NDArray
    psfs: dict[str, NDArray]


def _windows(size: int, rng: np.random.Generator) -> NDArray:
    down, across = (np.arange(size) % n < n * rng.uniform(0.3, 0.7) for n in rng.integers(6, 30, 2))
    return ndimage.gaussian_filter(0.75 - rng.uniform(0.2, 0.6) * np.outer(down, across), 0.6)


DRAWN = {
    "text": scenes.text,
    "stars": scenes.stars,
    "cells": scenes.fluorescence,
    "stripes": scenes.stripes,
    "windows": _windows,
}


def _zoomed(psf: NDArray, zoom: float) -> NDArray:
    return ndimage.zoom(
        psf, (round(len(psf) * zoom) | 1) / len(psf), order=1, grid_mode=True, mode="grid-constant"
    )


def random_shake(size: int, rng: np.random.Generator) -> NDArray:
    """Of the PSFs that the priors learn from, only shake changes under a half turn."""
    while True:
        psf = lenses.true_psf(size, rng)
        if not np.allclose(psf, np.flip(psf), atol=1e-6):
            return psf


def _psfs(blur: str, size: int, rng: np.random.Generator) -> dict[str, NDArray]:
    angle, turn = rng.uniform(0, 180), rng.uniform(30, 90) * rng.choice((-1, 1))
    if blur == "shake":
        shake = random_shake(size, rng)
    make = {
        "Gaussian": lambda zoom: gaussian_psf(zoom * size / 8).numpy(),
        "disk": lambda zoom: disk_psf(zoom * size / 3.5).numpy(),
        "line": lambda zoom: motion_psf(zoom * size, angle).numpy(),
        "shake": lambda zoom: _zoomed(shake, zoom),
    }[blur]
    psf, rough = make(1), rng.choice((lenses.mismeasured, lenses.estimated))
    psfs = {"right": psf, "rough": rough(np.pad(psf, 2), rng), "too narrow": make(0.7)}
    psfs |= {"1.5 times as wide": make(1.5), "twice as wide": make(2)}
    if blur == "line":
        psfs["turned by 30° to 90°"] = motion_psf(size, angle + turn).numpy()
    if blur == "shake":
        psfs["turned by 30° to 90°"] = ndimage.rotate(psf, turn, order=1)
        psfs |= {"mirrored": np.flip(psf, rng.integers(2)), "turned by 180°": np.flip(psf)}
    return {name: np.float32(each / each.sum()) for name, each in psfs.items()}


def cases(photographs: list[NDArray], count: int) -> Iterator[Case]:
    rng = np.random.default_rng(3)
    for n in shown(range(count), "picture"):
        side = int(log_uniform(180, 500, rng))
        name = "photograph" if n % 4 else str(rng.choice(list(DRAWN)))
        scene = (
            DRAWN[name](side, rng) if name in DRAWN else photographs[rng.integers(len(photographs))]
        )
        top, left = (rng.integers(max(each - side, 0) + 1) for each in scene.shape)
        scene, plain = scene[top : top + side, left : left + side], rng.random() < 0.5
        scene = scene if plain or name in DRAWN else lit(scene, rng)
        blur = str(rng.choice(("Gaussian", "disk", "line", "shake"), p=(0.2, 0.2, 0.2, 0.4)))
        psfs = _psfs(blur, int(log_uniform(9, min(45, side / 6), rng)) | 1, rng)
        camera = Camera.draw(log_uniform(0.002, 0.03, rng), plain, rng)
        exposed = camera.expose(scene, partial(signal.fftconvolve, in2=psfs["right"], mode="valid"))
        yield Case(name, blur, camera.record(exposed[None], rng)[0], psfs)


def photographs_in(data: Path | None) -> list[NDArray]:
    """In grey, from 0 to 1."""
    files = [] if data is None else sorted((data / "gb82").glob("*"))
    pictures = [np.asarray(Image.open(file).convert("RGB")) for file in files]
    pictures = pictures or [samples.astronaut(), samples.coffee(), samples.chelsea()]
    return [np.float32(color.rgb2gray(each)) for each in pictures]


def _tested(picture: NDArray, psf: NDArray, counts: bool = False) -> Mismatch | None:
    batch, kernel = (torch.from_numpy(each)[None, None] for each in (picture, psf))
    return find_mismatch(batch, None, kernel, counts, lambda: None)


def _rates(photographs: list[NDArray], count: int) -> str:
    tried, warned, named = Counter(), Counter(), Counter()
    for case in cases(photographs, count):
        for given, psf in case.psfs.items():
            fault = _tested(case.picture, psf, case.scene in ("stars", "cells"))
            key = given, case.scene == "photograph"
            tried[key] += 1
            warned[key] += fault is not None
            named[key] += fault is not None and fault.kind == EXPECTED[given]
    rows = [
        [
            given,
            *(f"{warned[given, real]} of {tried[given, real]}" for real in (True, False)),
            named[given, True] + named[given, False] if fault else "",
        ]
        for given, fault in EXPECTED.items()
    ]
    return table(["The PSF is", "Photographs warned", "Others warned", "Rightly named"], rows)


def times_beside_deblur(
    check: Callable[[NDArray, NDArray], object], scene: NDArray, quick: bool
) -> str:
    sides, repeats = ((64,), 1) if quick else ((256, 1024), 7)
    rng, rows = np.random.default_rng(0), []
    psf = random_shake(21, rng)
    for side in sides:
        whole = np.pad(scene, (0, side), "symmetric")[: side + 20, : side + 20]
        picture = photograph(whole, psf, 0.01, rng)[1]
        runs = {"test": partial(check, picture, psf), "call": partial(deblur, picture, psf)}
        test, call = medians(runs, repeats).values()
        rows.append([f"{side}²", f"{1e3 * test:.0f}", f"{test / call:.3f}"])
    return table(["Picture", "Milliseconds", "Over `deblur`"], rows)


def measure(data: Path | None, quick: bool) -> str:
    photographs = photographs_in(data)
    times = times_beside_deblur(_tested, photographs[0], quick)
    return f"{_rates(photographs, 1 if quick else PICTURES)}\n\n{times}"
