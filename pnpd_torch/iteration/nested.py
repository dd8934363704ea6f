"""The inner loop of the paper's algorithms: a few dual steps that approximate the prox."""

from torch import Tensor

from pnpd_torch.batches import same, spread
from pnpd_torch.iteration.prox import Outcome, Prox
from pnpd_torch.iteration.state import Carried, Iterate, Settings
from pnpd_torch.operators.data_term import DataTerm


class NestedProx(Prox):
    """uᵏ = u_{n+½} − αWᵀvᵏ and vᵏ⁺¹ = prox_{βα⁻¹h*}(vᵏ + βα⁻¹Wuᵏ). The result is the mean of u¹, ….

    It carries the dual and, while that still holds, its pull Wᵀv.
    """

    def __init__(self, inner_iterations: int) -> None:
        self.inner_iterations = inner_iterations

    def __call__(
        self, half: Tensor, extrapolated: Tensor, iterate: Iterate, settings: Settings
    ) -> Outcome:
        alpha, (dual, *known) = spread(settings.alpha, half), iterate.carried
        pull = known[0] if known else self.in_metric(settings.regularizer.adjoint(dual), settings)
        inner, total = half - alpha * pull, None
        for _ in range(self.inner_iterations):
            dual, adjoint = self.dual_step(dual, inner, settings)
            pull = self.in_metric(adjoint, settings)
            inner = half - alpha * pull
            total = inner if total is None else total + inner
        assert total is not None
        return Outcome.of(total / self.inner_iterations, iterate, dual, pull)

    def dual_step(self, dual: Tensor, inner: Tensor, settings: Settings) -> tuple[Tensor, Tensor]:
        """vᵏ⁺¹, and Wᵀvᵏ⁺¹."""
        regularizer, step = settings.regularizer, settings.beta / settings.alpha
        ascended = dual + regularizer(spread(step, inner) * inner)
        dual = regularizer.prox_conjugate(ascended, spread(step, dual), spread(settings.lam, dual))
        return dual, regularizer.adjoint(dual)

    def in_metric(self, adjoint: Tensor, settings: Settings) -> Tensor:
        return adjoint

    def init(self, start: Tensor, settings: Settings) -> Carried:
        return (settings.regularizer.zero_dual(start),)

    def keep(self, carried: Carried, old: Settings | None, new: Settings) -> Carried:
        return carried if old is not None and old.regularizer is new.regularizer else carried[:1]


class MetricProx(NestedProx):
    """NPDIT's prox in the metric of P, where the pull is P⁻¹Wᵀv."""

    def __init__(self, inner_iterations: int, data: DataTerm) -> None:
        super().__init__(inner_iterations)
        self.data = data

    def in_metric(self, adjoint: Tensor, settings: Settings) -> Tensor:
        return self.data.precondition(adjoint, settings.preconditioner)

    def keep(self, carried: Carried, old: Settings | None, new: Settings) -> Carried:
        # Within a run P changes only with its constant, ν.
        holds = old is not None and same(old.preconditioner.constant, new.preconditioner.constant)
        return super().keep(carried, old if holds else None, new)
