"""`deblur(image)` without a PSF: its PSNR, the harm that it does, and the time of its estimate.

The captured photographs and the colour scenes are those of `quality`. A picture without a PSF is
known only up to a shift, so each is scored at its best one, in quarter pixels. Round blurs and
sharp pictures are Set12's, with 1% noise under the blur. The time is that of `estimate_psf` on
scikit-image's `astronaut`, mirrored out to the size and shaken, over that of `prior="tv"` on a
grey megapixel.

The harm is counted on parts of the photographs in `gb82/`: three in four under a random blur of 5
to 45 pixels, with the cameras of `mismatch`, and the rest sharp. A picture is harmed if it comes
back more than 0.5 dB further from its scene.
"""

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from scipy import ndimage, signal
from skimage import color
from skimage import data as samples
from skimage.registration import phase_cross_correlation

from benchmarks.mismatch import photographs_in
from benchmarks.pictures import photograph, psnr
from benchmarks.progress import shown
from benchmarks.search import climb
from benchmarks.timing import medians, table
from pnpd_torch import deblur, disk_psf, estimate_psf, gaussian_psf
from pnpd_torch.learning.random_psfs import random_psf
from training.blurs import log_uniform
from training.cameras import Camera
from training.lenses import true_psf

SIGMAS, RADII = (1, 1.5, 2, 2.5, 3, 4), (2, 3, 5, 9, 15, 25)
HARM_PICTURES = 400
# The side of a picture, and of its shake.
TIMED = ((255, 21), (1024, 51), (4096, 101))


def _load(path: Path, mode: str = "L") -> NDArray:
    return np.asarray(Image.open(path).convert(mode), np.float32) / 255


def _aligned(image: NDArray, truth: NDArray, rim: int) -> float:
    image, truth, inside = np.atleast_3d(image), np.atleast_3d(truth), (slice(rim, -rim),) * 2

    def score(quarters: tuple[int, ...]) -> float:
        moved = ndimage.shift(image, (*np.divide(quarters, 4), 0), order=1)
        return psnr(moved[inside], truth[inside])

    greys = (each.mean(axis=2)[inside] - each.mean() for each in (truth, image))
    shift = phase_cross_correlation(*greys, upsample_factor=4, normalization=None)[0]
    return climb(score, tuple(round(4 * pixels) for pixels in shift))[1]


def _summed_up(name: str, pairs: list[tuple[NDArray, NDArray]], rim: int) -> list[str]:
    scores = []
    for truth, observed in shown(pairs, f"{name}, picture"):
        restored = deblur(observed, channel_axis=-1 if observed.ndim == 3 else None)
        scores.append([_aligned(each, truth, rim) for each in (observed, restored)])
    before, after = np.transpose(scores)
    return [name, f"{before.mean():.2f}", f"{after.mean():.2f}", f"{min(after - before):+.2f}"]


def _shaken(data: Path, count: int | None) -> str:
    files = sorted((data / "captured").glob("*_kernel*.png"))[:count]
    captured = [(_load(file.with_stem(file.stem.split("_")[0])), _load(file)) for file in files]
    rng, colour = np.random.default_rng(0), []
    kernels = [_load(file) for file in sorted((data / "large_kernels").glob("*.png"))]
    for index, file in enumerate(sorted((data / "colour").glob("*.png"))[:count]):
        scene, psf = _load(file, "RGB"), kernels[index % len(kernels)]
        if "saturated" in file.stem:
            scene = np.where(scene > 0.9, scene + 30 * (scene - 0.9), scene)
        colour.append(photograph(scene, psf / psf.sum(), 0.01, rng))
    rows = [_summed_up("Captured", captured, 15), _summed_up("Colour", colour, 30)]
    return table(["dB", "Blurred", "Restored", "Least gain"], rows)


def _round(scenes: list[NDArray], count: int | None) -> str:
    """The widest disks get the last scenes, which are Set12's largest."""
    rng, rows, rest = np.random.default_rng(0), [], iter(scenes)
    for name, make, sizes in (("Gaussians", gaussian_psf, SIGMAS), ("Disks", disk_psf, RADII)):
        scores = []
        for size, scene in shown(zip(sizes[:count], rest, strict=False), name):
            psf = make(float(size)).numpy()
            truth, observed = photograph(scene, psf, 0.01, rng)
            results = observed, deblur(observed), deblur(observed, psf)
            scores.append([psnr(result, truth) for result in results])
        rows.append([name, *(f"{mean:.2f}" for mean in np.mean(scores, axis=0))])
    return table(["dB", "Blurred", "Restored", "With the true PSF"], rows)


