"""The shipped models: unrolled PNPD whose schedule is a function of the picture and the PSF."""

import math
from functools import cache

import torch
from torch import Tensor, nn

from pnpd_torch.regularizers.base import Regularizer
from pnpd_torch.regularizers.filters import FilterBank
from pnpd_torch.regularizers.tv import TV
from pnpd_torch.restore.features import PSF_FEATURES
from pnpd_torch.restore.networks import Perceptron, load_shipped
from pnpd_torch.solvers.nested import PNPD

PRIORS = ("tv", "learned")


def conditions(levels: Tensor, psf_features: Tensor) -> Tensor:
    """What a schedule depends on. `levels` is as the `Estimator` gives them."""
    noise, misfit, mean_gradient, rms_gradient = levels.unbind(-1)
    ratios = [(level - rms_gradient).clamp(min=-8) for level in (noise, misfit, mean_gradient)]
    return torch.cat([torch.stack([*ratios, rms_gradient], dim=-1), psf_features], dim=-1)


def rule_of_thumb(conditions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """λ of the ℓ² model with TV, a ν to go with it, and the mean of |Ĥ|², at variance 1.

    λ grows a little faster than the noise, and with the share of the noise that the PSF passes.
    """
    noise, misfit, _, gradient, power = conditions[..., :5].exp().unbind(-1)
    error = torch.hypot(noise, 0.2 * misfit).clamp(1e-3, 1e2)
    return 0.8 * gradient * error**1.35 * power**0.4, 0.25 * error * (50 * power) ** 0.2, power


def typical_eigenvalue(nu: Tensor | float, power: Tensor) -> Tensor:
    """That of S = AAᵀ + νI, by which PNPD's λ is less than the ℓ² model's."""
    return nu + power * power.clamp(max=1)


class Prior(nn.Module):
    """A regulariser, and a network that moves each iteration's values off the rule of thumb."""

    def __init__(self, name: str) -> None:
        super().__init__()
        self.regularizer: Regularizer = TV() if name == "tv" else FilterBank(coupled=True)
        self.iterations, self.inner_iterations = (12, 3) if name == "tv" else (14, 1)
        self.network = Perceptron(4 + PSF_FEATURES, 32, 5 * (1 + self.iterations))

    def forward(self, conditions: Tensor) -> dict[str, Tensor]:
        """The values for (B, features) conditions, each (B, iterations). β is times ‖W‖²."""
        outputs = self.network(conditions).unflatten(-1, (5, -1))
        shifts = (outputs[..., :1] + outputs[..., 1:]).clamp(-8, 8).unbind(-2)
        lam, nu, power = (value[..., None] for value in rule_of_thumb(conditions))
        return {
            "lam": lam / typical_eigenvalue(nu, power) * (shifts[0] - shifts[1] / 2).exp(),
            "nu": (nu * shifts[1].exp()).clamp(min=1e-6),
            "alpha": 4 * (shifts[2] - math.log(3)).sigmoid(),
            "beta": 4 * (shifts[3] - math.log(3)).sigmoid(),
            "gamma": shifts[4].sigmoid(),
        }

    def solver(self, regularizer: Regularizer, boundary: str) -> PNPD:
        """The layer that takes this prior's values in its call."""
        solver = PNPD(
            self.iterations,
            inner_iterations=self.inner_iterations,
            boundary=boundary,
            regularizer=regularizer,
        )
        solver._should_settle = False  # its schedule may well end on a long step
        return solver


@cache
def shipped_prior(name: str) -> Prior:
    return load_shipped(name, Prior, name)
