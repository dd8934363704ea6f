"""The LightningModule that trains a solver."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from pnpd_torch.learning.losses import LOSSES, Loss, mean_psnr
from pnpd_torch.learning.stored import rebuild, store
from pnpd_torch.learning.sure import estimate_risk
from pnpd_torch.solvers.solver import Solver
from pnpd_torch.solvers.watching import similarity
from pnpd_torch.validation import check_choice, check_number

Batch = tuple[Tensor, Tensor, Tensor] | Mapping[str, Tensor]
"""observed (B, C, H, W), psf (B, 1|C, h, w) and sharp (B, C, H, W); or the `_BLURRED` keys"""

_BLURRED = ("observed", "psf", "variance")


class DeblurModule(LightningModule):
    """Trains a solver on batches of (observed, psf, sharp), where white is 1.

    Without sharp pictures a batch is a dict of "observed", "psf" and the noise's "variance", from
    which SURE estimates the squared error.

    The optimiser is Adam, whose learning rates fall to zero along a cosine. The log gets
    `train_loss` and `train_psnr`, and after each validation `val_loss`, `val_psnr`, `val_ssim` and
    the schedule, as `lam/0`, …. A test logs `test_psnr` and `test_ssim`. Without sharp pictures,
    `train_sure`, `val_sure` and `test_sure` stand for PSNR and SSIM. A prediction needs only
    (observed, psf).

    Args:
        solver: a learnable solver, or any network around one that is called with (observed, psf).
            A checkpoint brings its own, if `save_model` could keep it.
        learning_rate: for the schedule, which is trained in its logarithm.
        weights_learning_rate: for all other parameters, such as a regulariser's or a network's.
        loss: "psnr", "mse", "l1", "ssim", or a function of (restored, sharp). SURE serves the
            first two.
    """

    def __init__(
        self,
        solver: nn.Module | Mapping[str, Any],
        learning_rate: float = 0.05,
        weights_learning_rate: float = 0.003,
        loss: str | Loss = "psnr",
    ) -> None:
        super().__init__()
        solver = rebuild(solver) if isinstance(solver, Mapping) else solver
        if not isinstance(solver, nn.Module):
            raise TypeError(f"solver must be a solver such as PNPD, not {type(solver).__name__}")
        self.solver = solver
        self.learning_rate = check_number("learning_rate", learning_rate)
        self.weights_learning_rate = check_number("weights_learning_rate", weights_learning_rate)
        self.criterion = loss if callable(loss) else check_choice("loss", loss, LOSSES)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "criterion"):  # it was pickled without one
            self.criterion = "psnr"

    def forward(self, observed: Tensor, psf: Tensor) -> Tensor:
        return self.solver(observed, psf)

    def training_step(self, batch: Batch) -> Tensor:
        # Seeded by the step, so that a resumed run repeats it.
        seed = int(os.environ.get("PL_GLOBAL_SEED", 0)), self.global_step, self.global_rank
        return self._step("train", batch, seed)

    def validation_step(self, batch: Batch, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        self._step("val", batch, [batch_idx])

    def test_step(self, batch: Batch, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        self._step("test", batch, [batch_idx])

    def predict_step(
        self, batch: Sequence[Tensor] | Batch, batch_idx: int = 0, dataloader_idx: int = 0
    ) -> Tensor:
        if isinstance(batch, Mapping):
            return self(batch["observed"], batch["psf"])
        if isinstance(batch, Tensor) or len(batch) not in (2, 3):
            raise ValueError("a batch to predict from is (observed, psf) or (observed, psf, sharp)")
        return self(batch[0], batch[1])

    def _step(self, stage: str, batch: Batch, seed: Sequence[int]) -> Tensor:
        """Log the batch's figures, and return its loss."""
        training = stage == "train"
        if isinstance(batch, Mapping) and set(batch) == set(_BLURRED):
            (loss, figures), size = self._estimate(batch, seed), len(batch["observed"])
        elif isinstance(batch, Sequence) and len(batch) == 3:
            (loss, figures), size = self._compare(*batch, ssim=not training), len(batch[0])
        else:
            raise ValueError(
                "a batch is (observed, psf, sharp), or without sharp pictures a dict of "
                f"{', '.join(map(repr, _BLURRED))}"
            )
        named = {f"{stage}_{name}": value for name, value in figures.items()}
        self.log_dict(named, prog_bar=True, batch_size=size, sync_dist=not training)
        if stage != "test":
            self.log(f"{stage}_loss", loss, batch_size=size, sync_dist=not training)
        return loss

    def _compare(
        self, observed: Tensor, psf: Tensor, sharp: Tensor, ssim: bool
    ) -> tuple[Tensor, dict[str, Any]]:
        restored, loss = self(observed, psf), self.criterion
        figures: dict[str, Any] = {"psnr": mean_psnr(restored.detach(), sharp)}
        if ssim:
            images = [each.flatten(0, 1).float().cpu().numpy() for each in (restored, sharp)]
            figures["ssim"] = similarity(images[0], images[1], data_range=1.0)
        return (LOSSES[loss] if isinstance(loss, str) else loss)(restored, sharp), figures

    def _estimate(
        self, batch: Mapping[str, Tensor], seed: Sequence[int]
    ) -> tuple[Tensor, dict[str, Any]]:
        if self.criterion not in ("psnr", "mse"):
            raise ValueError(
                "without sharp pictures only a squared error can be estimated; choose the loss "
                "'psnr' or 'mse'"
            )
        state = np.random.SeedSequence(seed).generate_state(1)
        generator = torch.Generator().manual_seed(int(state[0]))
        risk = estimate_risk(self, batch["observed"], batch["psf"], batch["variance"], generator)
        loss = risk.relative() if self.criterion == "psnr" else risk.pooled()
        return loss, {"sure": risk.decibels()}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # A subclass's constructor may take other arguments, which it saves by itself.
        if type(self).__init__ is DeblurModule.__init__:
            checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY] = {
                "solver": store(self.solver),
                "learning_rate": float(self.learning_rate),
                "weights_learning_rate": float(self.weights_learning_rate),
                **({"loss": self.criterion} if isinstance(self.criterion, str) else {}),
            }

    def on_validation_epoch_end(self) -> None:
        for path, solver in self._solvers().items():
            for name, values in solver.schedule().items():
                prefix = f"{path}.{name}".lstrip(".")
                figures = {f"{prefix}/{n}": value for n, value in enumerate(values.tolist())}
                self.log_dict(figures, sync_dist=True)

    def configure_optimizers(self) -> Any:
        # A loss with weights of its own, such as a perceptual one, would learn to be small.
        fixed = set(self.criterion.parameters() if isinstance(self.criterion, nn.Module) else ())
        trained = [each for each in self.parameters() if each.requires_grad and each not in fixed]
        if not trained:
            raise ValueError(
                "the solver has nothing to train; build it with learnable=True, "
                "or call requires_grad_() on a loaded one"
            )
        schedules = {p for solver in self._solvers().values() for p in solver.steps.parameters()}
        optimizer = torch.optim.Adam(
            [
                {"params": [p for p in trained if p in schedules], "lr": self.learning_rate},
                {
                    "params": [p for p in trained if p not in schedules],
                    "lr": self.weights_learning_rate,
                },
            ]
        )
        # A lambda, unlike a method, stays out of checkpoints; so a resumed run can be made longer.
        decay = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: self._decay(step))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": decay, "interval": "step"}}

    def _decay(self, step: int) -> float:
        # Asking for the run's length starts the loader, which must wait for a checkpoint's epoch.
        steps = self.trainer.estimated_stepping_batches if step > 0 else 0
        return (1 + math.cos(math.pi * step / steps)) / 2 if steps > 0 else 1.0

    def _solvers(self) -> dict[str, Solver]:
        return {path: m for path, m in self.solver.named_modules() if isinstance(m, Solver)}
