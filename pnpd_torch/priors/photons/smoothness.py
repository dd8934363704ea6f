"""The prior "hessian": NPD with the Hessian's norm of the root of the light, and no network."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from pnpd_torch.iteration.inertia import Inertia, nesterov_weights
from pnpd_torch.iteration.nested import NestedProx
from pnpd_torch.iteration.state import Iterate, Settings
from pnpd_torch.iteration.step import Parts, step
from pnpd_torch.operators.preconditioner import Preconditioner
from pnpd_torch.priors.features import psf_power
from pnpd_torch.priors.photons.roots import Counts, root_blur
from pnpd_torch.regularizers.hessian import Hessian
from pnpd_torch.solvers.driver import Tick

ITERATIONS = 60
# Fitted on the generated scenes of training/photons.
_WEIGHT = 0.42


def roughness(counts: Tensor) -> float:
    """The mean square of the slopes of the roots, in samples of a picture."""
    planes = counts.reshape(-1, 1, *counts.shape[-2:]).clamp(min=0).sqrt()
    means = functional.avg_pool2d(planes, [min(size, 4) for size in planes.shape[2:]])
    slopes = torch.cat([means.diff(dim=axis).flatten() for axis in (2, 3)])
    return float(slopes.square().nanmean().nan_to_num())


def weight(roughness: float, psf: Tensor) -> float:
    """λ. The roots' noise is known, so their contrast decides."""
    contrast = max(roughness - 1 / 32, 0.01) ** 0.5  # noise alone gives 1/32
    return _WEIGHT * math.sqrt(float(psf_power(psf, 32).mean()) / contrast)


def _most_gamma(lam: float) -> float:
    """The greater λ, the less exact is the prox, and inertia would pile its errors up."""
    return min(max(0.9 - 0.29 * math.log(lam / 0.02), 0.5), 0.9)


def smooth_light(counts: Counts, lam: float, spacing: Sequence[float] | None, tick: Tick) -> Tensor:
    data, hessian, dimensions = root_blur(counts), Hessian(spacing=spacing), counts.psf.ndim - 2
    beta = 0.99 / hessian.norm_squared(dimensions)
    plan = [
        Settings(n, lam, 1.0, beta, min(gamma, _most_gamma(lam)), Preconditioner(), hessian)
        for n, gamma in enumerate(nesterov_weights(ITERATIONS))
    ]
    parts = Parts(Inertia(False), data, NestedProx(2))
    iterate = Iterate.first(data.start, parts.prox.init(data.start, plan[0]))
    for settings in plan:
        iterate = step(iterate, settings, parts)
        if tick is not None:
            tick()
    return data.finish(iterate.current.maximum(data.floor))
