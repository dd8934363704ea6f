"""`deblur` away from the usual test: other PSFs, noise levels, faults and kinds of picture.

No picture here was trained on. "Best fixed TV" is PNPD with 30 iterations and the open boundary,
whose λ and ν are searched for each case with the truth at hand.
"""

import io
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image
from skimage import color
from skimage import data as bundled

from benchmarks.pictures import photograph, psnr
from benchmarks.progress import shown
from benchmarks.search import climb
from benchmarks.timing import table
from pnpd_torch import PNPD, TV, DivergenceError, deblur, disk_psf, gaussian_psf, motion_psf
from pnpd_torch.learning.random_psfs import FAMILIES, random_psf
from training.scenes import fluorescence, stars

PRIORS = ("tv", "learned", "auto")
SIZES, NOISES = (3, 9, 21, 41, 65), (0, 0.003, 0.01, 0.03, 0.1)


class Case(NamedTuple):
    truth: NDArray
    observed: NDArray
    psf: NDArray


def _case(scene: NDArray, psf: torch.Tensor, noise: float = 0.01) -> Case:
    return Case(*photograph(scene, psf, noise, np.random.default_rng(7)), psf.numpy())


def _best_fixed(case: Case) -> float:
    planes, truth = (np.moveaxis(np.atleast_3d(a), 2, 0) for a in (case.observed, case.truth))

    def score(point: tuple[int, ...]) -> float:
        nu, weight = 0.05 * 2.0 ** point[0], 1e-3 * 2 ** (point[1] / 2)
        solver = PNPD(30, weight / nu, nu, boundary="open", regularizer=TV(coupled=True))
        try:
            return round(psnr(solver(torch.tensor(planes), torch.tensor(case.psf)), truth), 2)
        except DivergenceError:
            return -np.inf

    return climb(score, (0, 0))[1]


def _scores(case: Case) -> list[float]:
    """Of the input, the best fixed TV, and each prior."""
    restore = partial(deblur, case.observed, case.psf, -1 if case.observed.ndim == 3 else None)
    priors = [psnr(restore(prior), case.truth) for prior in PRIORS]
    return [psnr(case.observed, case.truth), _best_fixed(case), *priors]


def _blurs(quick: bool) -> str:
    """A cell holds the mean and the worst of the four families, each on a picture of its own."""
    scenes = [
        color.rgb2gray(p) for p in (bundled.chelsea(), bundled.stereo_motorcycle()[0][100:, 200:])
    ]
    scenes += [bundled.coins() / 255, bundled.camera()[60:, 120:] / 255]
    side, rng, rows = 40 if quick else 300, np.random.default_rng(7), []
    for turn, size in enumerate(SIZES[:1] if quick else SIZES):
        psfs = [random_psf(family, size, rng) for family in FAMILIES[: 1 if quick else None]]
        for noise in shown(NOISES[-1:] if quick else NOISES, f"PSFs of {size}, noise"):
            cases = [
                _case(scenes[(n + turn) % 4][:side, :side], p, noise) for n, p in enumerate(psfs)
            ]
            before, fixed, *priors = np.transpose([_scores(case) for case in cases])
            gains = [f"{(p - fixed).mean():+.2f} ({(p - fixed).min():+.2f})" for p in priors]
            least = (np.min(priors, axis=0) - before).min()
            means = [f"{scores.mean():.2f}" for scores in (before, fixed)]
            rows.append([size, f"{noise:.1%}", *means, *gains, f"{least:+.2f}"])
    gains = [f"`{prior}` over it: mean (worst)" for prior in PRIORS]
    header = ["PSF, pixels", "Noise", "Input", "Best fixed TV", *gains, "Least gain over the input"]
    return table(header, rows)


def _as_jpeg(case: Case, quality: int) -> Case:
    file = io.BytesIO()
    Image.fromarray(np.round(255 * case.observed).astype(np.uint8)).save(
        file, "JPEG", quality=quality
    )
    return case._replace(observed=np.asarray(Image.open(file), np.float32) / 255)


