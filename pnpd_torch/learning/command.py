"""`pnpd train`: Lightning's command line, with a model file at the end and a run that resumes."""

import logging
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException
from torch import Tensor

from pnpd_torch.files.atomic import atomic_write, check_writable
from pnpd_torch.files.models.container import save_model
from pnpd_torch.learning.best_epoch import BestEpoch, Validated
from pnpd_torch.learning.checkpoints import AtomicCheckpointIO
from pnpd_torch.learning.data import DeblurData
from pnpd_torch.learning.model_options import deblur_module
from pnpd_torch.priors.photons.layer import PhotonLayer
from pnpd_torch.solvers.driver import DivergenceError

ResolvePsf = Callable[[str, Path | None], Path | Tensor]
"""From --data.psf and the folder of the pictures, to a PSF's file or its values."""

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
_USUAL_NOISE = 0.01  # what the default λ is for
# A run whose settings lack --keep was begun by a release that did this, and goes on as it began.
_BEFORE_KEEP = ["--keep=last", "--data.register=false"]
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

    def __init__(self, resolve_psf: ResolvePsf, *arguments: Any, **options: Any) -> None:
        self.resolve_psf = resolve_psf
        super().__init__(*arguments, **options)

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "-o", "--output", type=str, default="model.safetensors", help="The model file to write."
        )
        parser.add_argument(
            "--keep",
            choices=("best", "last"),
            default="best",
            help="The epoch to write: the best in validation, which may be the start, or the last.",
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
        model = parser.parse_args(saved).model
        if b"\nkeep:" not in self.settings.read_bytes():
            saved += _BEFORE_KEEP
        super().parse_arguments(parser, saved + args)
        if self.config.model.method.upper() == model.method.upper():
            self.config.model.method = model.method
        if self.config.model != model:
            raise ValueError("a resumed run keeps its --model settings; leave them out")

    def instantiate_classes(self) -> None:
        """The data get the values of a PSF such as disk:4, and the saved settings its name."""
        data, given = self.config.data, self.config.data.psf
        if isinstance(given, str | Path):
            folder = Path(data.pairs, "blurred") if data.pairs else data.blurred or data.folder
            data.psf = self.resolve_psf(str(given), None if folder is None else Path(folder))
        super().instantiate_classes()
        data.psf = given

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        given = self.config.trainer
        self.best = BestEpoch(self.folder / "best.pt")
        last = [] if given.enable_checkpointing is False else [self._last_checkpoint()]
        self.trainer_defaults = {**self.trainer_defaults, "callbacks": [self.best, *last]}
        if given.logger is None:
            kwargs["logger"] = CSVLogger(self.folder, name="log")
        trainer = super().instantiate_trainer(**kwargs)
        if type(trainer.strategy.checkpoint_io) is TorchCheckpointIO:
            trainer.strategy.checkpoint_io = AtomicCheckpointIO()
        return trainer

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

    def _prepare(self) -> None:
        """Unusable data must be refused before anything of an earlier run is replaced."""
        data, model = self.datamodule, self.model
        if data.blurred is not None and model.criterion not in ("psnr", "mse"):
            raise ValueError(
                f"--model.loss {model.criterion} needs sharp pictures; with --data.blurred choose "
                "psnr or mse"
            )
        generated = data.pairs is None and data.blurred is None
        if isinstance(model.solver, PhotonLayer) and generated and data.degrade.photons is None:
            _log.warning(
                'the model "photons" will see Gaussian noise alone; add Poisson noise, as in '
                "--data.photons [10,3000]"
            )
        data.boundary = data.boundary or model.solver.boundary
        data.setup()
        if data.blurred is not None and self.config.model.lam is self.config.model.start is None:
            self._scale_lam(data.measured_noise())
        if self.trainer.is_global_zero:
            self.folder.mkdir(exist_ok=True)
            with atomic_write(self.settings, force=True) as temporary:
                temporary.write_text(self.parser.dump(self.config, skip_none=False), "utf-8")
                if not self.resume:  # the new settings must never stand beside the old weights
                    self.checkpoint.unlink(missing_ok=True)
                    self.best.path.unlink(missing_ok=True)

    def _scale_lam(self, noise: float) -> None:
        """Start λ in step with the noise. One that is far too large gets no gradient at all."""
        solver, settings = self.model.solver, self.config.model
        usual = float(solver.schedule()["lam"][0])
        settings.lam = float(f"{usual * noise / _USUAL_NOISE:.2g}") or usual
        self.model = deblur_module(**{**settings.as_dict(), "regularizer": solver.regularizer})
        _log.info("the noise is %.2g of white, so lam starts at %g", noise, settings.lam)

    def _validate(self, epochs: int) -> Validated | None:
        """None if the trainer's settings leave no validation."""
        figures = self.trainer.validate(self.model, datamodule=self.datamodule, verbose=False)
        return Validated.of(self.model, epochs, figures[0]) if figures and figures[0] else None

    def _fit(self) -> tuple[Validated, Validated] | None:
        """Train, and give the first and the last model."""
        trainer = self.trainer
        # Also in a resumed run the model is still the one that its settings start from.
        if start := self._validate(0):
            self.best.begin(start)
        resumed = self.checkpoint if self.resume and self.checkpoint.exists() else None
        trainer.fit(self.model, datamodule=self.datamodule, ckpt_path=resumed)
        if start is None:
            return None
        step, last = self.best.latest or (None, None)
        last = last if step == trainer.global_step else self._validate(trainer.current_epoch)
        return last and (start, last)

    def _choose(self, start: Validated, last: Validated) -> str:
        """Give the model the weights to keep, and say what they gain."""
        kept = last
        if self.config.keep == "best":
            kept = min(last, self.best.read() or last, start, key=lambda each: each.loss)
            self.model.load_state_dict(kept.weights)
        if kept is start or kept.loss > start.loss:
            _log.warning(
                "training made the model worse: it ends with %s. Check the PSF and the data, or "
                "lower the learning rates.%s",
                self._change(start, last),
                " The starting model is written; --keep last gives the other." * (kept is start),
            )
        if kept is start:
            return " (the starting model)"
        return f" (epoch {kept.epochs} of {last.epochs}: {self._change(start, kept)})"

    def _change(self, start: Validated, end: Validated) -> str:
        by_sure = self.datamodule.blurred is not None
        text = (
            f"{end.decibels:.2f} dB{' by SURE' * by_sure} in validation, "
            f"{end.decibels - start.decibels:+.2f} dB from the start"
        )
        if by_sure or self.model.criterion != "psnr":
            return f"{text}, and a loss of {end.loss:.4g} from {start.loss:.4g}"
        return text

    def train(self) -> None:
        self._prepare()
        try:
            ends = self._fit()
        except SIGTERMException:  # which would end the process as a success
            raise SystemExit("the training was stopped; go on with --resume") from None
        except SystemExit as stop:  # Lightning turns Ctrl-C into the status of a failure
            if isinstance(stop.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise
        except DivergenceError as error:
            raise ValueError(
                f"the solver diverged in step {self.trainer.global_step} of the training; start "
                "from a larger --model.nu, or lower --model.learning_rate"
            ) from error
        if self.trainer.is_global_zero:
            quality = "" if ends is None else self._choose(*ends)
            save_model(self.model.solver, self.output, force=self.force)
            _log.info("wrote %s%s; the run is recorded in %s", self.output, quality, self.folder)


def _is_no_advertisement(record: logging.LogRecord) -> bool:
    return "Tip: " not in record.getMessage()


@contextmanager
def _settings_as_bad_input() -> Iterator[None]:
    try:
        yield
    except MisconfigurationException as error:
        raise ValueError(f"the --trainer settings do not fit together: {error}") from error


def train(argv: list[str], resolve_psf: ResolvePsf) -> None:
    logging.getLogger("lightning.pytorch.utilities.rank_zero").addFilter(_is_no_advertisement)
    with warnings.catch_warnings(), _settings_as_bad_input():
        for message in _NEEDLESS_WARNINGS:
            warnings.filterwarnings("ignore", message)
        command = _Command(
            resolve_psf,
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
