"""The priors "tv" and "learned": PNPD whose schedule is a function of the picture and the PSF."""

import math

from torch import Tensor

from pnpd_torch.batches import select
from pnpd_torch.priors.conditions import CONDITIONS, Rule, channel_factor
from pnpd_torch.priors.lamps import start_under_clipping
from pnpd_torch.priors.perceptron import Perceptron
from pnpd_torch.priors.saturation import exceeds_white
from pnpd_torch.priors.unrolling import Prior, Run, Task
from pnpd_torch.regularizers.filters import FilterBank
from pnpd_torch.regularizers.tv import TV


class ScheduledPrior(Prior):
    """A regulariser, and a network that moves each iteration's values off the rule of thumb."""

    def __init__(self, bank: FilterBank | None) -> None:
        super().__init__()
        self.regularizer = bank
        self.iterations, self.inner_iterations = (16, 3) if bank is None else (14, 1)
        self.network = Perceptron(CONDITIONS, 32, 5 * (1 + self.iterations))

    def columns(self, conditions: Tensor) -> dict[str, Tensor]:
        """The values for (B, features) conditions, each (B, iterations). β is times ‖W‖²."""
        outputs = self.network(conditions).unflatten(-1, (5, -1))
        shifts = (outputs[..., :1] + outputs[..., 1:]).clamp(-8, 8).unbind(-2)
        rule = Rule.of_thumb(conditions[:, None])
        return {
            "lam": rule.lam(rule.nu) * (shifts[0] - shifts[1] / 2).exp(),
            "nu": (rule.nu * shifts[1].exp()).clamp(min=1e-6),
            "alpha": 4 * (shifts[2] - math.log(3)).sigmoid(),
            "beta": 4 * (shifts[3] - math.log(3)).sigmoid(),
            "gamma": shifts[4].sigmoid(),
        }

    def forward(self, task: Task) -> Tensor:
        columns = self.columns(task.conditions)
        factor = channel_factor(task.observation.observed.shape[1])
        regularizer = self.regularizer or TV(coupled=True, spacing=task.spacing)
        columns["beta"] = columns["beta"] / regularizer.norm_squared(2)
        if self.regularizer is None:
            columns["lam"] = columns["lam"] * factor
        if (saturation := task.saturation) is None:
            run = Run.of(task, columns, regularizer, self.inner_iterations)
            return run.from_start(None, task.tick)
        recovered = start_under_clipping(task, saturation, 0.7 * factor)
        run = Run.of(task, columns, regularizer, self.inner_iterations, recovered)
        is_brighter = exceeds_white(recovered, task.observation, saturation)
        start = select(is_brighter, recovered, run.parts.data.start)
        return run.above(saturation.floor).from_start(start, task.tick)
