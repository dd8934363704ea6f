"""The PSNR of `deblur(observed, psf)` on public test pictures.

Set12 is blurred by Levin's kernels without wrapping round, made noisy and stored in 8 bits. All 96
pairs are scored without 30 pixels at each side of the original, close to Nan, Quan and Ji (CVPR
2020). A captured photograph is scored without 15 pixels at each side, at its best shift in quarter
pixels; "rough" gives it a PSF that a blind method estimated. The colour scenes of Lai et al. get
shake of 31 to 75 pixels and 1% noise, and the lights of the two saturated ones are four times too
bright for the sensor.
"""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from scipy import ndimage
from skimage.registration import phase_cross_correlation

from benchmarks.pictures import photograph, psnr
from benchmarks.progress import shown
from benchmarks.search import climb
from benchmarks.timing import table
from pnpd_torch import deblur
from pnpd_torch.priors.layer import NAMES

NOISES = (0.01, 0.03, 0.05)


def _load(path: Path, mode: str = "L") -> NDArray:
    return np.asarray(Image.open(path).convert(mode), np.float32) / 255


def _inside(rim: int) -> tuple[slice, slice]:
    return (slice(rim, -rim or None),) * 2


def _simulated(pairs: list[tuple[NDArray, NDArray]], noise: float, prior: str, rim: int) -> float:
    rng, scores = np.random.default_rng(0), []
    for scene, psf in shown(pairs, f"{prior} at a noise of {noise}, picture"):
        truth, observed = photograph(scene, psf, noise, rng)
        scored = _inside(max(rim - len(psf) // 2, 0))
        scores.append(psnr(deblur(observed, psf, prior=prior)[scored], truth[scored]))
    return float(np.mean(scores))


def _captured(file: Path, kernels: list[NDArray] | None, prior: str) -> float:
    """Without `kernels`, with the PSF that a blind method estimated."""
    scene, kernel, _ = file.stem.split("_")
    truth, scored = _load(file.with_stem(scene)), _inside(15)
    if kernels is None:
        psf = _load(file.parents[1] / "rough_kernels" / f"{scene}_{kernel}.png")
    else:  # they are published the other way round
        psf = np.flip(kernels[int(kernel.removeprefix("kernel")) - 1])
    restored = deblur(_load(file), psf, prior=prior)

    def score(quarters: tuple[int, ...]) -> float:
        return psnr(ndimage.shift(restored, np.divide(quarters, 4), order=1)[scored], truth[scored])

    shift = phase_cross_correlation(truth, restored, normalization=None)[0]
    return climb(score, tuple(4 * int(pixels) for pixels in shift))[1]


def _colour(data: Path, prior: str, quick: bool) -> list[float]:
    """The mean over all scenes, and that of the saturated ones."""
    rng, scores = np.random.default_rng(0), {}
    kernels = [_load(file) for file in sorted((data / "large_kernels").glob("*.png"))]
    for index, file in enumerate(sorted((data / "colour").glob("*.png"))):
        scene, psf = _load(file, "RGB"), kernels[index % len(kernels)]
        scene = scene[:160, :160] if quick else scene
        if "saturated" in file.stem:
            scene = np.where(scene > 0.9, scene + 30 * (scene - 0.9), scene)
        truth, observed = photograph(scene, psf / psf.sum(), 0.01, rng)
        scores[file.stem] = psnr(deblur(observed, psf, -1, prior), truth)
    saturated = [score for name, score in scores.items() if "saturated" in name]
    return [np.mean(list(scores.values())), np.mean(saturated)]


def measure(data: Path | None, quick: bool) -> str:
    if data is None:
        return "Skipped: this needs a data folder; see docs/benchmarks.md."
    with np.load(data / "levin_kernels.npz") as archive:
        kernels = list(archive.values())
    scenes = [_load(file) for file in sorted((data / "set12").glob("*.png"))]
    files = sorted((data / "captured").glob("*_kernel*.png"))
    every = [(scene, psf) for scene in scenes for psf in kernels]
    if quick:
        every = [(scenes[0][:72, :72], kernels[0])]
        files = files[:1]
    rows = []
    for prior in NAMES:
        scores = [_simulated(every, noise, prior, 30) for noise in NOISES]
        scores += [
            np.mean([_captured(f, given, prior) for f in files]) for given in (kernels, None)
        ]
        scores += _colour(data, prior, quick)
        rows.append([f"`{prior}`", *(f"{score:.2f}" for score in scores)])
    header = ["dB", "Set12, 1%", "3%", "5%", "Captured", "Rough PSFs", "Colour", "Saturated"]
    return table(header, rows)
