"""The PSNR of `deblur(observed, psf)` on Set12 and on the photographs of Levin et al.

Set12 is blurred by Levin's kernels without wrapping round, made noisy and stored in 8 bits. "Frame"
scores all that was observed, with kernel i mod 8 for image i. "Inner" takes all 96 pairs and leaves
out 30 pixels at each side of the original, close to Nan, Quan and Ji (CVPR 2020). A captured
photograph is scored without 15 pixels at each side, at its best shift in quarter pixels.
"""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from scipy import ndimage
from skimage.registration import phase_cross_correlation

from benchmarks.pictures import photograph, psnr
from benchmarks.search import climb
from benchmarks.timing import table
from pnpd_torch import deblur

NOISES = (0.01, 0.03, 0.05)


def _load(path: Path) -> NDArray:
    return np.asarray(Image.open(path), np.float32) / 255


def _inside(rim: int) -> tuple[slice, slice]:
    return (slice(rim, -rim or None),) * 2


def _simulated(pairs: list[tuple[NDArray, NDArray]], noise: float, prior: str, rim: int) -> float:
    rng, scores = np.random.default_rng(0), []
    for scene, psf in pairs:
        truth, observed = photograph(scene, psf, noise, rng)
        scored = _inside(max(rim - len(psf) // 2, 0))
        scores.append(psnr(deblur(observed, psf, prior=prior)[scored], truth[scored]))
    return float(np.mean(scores))


def _captured(file: Path, kernels: list[NDArray], prior: str) -> float:
    scene, kernel, _ = file.stem.split("_")
    truth, scored = _load(file.with_stem(scene)), _inside(15)
    # The kernels are published the other way round.
    psf = np.flip(kernels[int(kernel.removeprefix("kernel")) - 1])
    restored = deblur(_load(file), psf, prior=prior)

    def score(quarters: tuple[int, ...]) -> float:
        return psnr(ndimage.shift(restored, np.divide(quarters, 4), order=1)[scored], truth[scored])

    shift = phase_cross_correlation(truth, restored, normalization=None)[0]
    return climb(score, tuple(4 * int(pixels) for pixels in shift))[1]


def measure(data: Path | None, quick: bool) -> str:
    if data is None:
        return "Skipped: this needs a data folder with set12/, captured/ and levin_kernels.npz."
    with np.load(data / "levin_kernels.npz") as archive:
        kernels = list(archive.values())
    scenes = [_load(file) for file in sorted((data / "set12").glob("*.png"))]
    files = sorted((data / "captured").glob("*_kernel*.png"))
    some = [(scene, kernels[index % len(kernels)]) for index, scene in enumerate(scenes)]
    every = [(scene, psf) for scene in scenes for psf in kernels]
    if quick:
        some = every = [(scenes[0][:72, :72], kernels[0])]
        files = files[:1]
    rows = []
    for prior in ("tv", "learned"):
        scores = [_simulated(some, noise, prior, 0) for noise in NOISES]
        scores.append(np.mean([_captured(file, kernels, prior) for file in files]))
        scores += [_simulated(every, noise, prior, 30) for noise in NOISES]
        rows.append([f"`{prior}`", *(f"{score:.2f}" for score in scores)])
    return table(["dB", "Frame, 1%", "3%", "5%", "Captured", "Inner, 1%", "3%", "5%"], rows)
