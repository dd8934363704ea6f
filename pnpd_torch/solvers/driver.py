"""Running the steps: straight through, in checkpointed segments, or watched."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from pnpd_torch.batches import norms, select
from pnpd_torch.operators.preconditioner import Preconditioner
from pnpd_torch.solvers.algorithm import Algorithm
from pnpd_torch.solvers.problem import Problem
from pnpd_torch.solvers.state import Iterate, Settings
from pnpd_torch.solvers.watching import State
from pnpd_torch.validation import is_readable

# Checkpoints form a tree with this many branches, so memory grows with the logarithm of the run.
_SEGMENTS = 6

_REMEDIES = (
    "use more inner iterations (inner_iterations), a larger nu, or no extrapolation "
    "(extrapolate=False), and leave alpha and beta at their defaults"
)


class DivergenceError(RuntimeError):
    """The iterates grew without bound."""


def _stops(callback: Callable[[State], object] | None, state: State) -> bool:
    """Whether the callback says True, for every image if it answers with a comparison."""
    answer = None if callback is None else callback(state)
    if isinstance(answer, Tensor | np.ndarray | np.bool_):
        flags = torch.as_tensor(answer)
        return flags.dtype == torch.bool and bool(flags.all())
    return answer is True


@dataclass(frozen=True)
class Driver:
    """One call of a solver."""

    problem: Problem
    algorithm: Algorithm
    plan: Sequence[Settings]

    def init(self, start: Tensor | None) -> Iterate:
        first = self.problem.data.start if start is None else self.problem.from_caller(start)
        return self.algorithm.init(first, self.plan[0])

    def step(self, iterate: Iterate, n: int) -> Iterate:
        settings, last = self.plan[n], self.plan[max(n - 1, 0)]
        if iterate.pull is not None and (
            settings.regularizer is not last.regularizer
            or (
                self.algorithm.variable_metric
                and settings.preconditioner is not last.preconditioner
            )
        ):
            iterate = iterate._replace(pull=None)
        return self.algorithm.step(iterate, settings, n)

    def advance(
        self,
        iterate: Iterate,
        begin: int,
        end: int,
        checkpointed: bool,
        tick: Callable[[], None] | None = None,
    ) -> Iterate:
        if not checkpointed or end - begin <= _SEGMENTS:
            for n in range(begin, end):
                iterate = self.step(iterate, n)
                if tick is not None:
                    tick()
            return iterate
        length = -(-(end - begin) // _SEGMENTS)
        for first in range(begin, end, length):
            segment = partial(self._segment, first, min(first + length, end))
            # Only tensors that are arguments themselves are dropped by an enclosing checkpoint.
            iterate = Iterate(*checkpoint(segment, *iterate[:-1], use_reentrant=False))
        return iterate

    def _segment(self, begin: int, end: int, *fields: Any) -> tuple[Any, ...]:
        return self.advance(Iterate(*fields), begin, end, checkpointed=True)[:-1]

    def state(self, iterate: Iterate, n: int, elapsed: float) -> State:
        settings = self.plan[max(n - 1, 0)]
        weighting = Preconditioner() if self.algorithm.variable_metric else settings.preconditioner
        return State(n, elapsed, iterate, self.problem, settings, weighting)

    def resume(self, state: State) -> State:
        """The state of an earlier call, on this call's problem."""
        if state.iteration >= len(self.plan):
            raise ValueError(
                f"state is at iteration {state.iteration}, and this solver stops at "
                f"{len(self.plan)}; iterations counts from the start of the first run, so raise it"
            )
        fresh, old = self.init(None), state._iterate
        for new_part, old_part in ((fresh.current, old.current), (fresh.dual, old.dual)):
            layouts = [(tuple(t.shape), t.dtype, t.device) for t in (old_part, new_part)]
            if layouts[0] != layouts[1]:
                raise ValueError(
                    f"state holds {layouts[0]} where this run needs {layouts[1]}; resume with the "
                    "same observed, PSF size, boundary and kind of regularizer"
                )
        return self.state(old._replace(pull=None), state.iteration, state.elapsed)

    def watch(
        self, state: State, tolerance: float | None, callback: Callable[[State], object] | None
    ) -> State:
        """Run to the end, until every image has met `tolerance`, or until `callback` is True."""
        settled = torch.zeros_like(state._iterate.change, dtype=torch.bool)
        stop = state.iteration == 0 and _stops(callback, state)
        while not stop and state.iteration < len(self.plan):
            began, old = time.perf_counter(), state._iterate
            new = self.step(old, state.iteration)
            if tolerance is not None and settled.any():
                # A settled image stands still, so its result does not depend on the batch.
                new = Iterate._make(
                    b if a is None or b is None else select(settled, a, b)
                    for a, b in zip(old, new, strict=True)
                )
            state = self.state(new, state.iteration + 1, state.elapsed)
            if tolerance is not None:
                settled = state.relative_change <= tolerance
                stop = bool(settled.all())
            state = replace(state, elapsed=state.elapsed + time.perf_counter() - began)
            if _stops(callback, state):
                break
        return state

    def check(self, iterate: Iterate, n: int, should_settle: bool) -> None:
        """Raise if the run has blown up, and warn if it swings although it `should_settle`.

        With the default α and β the last step is shorter than the first, even in the runs that
        the paper calls unstable. A schedule or a faint PSF can lengthen it, but then the objective
        has fallen.
        """
        if not is_readable(iterate.change):
            return
        change, first = iterate.change.detach(), iterate.first_change.detach()
        steps = list(zip(change.tolist(), first.tolist(), strict=True))
        if not all(math.isfinite(last + earliest) for last, earliest in steps):
            raise DivergenceError(f"the run diverged within {n} iterations; {_REMEDIES}")
        if all(last <= earliest for last, earliest in steps):
            return
        size = norms(self.problem.data.start.detach())
        blown = change > 10 * torch.maximum(first, size)
        swinging = (change > torch.maximum(first, 0.01 * size)) & (should_settle and n >= 10)
        if not (blown | swinging).any():
            return
        worse = ~(self._cost(iterate, n) <= self._cost(self.init(None), n))
        if (blown & worse).any():
            raise DivergenceError(f"the run diverged within {n} iterations; {_REMEDIES}")
        if (swinging & worse).any():
            warnings.warn(
                f"the run is diverging: step {n} was longer than the first; {_REMEDIES}",
                RuntimeWarning,
                stacklevel=3,
            )

    @torch.no_grad()
    def _cost(self, iterate: Iterate, n: int) -> Tensor:
        try:
            return self.state(iterate, n, 0.0).objective
        except NotImplementedError:  # a regulariser without a penalty
            return self.problem.data.value(iterate.current, Preconditioner())
