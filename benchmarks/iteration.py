"""The cost of a PNPD iteration with 3 inner ones, beside a bare rfft2 + irfft2.

A time is that of a whole call of 50 iterations in float32, set-up included, divided by 50. The PSF
is a Gaussian of σ = 2. The rivals of a row take turns, and each figure is a median.
"""

from functools import partial
from pathlib import Path

import torch
from skimage.data import astronaut
from torch import Tensor

from benchmarks.timing import medians, table
from pnpd_torch import PNPD, TV, blur, gaussian_psf

ITERATIONS = 50


def _fft_pairs(observed: Tensor) -> None:
    axes = tuple(range(2, observed.ndim))
    for _ in range(ITERATIONS):
        torch.fft.irfftn(torch.fft.rfftn(observed, dim=axes), dim=axes)


def _row(name: str, shape: tuple[int, ...], repeats: int) -> list[str]:
    psf, scene = gaussian_psf(2.0), torch.from_numpy(astronaut()[..., 1]) / 255
    if len(shape) == 5:
        psf = psf * psf.sum(dim=0)[:, None, None]
    sharp = scene.tile(4, 4)[: shape[-2], : shape[-1]].expand(shape)
    noise = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    observed = blur(sharp, psf) + 0.01 * noise
    solver = partial(PNPD, ITERATIONS, regularizer=TV(coupled=shape[1] > 1))
    runs = {
        "pair": partial(_fft_pairs, observed),
        "fused": partial(solver(backend="fused"), observed, psf),
        "torch": partial(solver(backend="torch"), observed, psf),
        "open": partial(solver(boundary="open"), observed, psf),
    }
    pair, fused, plain, opened = (1e3 * s / ITERATIONS for s in medians(runs, repeats).values())
    ratios = fused / pair, plain / fused, opened / fused
    return [
        name,
        *(f"{ms:.3g}" for ms in (pair, fused, plain, opened)),
        *(f"{r:.2f}" for r in ratios),
    ]


def _short_call(side: int, repeats: int) -> str:
    """What the set-up costs."""
    observed = torch.rand(1, 1, side, side, generator=torch.Generator().manual_seed(0))
    call = partial(PNPD(2, inner_iterations=2), observed, gaussian_psf(2.0))
    pairs, whole = medians({"pairs": partial(_fft_pairs, observed), "call": call}, repeats).values()
    row = [f"{1e3 * whole:.3g}", f"{ITERATIONS * whole / pairs:.2f}"]
    return table(
        [f"A call of 2 iterations with 2 inner ones at {side}², ms", "In FFT pairs"], [row]
    )


def measure(data: Path | None, quick: bool) -> str:
    cases = [
        ("256²", (1, 1, 256, 256), 31),
        ("1024²", (1, 1, 1024, 1024), 7),
        ("2048²", (1, 1, 2048, 2048), 3),
        ("16 × 256²", (16, 1, 256, 256), 7),
        ("coupled colour, 512²", (1, 3, 512, 512), 5),
        ("volume, 64 × 128²", (1, 1, 64, 128, 128), 3),
    ]
    if quick:
        cases = [("32²", (1, 1, 32, 32), 1)]
    times = ["FFT pair, ms", "Fused, ms", "Torch, ms", "Open, ms"]
    ratios = ["Fused / pair", "Torch / fused", "Open / fused"]
    rows = [_row(*case) for case in cases]
    short = _short_call(32 if quick else 256, 1 if quick else 101)
    return f"{table(['Size', *times, *ratios], rows)}\n\n{short}"
