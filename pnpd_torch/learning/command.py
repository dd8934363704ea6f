"""`pnpd train`: Lightning's command line, with a model file at the end and a run that resumes."""

import logging
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from pnpd_torch.files.atomic import check_writable
from pnpd_torch.files.models.container import save_model
from pnpd_torch.learning.data import DeblurData
from pnpd_torch.learning.model_options import deblur_module
from pnpd_torch.solvers.driver import DivergenceError

_log = logging.getLogger(__name__)

_DESCRIPTION = (
    "Learn a solver's schedule from pictures, and write a model for pnpd deblur --model. "
    "For example: pnpd train --data.folder photos --data.noise 0.01 -o model.safetensors"
)
_TRAINER_DEFAULTS = {
    "max_epochs": 8,
    "devices": 1,
    "gradient_clip_val": 5.0,
    "log_every_n_steps": 10,
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
}
# Remarks on what is meant here, and on Lightning's own use of other packages.
_NEEDLESS_WARNINGS = (
    "LightningCLI's args parameter",
    ".*does not have many workers",
    "Checkpoint directory .* is not empty",
    "The number of training batches",
    ".*LeafSpec",
    r"\s*By default only one JsonargparseDeprecationWarning",
    r"(?s).*(add_instantiator|instantiate_classes|skip_none).* deprecated",
)


class _LastCheckpoint(ModelCheckpoint):
    """Lightning tells callbacks with the same settings apart by their class."""


class _Command(LightningCLI):
    """Beside MODEL.safetensors, MODEL-run holds the settings, the log and the last checkpoint."""

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "-o", "--output", type=str, default="model.safetensors", help="The model file to write."
        )
        parser.add_argument(
            "--resume", action="store_true", help="Go on with the run for --output, as it was set."
        )
        parser.add_argument(
            "--force", action="store_true", help="Replace an existing model and checkpoint."
        )

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        super().parse_arguments(parser, args)
        self.output = Path(self.config.output)
        self.folder = self.output.parent / f"{self.output.stem}-run"
        self.checkpoint, self.settings = self.folder / "last.ckpt", self.folder / "config.yaml"
        if self.config.resume:
            self._recall(parser, args)
        # Taken out, so that they are not saved and cannot act on a later run.
        self.resume, self.force = self.config.pop("resume"), self.config.pop("force")
        check_writable(self.output, force=self.force)
        if self.checkpoint.exists() and not (self.resume or self.force):
            raise FileExistsError(
                f"{self.folder} holds an earlier run; go on with it with --resume, "
                "or start again with --force"
            )

    def _recall(self, parser: LightningArgumentParser, args: list[str]) -> None:
        """Take the settings of the run to resume, and the given ones over them."""
        if not self.settings.is_file():
            raise FileNotFoundError(
                f"{self.folder} holds no run to resume; name its model file with --output"
            )
        if self.checkpoint.exists() and not zipfile.is_zipfile(self.checkpoint):
            raise ValueError(f"{self.checkpoint} is damaged; start again with --force")
        saved = ["--config", str(self.settings)]
        super().parse_arguments(parser, saved + args)
        if self.config.model != parser.parse_args(saved).model:
            raise ValueError("a resumed run keeps its --model settings; leave them out")

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        given = self.config.trainer
        if given.enable_checkpointing is not False:
            last = self._last_checkpoint()
            self.trainer_defaults = {**self.trainer_defaults, "callbacks": [last]}
        if given.logger is None:
            kwargs["logger"] = CSVLogger(self.folder, name="log")
        return super().instantiate_trainer(**kwargs)

    def _last_checkpoint(self) -> ModelCheckpoint:
        """The callback that --resume relies on, under a key that none of the user's has."""
        given = self.config_init.trainer.callbacks or []
        given = given if isinstance(given, list) else [given]
        keys = [each.state_key for each in given if each.state_dict()]
        if twice := [key for key in keys if keys.count(key) > 1]:
            raise ValueError(
                f"--trainer.callbacks holds {twice[0].partition('{')[0]} twice; leave out one "
                "(a resumed run keeps its callbacks)"
            )
        last, beside = (
            kind(self.folder, self.checkpoint.stem, enable_version_counter=False)
            for kind in (ModelCheckpoint, _LastCheckpoint)
        )
        return beside if last.state_key in keys else last

    def train(self) -> None:
        trainer = self.trainer
        # Unusable data must be refused before anything of an earlier run is replaced.
        self.datamodule.boundary = self.datamodule.boundary or self.model.solver.boundary
        self.datamodule.setup()
        if trainer.is_global_zero:
            self.folder.mkdir(exist_ok=True)
            if not self.resume:
                self.checkpoint.unlink(missing_ok=True)
            self.settings.write_text(self.parser.dump(self.config, skip_none=False), "utf-8")
        resumed = self.checkpoint if self.resume and self.checkpoint.exists() else None
        try:
            trainer.fit(self.model, datamodule=self.datamodule, ckpt_path=resumed)
        except SIGTERMException:  # which would end the process as a success
            raise SystemExit("the training was stopped; go on with --resume") from None
        except SystemExit as stop:  # Lightning turns Ctrl-C into the status of a failure
            if isinstance(stop.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise
        except DivergenceError as error:
            raise ValueError(
                f"the solver diverged in step {trainer.global_step} of the training; start from a "
                "larger --model.nu, or lower --model.learning_rate"
            ) from error
        if trainer.is_global_zero:
            save_model(self.model.solver, self.output, force=self.force)
            psnr = trainer.callback_metrics.get("val_psnr")
            quality = "" if psnr is None else f" ({psnr:.2f} dB in validation)"
            _log.info("wrote %s%s; the run is recorded in %s", self.output, quality, self.folder)


def _is_no_advertisement(record: logging.LogRecord) -> bool:
    return "Tip: " not in record.getMessage()


@contextmanager
def _settings_as_bad_input() -> Iterator[None]:
    try:
        yield
    except MisconfigurationException as error:
        raise ValueError(f"the --trainer settings do not fit together: {error}") from error


def train(argv: list[str]) -> None:
    logging.getLogger("lightning.pytorch.utilities.rank_zero").addFilter(_is_no_advertisement)
    with warnings.catch_warnings(), _settings_as_bad_input():
        for message in _NEEDLESS_WARNINGS:
            warnings.filterwarnings("ignore", message)
        command = _Command(
            deblur_module,
            DeblurData,
            save_config_callback=None,
            trainer_defaults=_TRAINER_DEFAULTS,
            seed_everything_default=0,
            parser_kwargs={"prog": "pnpd train", "description": _DESCRIPTION},
            args=argv,
            run=False,
            auto_configure_optimizers=False,
        )
        command.train()
