"""Keeping the weights that did best in validation."""

import math
import pickle
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from pnpd_torch.learning.checkpoints import save_atomically

# Validating the same weights on the same patches differs by less than this share between machines.
_SAME_LOSS = 1e-4


class Validated(NamedTuple):
    """A model's weights after some epochs, and its figures then."""

    epochs: int
    loss: float
    decibels: float
    weights: dict[str, Tensor]

    @classmethod
    def of(cls, module: LightningModule, epochs: int, figures: Mapping[str, Any]) -> "Validated":
        weights = {name: each.detach().cpu().clone() for name, each in module.state_dict().items()}
        decibels = figures["val_psnr" if "val_psnr" in figures else "val_sure"]
        loss = float(figures["val_loss"])
        return cls(epochs, math.inf if math.isnan(loss) else loss, float(decibels), weights)


class BestEpoch(Callback):
    """Writes the best weights to a file, which outlasts a kill and a process of Lightning's own."""

    def __init__(self, path: Path) -> None:
        self.path, self.loss, self.start = path, math.inf, math.nan
        self.latest: tuple[int, Validated] | None = None
        """The last validation, after so many steps."""

    def begin(self, start: Validated) -> None:
        """Take up a resumed run's best epoch, unless the run is now validated on other data."""
        self.start = start.loss
        if earlier := self.read():
            self.loss = earlier.loss

    def read(self) -> Validated | None:
        if not self.path.exists():
            return None
        try:
            start, *best = torch.load(self.path, weights_only=True)
        except (RuntimeError, EOFError, pickle.UnpicklingError) as error:
            raise ValueError(f"{self.path} is damaged; delete it to go on without it") from error
        return Validated(*best) if math.isclose(start, self.start, rel_tol=_SAME_LOSS) else None

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        figures = trainer.callback_metrics
        if trainer.state.fn != "fit" or trainer.sanity_checking or "val_loss" not in figures:
            return
        now = Validated.of(module, trainer.current_epoch + 1, figures)
        self.latest = trainer.global_step, now
        if now.loss < self.loss and trainer.is_global_zero:
            self.loss = now.loss
            save_atomically([self.start, *now], self.path)
