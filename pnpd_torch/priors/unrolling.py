"""What the shipped priors share: running PNPD with values that a network gave."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from torch import Tensor, nn

from pnpd_torch.fused.inertia import InPlaceInertia
from pnpd_torch.iteration.state import Iterate, Settings
from pnpd_torch.iteration.step import Parts
from pnpd_torch.operators.preconditioner import Preconditioner
from pnpd_torch.regularizers.base import Regularizer
from pnpd_torch.solvers.algorithm import Algorithm
from pnpd_torch.solvers.driver import Driver, Tick
from pnpd_torch.solvers.parts import Use, choose_parts
from pnpd_torch.solvers.problem import Observation


class Saturation(NamedTuple):
    """Where a batch has areas of clipped light."""

    present: Tensor
    """(B,) booleans"""
    floor: Tensor
    """No light is darker: (B,), or a value for each pixel. It is −∞ where none is `present`."""
    iterations: int
    """How long the clipped light takes to gather at its sources."""


class Task(NamedTuple):
    """A batch of pictures of mean 0 and variance 1, and what is known of them."""

    observation: Observation
    conditions: Tensor
    saturation: Saturation | None = None
    spacing: Sequence[float] | None = None
    tick: Tick = None
    may_shorten: bool = False
    """Whether clipped light may get a shorter run than in training, if it has no lamps."""


class Prior(nn.Module):
    """A trained way from a `Task` to pictures on the data term's whole frame."""

    iterations: int

    def steps(self, psf: Tensor, is_open: bool) -> int:
        """How often the task's `tick` is called, warm start included. Saturation adds more."""
        return self.iterations

    def forward(self, task: Task) -> Tensor:
        raise NotImplementedError


class Run(NamedTuple):
    """PNPD on a task. `columns` has λ, ν, α, β and γ, each as (B, iterations)."""

    task: Task
    algorithm: Algorithm
    parts: Parts
    plan: list[Settings]

    @classmethod
    def of(
        cls,
        task: Task,
        columns: Mapping[str, Tensor],
        regularizer: Regularizer,
        inner_iterations: int,
        *inputs: Tensor | None,
    ) -> "Run":
        """`inputs` are the other tensors that the run will compute from."""
        observed, names = task.observation.observed, ("lam", "alpha", "beta", "gamma", "nu")
        rows = zip(*(columns[name].to(observed).unbind(1) for name in names), strict=True)
        plan = [
            Settings(n, lam, alpha, beta, gamma, Preconditioner(nu, 1.0), regularizer)
            for n, (lam, alpha, beta, gamma, nu) in enumerate(rows)
        ]
        # These runs are too short for the safeguard, which serves the limit.
        algorithm = Algorithm("nested", inner_iterations, safeguarded=False, local=True)
        use = Use(inputs=[*columns.values(), *inputs])
        return cls(
            task, algorithm, choose_parts(task.observation, algorithm, [regularizer], use), plan
        )

    def above(self, floor: Tensor) -> "Run":
        """With each ū raised to the floor. Ripples around a light are mostly negative light."""
        extrapolate, least = (
            self.parts.extrapolate,
            floor.view(-1, 1, 1, 1) if floor.ndim == 1 else floor,
        )

        def raised(iterate: Iterate, settings: Settings) -> Tensor:
            moved = extrapolate(iterate, settings)
            is_spare = isinstance(extrapolate, InPlaceInertia) and moved is not iterate.current
            return moved.clamp_(min=least) if is_spare else moved.clamp(min=least)

        return self._replace(parts=self.parts._replace(extrapolate=raised))

    def from_start(self, start: Tensor | None, tick: Tick = None) -> Tensor:
        data = self.parts.data
        problem, first = self.task.observation.posed(data), data.start if start is None else start
        return Driver(problem, self.algorithm, self.parts, self.plan, first).run(tick).current
