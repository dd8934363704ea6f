"""The ways of restoring a tile, each with all that was chosen for its picture."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from pnpd_torch.priors.layer import Pretrained
from pnpd_torch.priors.linear_light import check_white, from_light, straightened, to_light
from pnpd_torch.priors.reading import Reading
from pnpd_torch.restore.choosing.request import Request
from pnpd_torch.solvers.driver import Tick
from pnpd_torch.solvers.problem import observe
from pnpd_torch.solvers.solver import Solver

Clipped = tuple[float, float] | None
"""The black and the white level, if the sensor reached either."""


@dataclass(frozen=True)
class SolverPlan:
    """A solver, and the intensity that it takes as 1."""

    solver: Solver
    psf: Tensor
    unit: float
    summary: str

    @property
    def iterations(self) -> int:
        return self.solver.iterations

    def __call__(
        self, observed: Tensor, missing: Tensor | None, levels: Clipped, tick: Tick
    ) -> Tensor:
        """Restore a (B, C, *spatial) picture or tile. `tick` follows each iteration."""
        clipping = _converted(levels, observed, lambda each: each / self.unit)
        options = {"missing": missing, "clipping": clipping}
        with torch.autocast(observed.device.type, enabled=False):
            driver = self.solver.driver(observed / self.unit, self.psf, options)
            return driver.restore(tick).mul_(self.unit)


@dataclass(frozen=True)
class ModelPlan:
    """A shipped or fine-tuned model, and what it has read off the whole picture."""

    model: Pretrained
    psf: Tensor
    reading: Reading
    request: Request
    summary: str

    @property
    def iterations(self) -> int:
        return self.model.prior.iterations

    def __call__(
        self, observed: Tensor, missing: Tensor | None, levels: Clipped, tick: Tick
    ) -> Tensor:
        observation = observe(observed, self.psf, self.request.boundary, missing, levels)
        return self.model.restore(
            observation, self.reading, relative_spacing(self.request.spacing), tick
        )


@dataclass(frozen=True)
class LinearPlan:
    """A plan for a picture under sRGB's curve, whose white is `unit`.

    A solver runs on the light. A model runs on the encoded values, once these are `straightened`
    by what it has read off the `light`.
    """

    plan: SolverPlan | ModelPlan
    unit: float
    light: Reading | None = None

    @property
    def iterations(self) -> int:
        return self.plan.iterations

    @property
    def summary(self) -> str:
        return f"{self.plan.summary}, in linear light (noise over white)"

    def __call__(
        self, observed: Tensor, missing: Tensor | None, levels: Clipped, tick: Tick
    ) -> Tensor:
        plan, encoded = self.plan, check_white(observed / self.unit)
        if isinstance(plan, SolverPlan) or self.light is None:
            levels = _converted(levels, observed, lambda each: to_light(each / self.unit))
            return from_light(plan(to_light(encoded), missing, levels, tick)).mul_(self.unit)
        levels = _converted(levels, observed, lambda each: each / self.unit)
        observation = observe(encoded, plan.psf, plan.request.boundary, missing, levels)
        straight = straightened(observation, self.light, None).observed
        return plan(straight, missing, None, tick).mul_(self.unit)


Plan = SolverPlan | ModelPlan | LinearPlan


def _converted(levels: Clipped, like: Tensor, convert: Callable[[Tensor], Tensor]) -> Clipped:
    """Levels go the way of the pixels, in their precision, so that those at a level stay there."""
    if levels is None:
        return None
    black, white = convert(like.new_tensor(levels)).tolist()
    return black, white


def relative_spacing(spacing: Sequence[float] | None) -> list[float] | None:
    """Only the spacing's ratios count, so that λ does not depend on the unit of length."""
    return None if spacing is None else [step / min(spacing) for step in spacing]
