"""Running the steps: straight through, in checkpointed segments, or watched."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from pnpd_torch.batches import norms, select
from pnpd_torch.iteration.state import Iterate, Settings
from pnpd_torch.iteration.step import Parts, step
from pnpd_torch.operators.data_term import DataTerm
from pnpd_torch.operators.preconditioner import Preconditioner
from pnpd_torch.solvers.algorithm import Algorithm
from pnpd_torch.solvers.buffers import Rewound, checkpoint_options
from pnpd_torch.solvers.problem import Problem
from pnpd_torch.solvers.symmetry import FEWEST_ITERATIONS, is_far_worse, is_in_doubt
from pnpd_torch.solvers.watching import Snapshot, State
from pnpd_torch.tracking import is_readable, is_under_autocast
from pnpd_torch.validation import is_finite

Tick = Callable[[], None] | None

# Checkpoints form a tree with this many branches, so memory grows with the logarithm of the run.
_SEGMENTS = 6

_REMEDIES = (
    "use more inner iterations (inner_iterations), a larger nu, or no extrapolation "
    "(extrapolate=False), and leave alpha and beta at their defaults"
)
_SYMMETRIC = (
    "call it with symmetric=True, whose step is a true gradient at the edge of the data too"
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


class Fallback(NamedTuple):
    """The symmetric form of a call whose usual step on masked data is no gradient."""

    data: Callable[[], DataTerm]
    driver: Callable[[], "Driver"] | None
    """None where the end of the run need not be examined."""
    is_automatic: bool
    """Whether its result replaces a spoilt one. Otherwise that gets a warning."""
    is_constrained: bool


class Driver(NamedTuple):
    """One call of a solver, from the image `start` on the data term's whole frame."""

    problem: Problem
    algorithm: Algorithm
    parts: Parts
    plan: Sequence[Settings]
    start: Tensor
    inputs: Sequence[object] = ()
    """What it was given. Any NaN in there has come from a network, and is no divergence."""
    fallback: Fallback | None = None

    def modules(self) -> list[nn.Module]:
        return list({id(each.regularizer): each.regularizer for each in self.plan}.values())

    def init(self) -> Iterate:
        return Iterate.first(self.start, self.parts.prox.init(self.start, self.plan[0]))

    def step(self, iterate: Iterate, n: int) -> Iterate:
        search = self.algorithm.backtracking
        iterate = self._under(iterate, self.plan[max(n - 1, 0)], n)
        return (step if search is None else search.step)(iterate, self.plan[n], self.parts)

    def _under(self, iterate: Iterate, old: Settings | None, n: int) -> Iterate:
        """The iterate, with what holds of its prox's state under the settings of iteration n."""
        carried = self.parts.prox.keep(iterate.carried, old, self.plan[n])
        return Iterate(*iterate[:-1], carried)

    def run(self, tick: Tick = None, checkpoint: bool = False) -> Iterate:
        """The last iterate. `tick` follows each iteration; it sees no state, so it costs none."""
        checkpointed = checkpoint and torch.is_grad_enabled()
        return self._advance(self.init(), 0, len(self.plan), checkpointed, tick)

    def restore(self, tick: Tick = None, checkpoint: bool = False) -> Tensor:
        """The checked result, as the caller wants it."""
        last = self.run(tick, checkpoint)
        return self.result(self.mended(last, len(self.plan), checkpoint))

    def mended(
        self, last: Iterate, n: int, checkpoint: bool = False, warn: bool = False
    ) -> Iterate:
        """Iterate n; for each image that the usual step has spoilt, that of the symmetric one."""
        fallback = self.fallback
        if fallback is None or fallback.driver is None or n < FEWEST_ITERATIONS:
            return last
        doubted = is_in_doubt(last, self.plan[n - 1], self.parts.data, fallback.data())
        if not doubted.any():
            return last
        warn = warn or not fallback.is_automatic
        with torch.set_grad_enabled(torch.is_grad_enabled() and not warn), Rewound(self.modules()):
            other = fallback.driver()
            end = other._replace(plan=other.plan[:n]).run(None, checkpoint)
        spoilt = doubted & is_far_worse(
            last, end, self.plan[n - 1], other.parts.data, fallback.is_constrained
        )
        if not spoilt.any():
            return last
        if warn:
            verdict = "is not converging" if fallback.is_constrained else "may be drifting away"
            warnings.warn(f"the run {verdict}; {_SYMMETRIC}", RuntimeWarning, stacklevel=4)
            return last
        # A NaN would reach the gradients that all images share.
        if spoilt.all() or (last.current.requires_grad and not is_finite(last.current)):
            return end
        pairs = zip(end.tensors(), last.tensors(), strict=True)
        return Iterate.from_tensors(*(select(spoilt, *pair) for pair in pairs))

    def result(self, iterate: Iterate) -> Tensor:
        self.check(iterate, len(self.plan))
        result = self.problem.to_caller(self.plan[-1].regularizer.finish(iterate.current))
        # The backward pass needs the last iterate, and the next layer may work in place.
        return result.clone() if result.requires_grad else result

    def _advance(
        self, iterate: Iterate, begin: int, end: int, checkpointed: bool, tick: Tick = None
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
            tensors = self._under(iterate, None, first).tensors()
            options = checkpoint_options([each.regularizer for each in self.plan[first:][:length]])
            iterate = Iterate.from_tensors(*checkpoint(segment, *tensors, **options))
        return iterate

    def _segment(self, begin: int, end: int, *tensors: Tensor) -> tuple[Tensor, ...]:
        return self._advance(Iterate.from_tensors(*tensors), begin, end, True).tensors()

    def state(self, iterate: Iterate, n: int, elapsed: float) -> State:
        settings = self.plan[max(n - 1, 0)]
        weighting = Preconditioner() if self.algorithm.prox == "metric" else settings.preconditioner
        return State(n, elapsed, Snapshot(iterate, self.problem, settings, weighting))

    def _resume(self, state: State) -> State:
        """The state of an earlier call, on this call's problem."""
        if state.iteration >= len(self.plan):
            raise ValueError(
                f"state is at iteration {state.iteration}, and this solver stops at "
                f"{len(self.plan)}; iterations counts from the start of the first run, so raise it"
            )
        old = self._under(state.snapshot.iterate, None, state.iteration)
        held, needed = (
            [(tuple(t.shape), t.dtype, t.device) for t in (each.current, *each.carried)]
            for each in (old, self.init())
        )
        if held != needed:
            raise ValueError(
                f"state holds {held} where this run needs {needed}; resume with the "
                "same observed, PSF size, boundary and kind of regularizer"
            )
        return self.state(old, state.iteration, state.elapsed)

    def watch(
        self,
        resumed: State | None,
        tolerance: float | None,
        callback: Callable[[State], object] | None,
    ) -> State:
        """Run to the end, until every image has met `tolerance`, or until `callback` is True."""
        state = self.state(self.init(), 0, 0.0) if resumed is None else self._resume(resumed)
        settled = torch.zeros_like(state.snapshot.iterate.change, dtype=torch.bool)
        stop = state.iteration == 0 and _stops(callback, state)
        while not stop and state.iteration < len(self.plan):
            began, old = time.perf_counter(), state.snapshot.iterate
            new = self.step(old, state.iteration)
            if tolerance is not None and settled.any():
                # A settled image stands still, so its result does not depend on the batch.
                pairs = zip(old.tensors(), new.tensors(), strict=True)
                new = Iterate.from_tensors(*(select(settled, *pair) for pair in pairs))
            state = self.state(new, state.iteration + 1, state.elapsed)
            if tolerance is not None:
                settled = state.relative_change <= tolerance
                stop = bool(settled.all())
            state = replace(state, elapsed=state.elapsed + time.perf_counter() - began)
            if _stops(callback, state):
                break
        # What a callback has seen, or an earlier call has given, cannot be taken back.
        is_final = callback is not None or resumed is not None
        last = self.mended(state.snapshot.iterate, state.iteration, warn=is_final)
        self.check(last, state.iteration)
        return replace(state, snapshot=state.snapshot._replace(iterate=last))

    def check(self, iterate: Iterate, n: int) -> None:
        """Raise if the run has blown up, and warn if it swings.

        With the default α and β the last step is shorter than the first, even in the runs that
        the paper calls unstable. A schedule or a faint PSF can lengthen it, but then the objective
        has fallen.
        """
        if not is_readable(iterate.change):
            return
        remedies = _REMEDIES if self.fallback is None else f"{_SYMMETRIC}; or {_REMEDIES}"
        change, first = iterate.change, iterate.first_change
        steps = list(zip(change.tolist(), first.tolist(), strict=True))
        if not all(math.isfinite(last + earliest) for last, earliest in steps):
            if self._has_overflowed():
                return
            raise DivergenceError(f"the run diverged within {n} iterations; {remedies}")
        if all(last <= earliest for last, earliest in steps):
            return
        size = norms(self.problem.data.start.detach())
        blown = change > 10 * torch.maximum(first, size)
        swinging = (change > torch.maximum(first, 0.01 * size)) & (n >= 10)
        if not (blown | swinging).any():
            return
        worse = ~(
            self._cost(iterate, n)
            <= self._cost(self.init()._replace(current=self.problem.data.start), n)
        )
        if (blown & worse).any():
            raise DivergenceError(f"the run diverged within {n} iterations; {remedies}")
        if (swinging & worse).any():
            warnings.warn(
                f"the run is diverging: step {n} was longer than the first; {remedies}",
                RuntimeWarning,
                stacklevel=4,
            )

    def _has_overflowed(self) -> bool:
        """Whether a network did: before the solver, or in half precision as its prox."""
        if not all(is_finite(each) for each in self.inputs if isinstance(each, Tensor)):
            return True
        trained = any(p.requires_grad for each in self.plan for p in each.regularizer.parameters())
        if not (trained and torch.is_grad_enabled() and is_under_autocast(self.start)):
            return False
        warnings.warn(
            "the run has overflowed under autocast, so the result holds NaN. A gradient scaler "
            f"skips such a step; if it recurs, {_REMEDIES}",
            RuntimeWarning,
            stacklevel=5,
        )
        return True

    @torch.no_grad()
    def _cost(self, iterate: Iterate, n: int) -> Tensor:
        try:
            return self.state(iterate, n, 0.0).objective
        except NotImplementedError:  # a regulariser without a penalty
            return self.problem.data.value(iterate.current, Preconditioner())
