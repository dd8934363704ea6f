"""The LightningModule that trains a solver."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from pnpd_torch.learning.stored import rebuild, store
from pnpd_torch.solvers.solver import Solver
from pnpd_torch.solvers.watching import similarity
from pnpd_torch.validation import check_number

Batch = tuple[Tensor, Tensor, Tensor]
"""observed (B, C, H, W), psf (B, 1|C, h, w) and sharp (B, C, H, W)"""

# Caps the PSNR at 60 dB, so that an empty patch, restored perfectly, does not rule the loss.
_LEAST_ERROR = 1e-6
_MOST_PSNR = -10 * math.log10(_LEAST_ERROR)


def _psnr(restored: Tensor, sharp: Tensor) -> Tensor:
    errors = (restored - sharp).square().flatten(1).mean(dim=1)
    return -10 * (errors + _LEAST_ERROR).log10().mean()


class DeblurModule(LightningModule):
    """Trains a solver for PSNR on batches of (observed, psf, sharp), where white is 1.

    The optimiser is Adam, whose learning rates fall to zero along a cosine. The log gets
    `train_psnr`, and after each validation `val_psnr`, `val_ssim` and the schedule, as `lam/0`, ….
    A test logs `test_psnr` and `test_ssim`. A prediction needs only (observed, psf).

    Args:
        solver: a learnable solver, or any network around one that is called with (observed, psf).
            A checkpoint brings its own, if `save_model` could keep it.
        learning_rate: for the schedule, which is trained in its logarithm.
        weights_learning_rate: for all other parameters, such as a regulariser's or a network's.
    """

    def __init__(
        self,
        solver: nn.Module | Mapping[str, Any],
        learning_rate: float = 0.05,
        weights_learning_rate: float = 0.003,
    ) -> None:
        super().__init__()
        solver = rebuild(solver) if isinstance(solver, Mapping) else solver
        if not isinstance(solver, nn.Module):
            raise TypeError(f"solver must be a solver such as PNPD, not {type(solver).__name__}")
        self.solver = solver
        self.learning_rate = check_number("learning_rate", learning_rate)
        self.weights_learning_rate = check_number("weights_learning_rate", weights_learning_rate)

    def forward(self, observed: Tensor, psf: Tensor) -> Tensor:
        return self.solver(observed, psf)

    def training_step(self, batch: Batch) -> Tensor:
        observed, psf, sharp = batch
        psnr = _psnr(self(observed, psf), sharp)
        self.log("train_psnr", psnr, prog_bar=True, batch_size=len(sharp))
        # Lightning's search for a learning rate takes a negative loss for one that has diverged.
        return _MOST_PSNR - psnr

    def validation_step(self, batch: Batch, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        self._judge("val", batch)

    def test_step(self, batch: Batch, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        self._judge("test", batch)

    def predict_step(
        self, batch: Sequence[Tensor], batch_idx: int = 0, dataloader_idx: int = 0
    ) -> Tensor:
        if isinstance(batch, Tensor) or len(batch) not in (2, 3):
            raise ValueError("a batch to predict from is (observed, psf) or (observed, psf, sharp)")
        return self(batch[0], batch[1])

    def _judge(self, stage: str, batch: Batch) -> None:
        observed, psf, sharp = batch
        restored = self(observed, psf)
        images = [image.flatten(0, 1).float().cpu().numpy() for image in (restored, sharp)]
        figures: dict[str, Tensor | float] = {
            f"{stage}_psnr": _psnr(restored, sharp),
            f"{stage}_ssim": similarity(images[0], images[1], data_range=1.0),
        }
        self.log_dict(figures, prog_bar=True, batch_size=len(sharp), sync_dist=True)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # A subclass's constructor may take other arguments, which it saves by itself.
        if type(self).__init__ is DeblurModule.__init__:
            checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY] = {
                "solver": store(self.solver),
                "learning_rate": float(self.learning_rate),
                "weights_learning_rate": float(self.weights_learning_rate),
            }

    def on_validation_epoch_end(self) -> None:
        for path, solver in self._solvers().items():
            for name, values in solver.schedule().items():
                prefix = f"{path}.{name}".lstrip(".")
                figures = {f"{prefix}/{n}": value for n, value in enumerate(values.tolist())}
                self.log_dict(figures, sync_dist=True)

    def configure_optimizers(self) -> Any:
        trained = [weights for weights in self.parameters() if weights.requires_grad]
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
