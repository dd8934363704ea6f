"""What a shipped model's choices depend on, and the rule of thumb that they start from."""

from typing import NamedTuple

import torch
from torch import Tensor

from pnpd_torch.priors.features import PSF_FEATURES
from pnpd_torch.tracking import is_exporting

CONDITIONS = 6 + PSF_FEATURES


def hypot(first: Tensor, second: Tensor) -> Tensor:
    """ONNX has no such operator."""
    return (first**2 + second**2).sqrt() if is_exporting() else torch.hypot(first, second)


def conditions(estimates: Tensor, psf_features: Tensor) -> Tensor:
    """Logarithms, from the `Estimator`'s `estimates`. The errors are relative to the contrast."""
    noise, misfit, mean_gradient, rms_gradient, change, whiteness = estimates.unbind(-1)
    ratios = [(level - rms_gradient).clamp(min=-8) for level in (noise, misfit, mean_gradient)]
    own = torch.stack([*ratios, rms_gradient], dim=-1)
    # A blur changes nothing in bars that run along it, however strong their edges are.
    others = torch.stack([whiteness, change - rms_gradient], dim=-1)
    return torch.cat([own, psf_features, others], dim=-1)


class Rule(NamedTuple):
    """Values for TV on a picture of variance 1."""

    plain_lam: Tensor
    """λ of the ℓ² model."""
    nu: Tensor
    power: Tensor
    """The mean of |Ĥ|²."""

    @classmethod
    def of_thumb(cls, conditions: Tensor) -> "Rule":
        """λ grows a little faster than the noise, and with the share of it that the PSF passes."""
        noise, misfit, _, gradient, power = conditions[..., :5].exp().unbind(-1)
        error = hypot(noise, 0.2 * misfit).clamp(1e-3, 1e2)
        lam = 0.8 * gradient * error**1.35 * power**0.4
        return cls(lam, 0.25 * error * (50 * power) ** 0.2, power)

    def lam(self, nu: Tensor | float) -> Tensor:
        """PNPD's λ, which is less by a typical eigenvalue of S = AAᵀ + νI."""
        return self.plain_lam / (nu + self.power * self.power.clamp(max=1))


def channel_factor(channels: int) -> float:
    """Coupled TV counts an edge in C channels √C times, where the data term counts it C times.

    But channels that share their edges need less smoothing, so λ grows more slowly than that.
    """
    return channels**0.25
