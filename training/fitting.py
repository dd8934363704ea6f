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
from training.workers import shared_steps

_CHECKPOINT_EVERY, _REPORTS = 250, 12
# The deep prior's U-Nets learn as one for this many steps, and then part.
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
    workers: int = 1
    """Processes that take the steps between them."""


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


class _Learner:
    """The optimisers of one process. The rates fall to zero over the course's steps."""

    def __init__(self, prior: nn.Module, course: Course) -> None:
        self.prior, self.course, self.optimizers = prior, course, _optimizers(prior)
        self.rates = [course.rate * group["lr"] for group in self._groups()]
        self.usual = 1.0
        """The gradient's length."""

    def _groups(self) -> list[dict[str, Any]]:
        return [group for each in self.optimizers for group in each.param_groups]

    def save(self, steps: int, checkpoint: Path) -> None:
        states = [each.state_dict() for each in (self.prior, *self.optimizers)]
        torch.save([steps, self.usual, states], checkpoint.with_suffix(".partial"))
        checkpoint.with_suffix(".partial").replace(checkpoint)

    def load(self, checkpoint: Path) -> int:
        steps, self.usual, states = torch.load(checkpoint)
        for each, state in zip((self.prior, *self.optimizers), states, strict=True):
            each.load_state_dict(state)
        return steps

    def learn(self, step: int) -> None:
        prior, course, done = self.prior, self.course, step / self.course.steps
        for group, rate in zip(self._groups(), self.rates, strict=True):
            group["lr"] = rate * min((step + 1) / 60, 1, (1 - done) / 0.85)
        prior.zero_grad()
        course.draw(done, np.random.default_rng([1, step])).loss(prior).backward()
        if isinstance(prior, DeepPrior) and course.is_fresh and step < _TIED_STEPS:
            _tie(prior.denoising.brightness)
        # A run that rings has a huge gradient, which must not throw the rest off.
        length = float(nn.utils.clip_grad_norm_(prior.parameters(), 2 * self.usual, foreach=True))
        if math.isfinite(length):
            self.usual = 0.97 * self.usual + 0.03 * min(length, 3 * self.usual)
            for optimizer in self.optimizers:
                optimizer.step()


def fit(prior: nn.Module, course: Course, checkpoint: Path) -> None:
    """Go on from `checkpoint` if it exists."""
    getattr(prior, "denoising", nn.Identity()).to(memory_format=torch.channels_last)
    if isinstance(prior, DeepPrior) and course.is_fresh:
        first, *others = prior.denoising.brightness
        for network in others:
            network.load_state_dict(first.state_dict())
    learner = _Learner(prior, course)
    saved = reported = learner.load(checkpoint) if checkpoint.exists() else 0
    if saved >= course.steps:
        return

    def report(steps: int) -> None:
        score = validate(prior, course.validation)
        print(f"{time.strftime('%X')} step {steps}: {score:.3f} dB in validation", flush=True)

    for step in shared_steps(prior, learner.learn, range(saved, course.steps), course.workers):
        if step + 1 >= saved + _CHECKPOINT_EVERY:
            learner.save(saved := step + 1, checkpoint)
        if course.steps > step + 1 >= reported + max(course.steps // _REPORTS, _CHECKPOINT_EVERY):
            report(reported := step + 1)
    learner.save(course.steps, checkpoint)
    report(course.steps)
