"""The three nested primal-dual methods. `Solver` describes their arguments."""

from collections.abc import Sequence
from typing import Unpack

from pnpd_torch.schedules import ScaledLam
from pnpd_torch.solvers.algorithm import Backtracking
from pnpd_torch.solvers.options import NestedOptions
from pnpd_torch.solvers.parameters import choose_form
from pnpd_torch.solvers.solver import Solver
from pnpd_torch.solvers.values import LearnedValues, Spec


class NPD(Solver):
    """Algorithm 1, the nested primal-dual method, for ½‖Au − b‖² + λ·h(Wu).

        ū = u_n + γ_n(u_n − u_{n−1}),    u_{n+1} ≈ prox_{αλh∘W}(ū − α∇f(ū))

    It converges for α ≤ 1/‖A‖² and β < 1/‖W‖². `Solver` describes the arguments.
    """

    def __init__(
        self, iterations: int = 50, lam: Spec = 2e-4, **options: Unpack[NestedOptions]
    ) -> None:
        super().__init__(iterations, lam, None, None, **options)


class NPDIT(Solver):
    """Algorithm 2, NPD in the metric of P, for ½‖Au − b‖² + λ·h(Wu).

        ū = u_n + γ_n(u_n − u_{n−1}),    u_{n+1} ≈ prox^P_{αλh∘W}(ū − αP⁻¹∇f(ū))

    Every inner iteration applies P⁻¹. It converges for α ≤ 1/‖P⁻¹AᵀA‖ and β < 1/(‖P⁻¹‖‖W‖²).
    With `backtracking` (True, or a `Backtracking`) α is searched for; the paper's figures do
    without. `Solver` describes the other arguments.
    """

    _variable_metric = True

    def __init__(
        self,
        iterations: int = 50,
        lam: Spec | ScaledLam = 2e-4,
        nu: Spec | None = None,
        *,
        preconditioner: str | Sequence[float] | None = None,
        backtracking: bool | Backtracking = False,
        **options: Unpack[NestedOptions],
    ) -> None:
        super().__init__(iterations, lam, *choose_form(nu, preconditioner), **options)
        if not isinstance(backtracking, bool | Backtracking):
            raise TypeError(f"backtracking must be True, False or a Backtracking: {backtracking!r}")
        if backtracking:
            if options.get("alpha") is not None or isinstance(self.steps["alpha"], LearnedValues):
                raise ValueError("backtracking chooses alpha; neither set it nor make it learnable")
            self._backtracking = Backtracking() if backtracking is True else backtracking


class PNPD(Solver):
    """Algorithm 3, left-preconditioned NPD, for ½‖Au − b‖²_{S⁻¹} + λ·h(Wu).

        ū = u_n + γ_n(u_n − u_{n−1}),    u_{n+1} ≈ prox_{αλh∘W}(ū − αP⁻¹∇f(ū))

    P = p(AᵀA) and S = p(AAᵀ), so λ is about that of NPD divided by ν, which is 0.1 by default.
    It converges for α ≤ 1/‖P⁻¹AᵀA‖ and β < 1/‖W‖². `Solver` describes the arguments.
    """

    def __init__(
        self,
        iterations: int = 50,
        lam: Spec | ScaledLam = 2e-3,
        nu: Spec | None = None,
        *,
        preconditioner: str | Sequence[float] | None = None,
        **options: Unpack[NestedOptions],
    ) -> None:
        super().__init__(iterations, lam, *choose_form(nu, preconditioner), **options)
