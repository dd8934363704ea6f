"""The training loop of a prior, which can be stopped and resumed."""

import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import nn

from pnpd_torch.priors.deep import DeepPrior
from training.muon import Muon

_CHECKPOINT_EVERY, _REPORTS = 250, 12
# The deep prior's five U-Nets learn as one for this many steps, and then part.
_TIED_STEPS = 10_000


class Examples(Protocol):
    def errors(self, prior: Any) -> torch.Tensor:
        """One for each picture."""

    def loss(self, prior: Any) -> torch.Tensor: ...


class Course(NamedTuple):
    steps: int
    draw: Callable[[float, np.random.Generator], Examples]
    """A batch, given the share of the steps that is done."""
    validation: list[Examples]
    is_fresh: bool
    """Whether the prior is untrained."""
    rate: float
    """It multiplies all learning rates."""


def _optimizers(prior: nn.Module) -> list[torch.optim.Optimizer]:
    named = dict(prior.named_parameters())
    if not hasattr(prior, "denoising"):
        rates = {"head.bias": 1.5e-2, "regularizer.weight": 1e-3, "log_mixing": 3e-2, "": 1.5e-3}
        groups = [
            {"params": [weight], "lr": next(r for end, r in rates.items() if key.endswith(end))}
            for key, weight in named.items()
        ]
        return [torch.optim.Adam(groups, betas=(0.9, 0.99), fused=True)]
    inner = [k for k, w in named.items() if w.ndim == 4 and "head" not in k and "tail" not in k]
    muon = Muon([named.pop(key) for key in inner], lr=0.006, weight_decay=0.01)
    head = [
        {"params": [named.pop(f"network.head.{key}")], "lr": rate}
        for key, rate in (("weight", 3e-4), ("bias", 4.8e-3))
    ]
    groups = [{"params": list(named.values()), "lr": 1.2e-3}, *head]
    return [muon, torch.optim.Adam(groups, betas=(0.9, 0.99), fused=True)]


def _tie(networks: nn.ModuleList) -> None:
    """Give all the mean of their gradients, so that networks that start alike stay alike."""
    for weights in zip(*(network.parameters() for network in networks), strict=True):
        mean = sum(weight.grad for weight in weights) / len(weights)
        for weight in weights:
            weight.grad.copy_(mean)


@torch.no_grad()
def validate(prior: nn.Module, batches: list[Examples]) -> float:
    """The mean of the errors, in dB below 1."""
    return float(-10 * (torch.cat([each.errors(prior) for each in batches]) + 1e-4).log10().mean())


def fit(prior: nn.Module, course: Course, checkpoint: Path) -> None:
    """Go on from `checkpoint` if it exists. The rates fall to zero over the course's steps."""
    deep = isinstance(prior, DeepPrior)
    getattr(prior, "denoising", nn.Identity()).to(memory_format=torch.channels_last)
    if deep:
        networks = prior.denoising.brightness
        for network in networks[1:] if course.is_fresh else ():
            network.load_state_dict(networks[0].state_dict())
    optimizers, first, usual = _optimizers(prior), 0, 1.0
    rates = [course.rate * group["lr"] for each in optimizers for group in each.param_groups]
    stateful = [prior, *optimizers]
    if checkpoint.exists():
        first, usual, states = torch.load(checkpoint)
        for each, state in zip(stateful, states, strict=True):
            each.load_state_dict(state)
    groups = [group for each in optimizers for group in each.param_groups]

    for step in range(first, course.steps):
        done = step / course.steps
        for group, rate in zip(groups, rates, strict=True):
            group["lr"] = rate * min((step + 1) / 60, 1, (1 - done) / 0.85)
        prior.zero_grad()
        course.draw(done, np.random.default_rng([1, step])).loss(prior).backward()
        if deep and course.is_fresh and step < _TIED_STEPS:
            _tie(networks)
        # A run that rings has a huge gradient, which must not throw the rest off.
        length = float(nn.utils.clip_grad_norm_(prior.parameters(), 2 * usual, foreach=True))
        if math.isfinite(length):
            usual = 0.97 * usual + 0.03 * min(length, 3 * usual)
            for optimizer in optimizers:
                optimizer.step()
        last = step + 1 == course.steps
        if (step + 1) % _CHECKPOINT_EVERY == 0 or last:
            partial = checkpoint.with_suffix(".partial")
            torch.save([step + 1, usual, [each.state_dict() for each in stateful]], partial)
            partial.replace(checkpoint)
        if (step + 1) % max(course.steps // _REPORTS, _CHECKPOINT_EVERY) == 0 or last:
            score = validate(prior, course.validation)
            print(
                f"{time.strftime('%X')} step {step + 1}: {score:.3f} dB in validation", flush=True
            )