def oddities(side: int) -> Iterator[tuple[str, Case]]:
    rng, scene = np.random.default_rng(7), bundled.camera()[60:, 120:][:side, :side] / 255
    shake = random_psf("shake", 15, rng)
    shapes = {
        "Gaussian": (gaussian_psf, 2.0),
        "Disk": (disk_psf, 5.0),
        "Motion": (motion_psf, 15.0),
    }
    for name, (psf, width) in shapes.items():
        for fault, factor in (("wide", 1.1), ("narrow", 0.9)):
            case = _case(scene, psf(width))._replace(psf=psf(width * factor).numpy())
            yield f"{name}, given 10% too {fault}", case
    yield "JPEG of quality 75", _as_jpeg(_case(scene, shake, 0.005), 75)
    yield "Clipped highlights", _case(1.5 * scene, shake)
    yield "Text", _case(bundled.page()[:side, :side] / 255, gaussian_psf(1.2))
    yield "Star field (synthetic)", _case(stars(side, rng), gaussian_psf(2.0))
    sky = np.full((side, side), 0.002)
    sky[tuple(rng.integers(8, side - 8, (2, 6)))] = 1
    yield "Six bright stars on an empty sky", _case(sky, gaussian_psf(1.0), 1e-4)
    yield "Fluorescence (synthetic)", _case(fluorescence(side, rng), gaussian_psf(2.0))
    yield "Clean, with a PSF of one pixel", _case(scene, torch.ones(1, 1), 0)


def stripes(side: int) -> Iterator[tuple[str, Case]]:
    """A blur leaves bars that run along it as they are, so only the noise can be taken off."""
    for period in (4, 16, 40):
        bars = 0.15 + 0.7 * (np.arange(side) // (period // 2) % 2)
        scene = np.tile(bars[:, None], side)
        yield f"Bars along the motion, period {period}", _case(scene, motion_psf(15.0))


def _colour(side: int) -> str:
    """A fringe is an error in the colour differences, so their PSNR is given too."""
    pictures = {"cat": bundled.chelsea(), "motorcycle": bundled.stereo_motorcycle()[0][100:, 200:]}
    rows, psf = [], random_psf("shake", 15, np.random.default_rng(7))
    for name, picture in pictures.items():
        case = _case(picture[:side, :side] / 255, psf, 0.02)
        for prior in PRIORS:
            together = deblur(case.observed, case.psf, -1, prior)
            apart = np.moveaxis(
                deblur(np.moveaxis(case.observed, 2, 0), case.psf, None, prior), 0, 2
            )
            scores = [psnr(result, case.truth) for result in (together, apart)]
            scores += [psnr(_chroma(result), _chroma(case.truth)) for result in (together, apart)]
            rows.append([f"{name}, `{prior}`", *(f"{score:.2f}" for score in scores)])
    return table(["Colour, dB", "Coupled", "Apart", "Chroma, coupled", "Chroma, apart"], rows)


def _chroma(picture: NDArray) -> NDArray:
    return 0.5 + picture - picture.mean(axis=2, keepdims=True)


def _scale(side: int) -> str:
    truth, observed, psf = _case(bundled.camera()[60:, 120:][:side, :side] / 255, disk_psf(4))
    rows = []
    for prior in PRIORS:
        restore = partial(deblur, psf=psf, prior=prior)
        plain = restore(observed)
        drift = max(np.abs(restore(c * observed) / c - plain).max() for c in (1e-6, 1e-3, 1e3, 1e6))
        depths = [
            psnr(restore(np.round(white * observed).astype(dtype)) / white, truth)
            for white, dtype in ((255, np.uint8), (4095, np.uint16))
        ]
        rows.append([f"`{prior}`", f"{drift:.0e}", *(f"{score:.2f}" for score in depths)])
    drift_title = "Largest change under a factor from 1e-6 to 1e6"
    return table(["Scale", drift_title, "8 bits, dB", "12 bits in 16, dB"], rows)


def measure(data: Path | None, quick: bool) -> str:
    side = 40 if quick else 300
    cases = [*oddities(side), *stripes(side)]
    rows = [[name, *(f"{s:.2f}" for s in _scores(case))] for name, case in cases]
    odd = table(["dB", "Input", "Best fixed TV", *(f"`{prior}`" for prior in PRIORS)], rows)
    return "\n\n".join([_blurs(quick), odd, _colour(side), _scale(side)])
