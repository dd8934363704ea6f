"""Large pictures: peak memory, growth of the time, and what tiles cost in quality.

The picture is scikit-image's astronaut, mirrored out to the size, blurred by a disk of radius 5,
with 1% noise, in 8-bit colour. `deblur` runs with its defaults.

- Memory: a fresh process imports `deblur`, loads the picture and restores it. The figure is its
  peak resident size less that after the import, so it counts the picture and the result.
- Time: one run of 24 megapixels, which is long enough to be steady, over the median for 2.4.
- Tiles: a grey picture of 1024² restored whole and in 128 MiB. The seam is the largest mean
  difference between the two along any row or column, in 8-bit levels, away from the outer eighth.
"""

import re
import time
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from benchmarks.memory import peak_above_import
from benchmarks.progress import say, shown
from benchmarks.timing import medians, table
from pnpd_torch import deblur, disk_psf, gaussian_psf, motion_psf


def _photograph(shape: tuple[int, int], psf: NDArray, noise: float, channel: int) -> NDArray:
    """One channel of the truth and of its blurred view, which are windows on a larger scene."""
    # Imported here, so that the fresh process counts them against deblur if it needs them.
    from scipy.signal import oaconvolve
    from skimage.data import astronaut

    source, radius = astronaut()[..., channel] / np.float32(255), len(psf) // 2
    height, width = (size + 2 * radius for size in shape)
    scene = np.pad(source, [(0, height), (0, width)], mode="symmetric")[:height, :width]
    grain = np.random.default_rng(channel).standard_normal(shape, dtype=np.float32)
    observed = oaconvolve(scene, psf, "valid") + noise * grain
    return np.stack([scene[radius:-radius, radius:-radius], observed])


def _colour(shape: tuple[int, int], psf: NDArray) -> NDArray:
    planes = (_photograph(shape, psf, 0.01, channel)[1] for channel in range(3))
    return np.stack([(255 * plane).round().clip(0, 255).astype(np.uint8) for plane in planes], -1)


def _scaling(quick: bool) -> str:
    psf = disk_psf(5).numpy()
    shapes = [(63, 95), (200, 300)] if quick else [(1265, 1897), (4000, 6000)]
    small, large = (_colour(shape, psf) for shape in shapes)
    say("the large picture in a fresh process")
    peak = peak_above_import(large, psf, channel_axis=-1)
    seconds = medians({"small": partial(deblur, small, psf, -1)}, repeats=1 if quick else 3)
    say("the large picture")
    began = time.perf_counter()
    deblur(large, psf, -1)
    seconds["large"] = time.perf_counter() - began
    times = f"{seconds['large']:.1f} s / {seconds['small']:.2f} s"
    return table(
        [f"Colour, {large[..., 0].size / 1e6:.2g} megapixels", "Measured"],
        [
            ["Peak memory above the import", f"{peak / 2**30:.2f} GiB"],
            [
                "Time, over that for a tenth of the pixels",
                f"{seconds['large'] / seconds['small']:.1f} ({times})",
            ],
        ],
    )


def _psnr(image: NDArray, truth: NDArray) -> float:
    return -10 * float(np.log10(np.mean((image - truth) ** 2, dtype=float)))


def _tiling(quick: bool) -> str:
    shape, memory = ((64, 400), "4MiB") if quick else ((1024, 1024), "128MiB")
    cases = [
        ("Gaussian, σ = 1.5", gaussian_psf(1.5), 0.01),
        ("Disk, radius 8", disk_psf(8), 0.002),
        ("Motion, 25 pixels", motion_psf(25, 0), 0.002),
        ("Motion, 25 pixels at 30°", motion_psf(25, 30), 0.05),
    ]
    rows = []
    for name, psf, noise in shown(cases[:1] if quick else cases, "tiles against the whole, case"):
        truth, observed = _photograph(shape, psf.numpy(), noise, channel=1)
        lines: list[str] = []
        whole = deblur(observed, psf)
        tiled = deblur(observed, psf, prior="deep", memory=memory, report=lines.append)
        (count,) = re.findall(r"in (\d+) tiles", lines[0])
        inner = np.abs(tiled - whole)[tuple(slice(size // 8, -size // 8) for size in shape)]
        seam = 255 * max(inner.mean(axis).max() for axis in (0, 1))
        score = _psnr(whole, truth)
        change = f"{_psnr(tiled, truth) - score:+.4f}"
        rows.append([name, f"{noise:.1%}", count, f"{score:.2f}", change, f"{seam:.2f}"])
    header = ["PSF", "Noise", "Tiles", "Whole, dB", "Tiled less whole, dB", "Seam"]
    return table(header, rows)


def measure(data: Path | None, quick: bool) -> str:
    return f"{_scaling(quick)}\n\n{_tiling(quick)}"
