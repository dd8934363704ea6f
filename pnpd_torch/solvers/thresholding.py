"""The exact cases of the scheme, where the prox is known in closed form.

Their regulariser is `L1()` by default; `WaveletL1()` suits photographs.
"""

from typing import Unpack

from pnpd_torch.iteration.inertia import nesterov_weights
from pnpd_torch.schedules import ScaledLam
from pnpd_torch.solvers.options import Options
from pnpd_torch.solvers.solver import Solver
from pnpd_torch.solvers.values import Spec


class ISTA(Solver):
    """u_{n+1} = prox_{αλh∘W}(u_n − α∇f(u_n)), which converges for α < 2/‖A‖²."""

    _exact = True

    def __init__(self, iterations: int = 50, lam: Spec = 2e-4, **options: Unpack[Options]) -> None:
        super().__init__(iterations, lam, None, None, extrapolate=False, **options)


class FISTA(Solver):
    """ISTA with Beck and Teboulle's inertia, for α ≤ 1/‖A‖².

    As in their iteration, the inertia sets in one step later than NPD's and has no safeguard.
    """

    _exact = True
    _safeguarded = False

    def __init__(self, iterations: int = 50, lam: Spec = 2e-4, **options: Unpack[Options]) -> None:
        super().__init__(iterations, lam, None, None, **options)

    def _default_gamma(self, iterations: int) -> list[float]:
        return [0.0, *nesterov_weights(iterations - 1)]


class ITTA(Solver):
    """u_{n+1} = prox_{λh∘W}(u_n − Aᵀ(AAᵀ + νI)⁻¹(Au_n − b)): iterated Tikhonov thresholding."""

    _exact = True

    def __init__(
        self,
        iterations: int = 50,
        lam: Spec | ScaledLam = 2e-3,
        nu: Spec = 0.1,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(iterations, lam, nu, "shifted", extrapolate=False, **options)
