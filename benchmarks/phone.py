"""A phone's picture: 12 megapixels in 8-bit colour, with a tiny blur.

It is scikit-image's `astronaut`, mirrored out to the size, under a Gaussian of σ = 1 with 1% noise.
`deblur` gets the PSF, and runs once after a corner of the picture has loaded the kernels. The
yardstick is torch's FFT of the picture and its inverse.
"""

import time
from pathlib import Path

import numpy as np
import torch
from skimage.data import astronaut

from benchmarks.pictures import photograph
from benchmarks.timing import medians, table
from pnpd_torch import deblur, gaussian_psf


def case(height: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    psf = gaussian_psf(1.0).numpy()
    scene = astronaut() / np.float32(255)
    sizes = [side + len(psf) - 1 for side in (height, width)]
    scene = np.pad(scene, [(0, max(size - 512, 0)) for size in sizes] + [(0, 0)], "symmetric")
    _, observed = photograph(scene[: sizes[0], : sizes[1]], psf, 0.01, np.random.default_rng(0))
    return np.round(255 * observed).astype(np.uint8), psf


def measure(_: Path | None, quick: bool) -> str:
    picture, psf = case(*((48, 64) if quick else (3000, 4000)))
    planes = torch.from_numpy(picture).permute(2, 0, 1).float().contiguous()
    (pair,) = medians({"FFT": lambda: torch.fft.irfft2(torch.fft.rfft2(planes))}, 3).values()
    deblur(picture[:256, :256], psf, -1)
    began = time.perf_counter(), time.process_time()
    deblur(picture, psf, -1)
    seconds, busy = time.perf_counter() - began[0], time.process_time() - began[1]
    header = [f"{planes[0].numel() / 1e6:.2g} megapixels, s", "CPU seconds", "In FFT pairs"]
    return table(header, [[f"{seconds:.1f}", f"{busy:.1f}", f"{seconds / pair:.0f}"]])
