"""The gradient of a converged solve: at the fixed point, unrolled, and unrolled with checkpoints.

A step is a forward and a backward pass of PNPD without inertia on 4×1×64² float32 images, with
gradients for λ, the PSF and the pictures. Memory is counted as in `training_step`, and also after
each cycle of GMRES, so that it includes its vectors. The error is the largest
relative one of the three gradients, against an unrolled run of four times the longest, in float64.
"""

import warnings
from functools import partial
from pathlib import Path

import torch
from skimage.data import camera
from torch import Tensor

from benchmarks.timing import medians, table
from benchmarks.training_step import kept_bytes
from pnpd_torch import PNPD, Solver, blur, gaussian_psf

_WAYS = {"implicit": {"implicit": True}, "unrolled": {}, "checkpointed": {"checkpoint": True}}


def measure(data: Path | None, quick: bool) -> str:
    side, counts = (8, [4]) if quick else (64, [200, 800])
    picture = torch.from_numpy(camera()[::2, ::2] / 255)[64:, 64:][: 2 * side, : 2 * side]
    sharp = picture.unfold(0, side, side).unfold(1, side, side).reshape(4, 1, side, side)
    noise = torch.randn(sharp.shape, generator=torch.Generator().manual_seed(0))
    psf = gaussian_psf(1.2, 7).double()
    given = blur(sharp, psf) + 0.01 * noise, psf, psf.new_tensor(0.01)

    def leaves(dtype: torch.dtype) -> list[Tensor]:
        return [each.to(dtype, copy=True).requires_grad_() for each in given]

    def loss(solver: Solver, inputs: list[Tensor]) -> Tensor:
        return (solver(*inputs[:2], lam=inputs[2]) - sharp.to(inputs[0])).square().mean()

    def gradients(solver: Solver, dtype: torch.dtype = torch.float32) -> tuple[Tensor, ...]:
        inputs = leaves(dtype)
        return torch.autograd.grad(loss(solver, inputs), inputs)

    limit = gradients(PNPD(4 * counts[-1], extrapolate=False, checkpoint=True), torch.float64)
    rows = []
    for count in counts:
        solvers = {name: PNPD(count, extrapolate=False, **way) for name, way in _WAYS.items()}
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            runs = {name: partial(gradients, solver) for name, solver in solvers.items()}
            seconds = medians(runs, 1 if quick else 3)
            for name, solver in solvers.items():
                kept = kept_bytes(partial(loss, solver, leaves(torch.float32))) / 2**20
                pairs = zip(gradients(solver), limit, strict=True)
                error = max(((found - true).norm() / true.norm()).item() for found, true in pairs)
                ratio = seconds[name] / seconds["unrolled"]
                rows.append((count, name, f"{ratio:.2f}", f"{kept:.1f}", f"{error:.2%}"))
    return table(["Iterations", "Gradient", "Time over unrolled", "MiB kept", "Error"], rows)