def _sharp(scenes: list[NDArray]) -> str:
    changed = [psnr(result, s) for s in scenes if not np.array_equal(result := deblur(s), s)]
    worst = f"; the worst of the others is {min(changed):.1f} dB from its input" if changed else ""
    kept = len(scenes) - len(changed)
    return f"{kept} of {len(scenes)} sharp pictures come back as they were{worst}."


def shots(photographs: list[NDArray], count: int) -> Iterator[tuple[bool, NDArray, NDArray]]:
    """Whether each is sharp, its truth and its picture. The thresholds were set on seed 0."""
    rng = np.random.default_rng(1)
    for n in shown(range(count), "shot"):
        is_sharp, side = n % 4 == 3, int(log_uniform(230, 400, rng))
        whole = photographs[rng.integers(len(photographs))]
        top, left = (rng.integers(max(each - side, 0) + 1) for each in whole.shape)
        scene = whole[top : top + side, left : left + side]
        psf = np.ones((1, 1)) if is_sharp else true_psf(int(log_uniform(5, 45, rng)) | 1, rng)
        camera = Camera.draw(log_uniform(0.002, 0.02, rng), rng.random() < 0.5, rng)
        exposed = camera.expose(scene, partial(signal.fftconvolve, in2=psf, mode="valid"))
        inside = tuple(slice(len(psf) // 2, len(psf) // 2 + each) for each in exposed.shape)
        yield is_sharp, camera.tones(scene)[inside], camera.record(exposed[None], rng)[0]


def _harm(photographs: list[NDArray], count: int) -> str:
    results: dict[bool, list[tuple[float, bool]]] = {False: [], True: []}
    for is_sharp, truth, observed in shots(photographs, count):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            restored = deblur(observed)
        before, after = (_aligned(each, truth, 20) for each in (observed, restored))
        results[is_sharp].append((after - before, bool(caught)))
    rows = []
    for name, outcomes in zip(("Blurred", "Sharp"), results.values(), strict=True):
        gains, warned = np.transpose(outcomes)
        harmed = np.sum((gains < -0.5) & (warned == 0))
        rows.append([name, len(gains), f"{gains.mean():+.2f}", int(warned.sum()), harmed])
    return table(["Generated", "Pictures", "Mean gain", "Warned", "Harmed without a warning"], rows)


def _times(quick: bool) -> str:
    rng, grey = np.random.default_rng(0), color.rgb2gray(samples.astronaut())

    def shaken(side: int, size: int) -> tuple[NDArray, NDArray]:
        psf, whole = random_psf("shake", size, rng).numpy(), side + size - 1
        scene = np.pad(grey, (0, max(whole - len(grey), 0)), "symmetric")[:whole, :whole]
        return photograph(scene, psf, 0.01, rng)[1], psf

    runs = {"tv": partial(deblur, *shaken(96 if quick else 1024, 21), prior="tv")}
    for side, size in ((64, 7),) if quick else TIMED:
        runs[f"{side}², shake of {size}"] = partial(estimate_psf, shaken(side, size)[0])
    seconds = medians(runs, 1 if quick else 3)
    unit = seconds.pop("tv")
    rows = [[name, f"{each:.2f}", f"{each / unit:.1f}"] for name, each in seconds.items()]
    return table(["The estimate", "Seconds", "Over `tv` on a megapixel"], rows)


def measure(data: Path | None, quick: bool) -> str:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*be trusted")  # such a picture scores as its input
        parts, count = [_times(quick)], 1 if quick else None
        if data is not None:
            scenes = [_load(file) for file in sorted((data / "set12").glob("*.png"))]
            colour = [_load(file) for file in sorted((data / "colour").glob("*.png"))]
            parts += [
                _shaken(data, count),
                _round(scenes, count),
                _sharp((scenes + colour)[:count]),
                _harm(photographs_in(data), 4 if quick else HARM_PICTURES),
            ]
    return "\n\n".join(parts)
