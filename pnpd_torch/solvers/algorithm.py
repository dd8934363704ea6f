"""Algorithms 1 to 3 of the paper, as one step.

They differ only in where P⁻¹ acts: nowhere (NPD, where P = I), on the gradient (PNPD), or on the
gradient and on Wᵀv (NPDIT).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pnpd_torch.batches import Scalar, inner_products, norms, spread
from pnpd_torch.kernels.dispatch import pack
from pnpd_torch.kernels.tv_operator import Triple, tv_step
from pnpd_torch.operators.data_term import DataTerm
from pnpd_torch.regularizers.tv import TV
from pnpd_torch.solvers.inertia import extrapolate
from pnpd_torch.solvers.state import Iterate, Settings
from pnpd_torch.validation import check_number


@dataclass(frozen=True)
class Backtracking:
    """The search for NPDIT's step in Algorithm 2, for each image by itself.

    α_n = ε/L_n and β_n = ε/(‖P_n⁻¹‖‖W‖²). L_n starts from L_{n−1}, at first from `lipschitz`, and
    is divided by δ until the step decreases f as it should.
    """

    lipschitz: float = 0.1
    epsilon: float = 0.99
    delta: float = 0.8

    def __post_init__(self) -> None:
        check_number("lipschitz", self.lipschitz)
        for name in ("epsilon", "delta"):
            if check_number(name, getattr(self, name)) >= 1:
                raise ValueError(f"{name} must lie between 0 and 1, not {getattr(self, name)}")


class Prox(NamedTuple):
    """The outcome of the inner loop."""

    image: Tensor
    dual: Tensor
    change: Tensor
    pull: Tensor | None = None


@dataclass(frozen=True)
class Algorithm:
    """The choices that hold for a whole call."""

    data: DataTerm
    inner_iterations: int
    variable_metric: bool
    exact_prox: bool
    safeguarded: bool
    fused: bool
    backtracking: Backtracking | None
    owns_iterates: bool
    """Nothing looks at an iterate once the next is made, so its memory may be used again."""
    buffered_tv: Callable[[Tensor, Tensor, Tensor, Sequence[Scalar]], Triple] | None = None
    """`tv_step` on such memory, for a call that nothing tracks."""

    def init(self, start: Tensor, settings: Settings) -> Iterate:
        """u₀ = u₋₁ = start, v₀ = 0."""
        zeros = start.new_zeros(start.shape[0])
        dual = zeros if self.exact_prox else settings.regularizer.zero_dual(start)
        return Iterate(start, start, dual, change=zeros, first_change=zeros)

    def step(self, iterate: Iterate, settings: Settings, n: int) -> Iterate:
        """From u_n to u_{n+1}."""
        reuse = self.buffered_tv is not None
        extrapolated = extrapolate(iterate, settings.gamma, n, self.safeguarded, reuse)
        if self.backtracking is None:
            prox, lipschitz = self._forward_backward(extrapolated, iterate, settings), None
        else:
            prox, lipschitz = self._backtrack(extrapolated, iterate, settings, self.backtracking)
        first_change = prox.change if n == 0 else iterate.first_change
        return Iterate(
            prox.image, iterate.current, prox.dual, prox.change, first_change, lipschitz, prox.pull
        )

    def _forward_backward(self, extrapolated: Tensor, iterate: Iterate, settings: Settings) -> Prox:
        """u_{n+½} = ū − αP⁻¹∇f(ū), and its prox."""
        half = self.data.descend(extrapolated, settings.alpha, settings.preconditioner)
        if self.exact_prox:
            image = settings.regularizer.prox(half, spread(settings.alpha * settings.lam, half))
            return Prox(image, iterate.dual, norms(image - iterate.current))
        if self.fused and not self.variable_metric:
            return Prox(*self._fused(half, iterate.dual, iterate.current, settings, split=False))
        return self._inner_loop(half, iterate, settings)

    def _inner_loop(self, half: Tensor, iterate: Iterate, settings: Settings) -> Prox:
        alpha, dual, pull = spread(settings.alpha, half), iterate.dual, iterate.pull
        if pull is None:
            pull = self._in_metric(settings.regularizer.adjoint(dual), settings)
        inner, total = half - alpha * pull, None
        for _ in range(self.inner_iterations):
            dual, adjoint = self._dual_step(dual, inner, settings)
            pull = self._in_metric(adjoint, settings)
            inner = half - alpha * pull
            total = inner if total is None else total + inner
        assert total is not None
        mean = total / self.inner_iterations
        return Prox(mean, dual, norms(mean - iterate.current), pull)

    def _in_metric(self, adjoint: Tensor, settings: Settings) -> Tensor:
        """The one place where NPDIT and PNPD part."""
        if self.variable_metric:
            return self.data.precondition(adjoint, settings.preconditioner)
        return adjoint

    def _dual_step(self, dual: Tensor, inner: Tensor, settings: Settings) -> tuple[Tensor, Tensor]:
        """vᵏ⁺¹ = prox_{βα⁻¹h*}(vᵏ + βα⁻¹Wuᵏ), and Wᵀvᵏ⁺¹."""
        if self.fused:
            adjoint, dual, _ = self._fused(inner, dual, inner, settings, split=True)
            return dual, adjoint
        regularizer, step = settings.regularizer, settings.beta / settings.alpha
        scaled, lam = spread(step, inner) * inner, spread(settings.lam, dual)
        if not (self.owns_iterates and regularizer._update_in_place(dual, scaled, lam)):
            dual = regularizer.prox_conjugate(dual + regularizer(scaled), spread(step, dual), lam)
        return dual, regularizer.adjoint(dual)

    def _fused(
        self, point: Tensor, dual: Tensor, current: Tensor, settings: Settings, *, split: bool
    ) -> Triple:
        scalars = settings.alpha, settings.beta / settings.alpha, settings.lam
        if self.buffered_tv is not None:
            return self.buffered_tv(point, dual, current, scalars)
        assert isinstance(settings.regularizer, TV)
        inner = 1 if split else self.inner_iterations
        options = settings.regularizer._kernel_options(point, inner)
        return tv_step(point, dual, current, pack(scalars, point), *options, split)

    def _backtrack(
        self, extrapolated: Tensor, iterate: Iterate, settings: Settings, search: Backtracking
    ) -> tuple[Prox, Tensor]:
        lipschitz = iterate.lipschitz
        if lipschitz is None:
            lipschitz = torch.full_like(iterate.change, search.lipschitz)
        while True:
            trial = settings._replace(alpha=search.epsilon / lipschitz)
            prox = self._forward_backward(extrapolated, iterate, trial)
            # For a quadratic f the printed test is ‖Ad‖² ≤ L‖d‖²_P, which is free of cancellation.
            move = (prox.image - extrapolated).detach()
            blurred, weighted = self.data.apply(move), self.data.metric(move, trial.preconditioner)
            bound = inner_products(move, weighted)
            rejected = (inner_products(blurred, blurred) > lipschitz * bound) & (bound > 0)
            if not rejected.any():
                return prox, lipschitz
            lipschitz = torch.where(rejected, lipschitz / search.delta, lipschitz)
