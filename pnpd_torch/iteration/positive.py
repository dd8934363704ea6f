"""The parts of a step on u ≥ 0, in which each pixel has a step length of its own."""

from collections.abc import Callable

from torch import Tensor

from pnpd_torch.batches import spread
from pnpd_torch.iteration.nested import NestedProx
from pnpd_torch.iteration.prox import ClosedForm, Outcome
from pnpd_torch.iteration.state import Iterate, Settings

# The likelihood's curvature at a pixel is the factor by which the half step multiplies its light,
# over its scale. With inertia, a step is stable only while step · curvature stays below 4/3.
_MOST_GROWTH = 1.25


class PositiveInertia:
    """ū_n of `inertia`, without negative light."""

    def __init__(self, inertia: Callable[[Iterate, Settings], Tensor]) -> None:
        self.inertia = inertia

    def __call__(self, iterate: Iterate, settings: Settings) -> Tensor:
        return self.inertia(iterate, settings).clamp(min=0)


class PositiveClosedForm(ClosedForm):
    """A denoiser, without negative light."""

    def __call__(
        self, half: Tensor, extrapolated: Tensor, iterate: Iterate, settings: Settings
    ) -> Outcome:
        denoised = super().__call__(half.clamp(min=0), extrapolated, iterate, settings).image
        return Outcome.of(denoised.clamp(min=0), iterate)


class ScaledProx(NestedProx):
    """The nested prox on u ≥ 0 in the metric of D⁻¹, after a half step that D = `scale` multiplied.

    uᵏ = max(u_{n+½} − αDWᵀvᵏ, 0). Each dual's step is divided by the largest D that it touches.
    D cancels at a fixed point, so it sets the speed and not the limit.
    """

    def __init__(self, inner_iterations: int, scale: Callable[[Tensor], Tensor]) -> None:
        super().__init__(inner_iterations)
        self.scale = scale

    def __call__(
        self, half: Tensor, extrapolated: Tensor, iterate: Iterate, settings: Settings
    ) -> Outcome:
        regularizer, (dual, *known) = settings.regularizer, iterate.carried
        scale, move = self.scale(extrapolated), half - extrapolated
        damping = ((1 + move / scale) / _MOST_GROWTH).clamp(min=1)
        half, steps = extrapolated + move / damping, spread(settings.alpha, half) * scale / damping
        dual_steps = spread(settings.beta, dual) / regularizer.largest_in_reach(steps, dual)
        lam = spread(settings.lam, dual)

        pull = known[0] if known else regularizer.adjoint(dual)
        inners = [(half - steps * pull).clamp(min=0)]
        for _ in range(self.inner_iterations):
            ascended = dual + dual_steps * regularizer(inners[-1])
            dual = regularizer.prox_conjugate(ascended, dual_steps, lam)
            pull = regularizer.adjoint(dual)
            inners.append((half - steps * pull).clamp(min=0))
        return Outcome.of(sum(inners[2:], inners[1]) / self.inner_iterations, iterate, dual, pull)
