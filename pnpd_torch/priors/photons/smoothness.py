"""The prior "hessian": NPD with the Hessian's norm of the root of the light, and no network."""

from collections.abc import Sequence

from torch import Tensor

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
_MOST_GAMMA = 0.93
# Fitted on the generated scenes of training/photons, in 2D and 3D.
_WEIGHT, _POWER = 0.085, 1 / 3


def smooth_light(counts: Counts, spacing: Sequence[float] | None, tick: Tick) -> Tensor:
    """The noise of the roots is the same everywhere, so λ depends on the PSF alone."""
    data, hessian, dimensions = root_blur(counts), Hessian(spacing=spacing), counts.psf.ndim - 2
    lam = _WEIGHT * psf_power(counts.psf, 32).mean() ** _POWER
    beta = 0.99 / hessian.norm_squared(dimensions)
    plan = [
        Settings(n, lam, 1.0, beta, min(gamma, _MOST_GAMMA), Preconditioner(), hessian)
        for n, gamma in enumerate(nesterov_weights(ITERATIONS))
    ]
    parts = Parts(Inertia(False), data, NestedProx(2))
    iterate = Iterate.first(data.start, parts.prox.init(data.start, plan[0]))
    for settings in plan:
        iterate = step(iterate, settings, parts)
        if tick is not None:
            tick()
    return data.finish(iterate.current.maximum(data.floor))
