"""A shipped model as a layer: its estimator and its prior."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from pnpd_torch.batches import Scalar
from pnpd_torch.operators.field import AnyField
from pnpd_torch.operators.frame import centred_window
from pnpd_torch.operators.psf_axes import doubt_a_piece
from pnpd_torch.priors.clipping import find_levels
from pnpd_torch.priors.conditions import conditions
from pnpd_torch.priors.deep import DeepPrior
from pnpd_torch.priors.features import psf_features
from pnpd_torch.priors.reading import Reading, by_channel, standardised
from pnpd_torch.priors.saturation import find_saturation, kept_white
from pnpd_torch.priors.scheduled import ScheduledPrior
from pnpd_torch.priors.statistics import Estimator, Statistics
from pnpd_torch.priors.unrolling import Prior, Task
from pnpd_torch.regularizers.filters import FilterBank
from pnpd_torch.solvers.driver import Tick
from pnpd_torch.solvers.problem import Clipping, Observation, observe
from pnpd_torch.solvers.values import for_each_image
from pnpd_torch.tracking import is_readable
from pnpd_torch.validation import check_choice, check_fixed_size

NAMES = ("tv", "learned", "deep")


class Pretrained(nn.Module):
    """The layer that `pretrained` and `load_model` give for a shipped or fine-tuned model."""

    def __init__(self, name: str, boundary: str = "open") -> None:
        super().__init__()
        self.name = check_choice("name", name, NAMES)
        self.boundary = check_choice("boundary", boundary, ("open", "periodic"))
        # Building draws random numbers, which must not shift the user's own.
        with torch.random.fork_rng(devices=[]), torch.inference_mode(False):
            self.estimator = Estimator()
            bank = FilterBank(coupled=True) if name == "learned" else None
            self.prior: Prior = DeepPrior() if name == "deep" else ScheduledPrior(bank)

    def extra_repr(self) -> str:
        return f"{self.name!r}, boundary={self.boundary!r}"

    def measure(
        self, patches: Tensor, psf: Tensor, missing: Tensor | None, each: bool = False
    ) -> Statistics:
        """Of one picture's (N, C, H, W) patches, or of `each`. "deep" reads RGB's brightness."""
        if self.name == "deep" and patches.shape[1] == 3:
            missing = None if missing is None else missing.any(dim=1, keepdim=True)
            if missing is None or each or not missing.all():
                grey = self.estimator.measure(patches.mean(dim=1, keepdim=True), psf, missing, each)
                lowest = patches.detach().flatten(int(each)).amin(-1)
                return grey._replace(lowest=lowest, averaged=3)
        return self.estimator.measure(patches, psf, missing, each)

    def read(
        self, statistics: Statistics, psf: Tensor, noise: Scalar | None, strength: Scalar
    ) -> Reading:
        """For a batch; or for one picture, as a batch of one."""
        estimates = statistics.assuming(noise, strength)
        each = estimates.ndim > 1
        features = psf_features(psf.to(estimates), each)
        floor = statistics.lowest.clamp(max=0)
        parts = conditions(estimates, features), statistics.offset, statistics.scale, floor
        return Reading(*(part if each else part[None] for part in parts))

    def find_levels(
        self,
        patches: Tensor,
        psf: Tensor,
        missing: Tensor | None,
        tick: Tick = None,
        measured: Statistics | None = None,
    ) -> tuple[float, float]:
        """Black and white of one picture; infinite where nothing is clipped.

        `measured` is what `measure` has given for the same arguments, if it was called.
        """
        black, white = self._levels(patches, psf, missing, tick, measured, each=False)
        return float(black), float(white)

    def _levels(
        self,
        patches: Tensor,
        psf: Tensor,
        missing: Tensor | None,
        tick: Tick,
        measured: Statistics | None,
        each: bool,
    ) -> tuple[Tensor, Tensor]:
        def read() -> Reading:
            # Clipping is judged by the noise of the channels, and not of their mean.
            if measured is not None and measured.averaged == 1:
                return self.read(measured, psf, None, 1.0)
            return self.read(self.estimator.measure(patches, psf, missing, each), psf, None, 1.0)

        return find_levels(patches, psf, missing, read, tick, each)

    def restore(
        self,
        observation: Observation,
        reading: Reading,
        spacing: Sequence[float] | None = None,
        tick: Tick = None,
        may_shorten: bool = False,
    ) -> Tensor:
        """(B, C, H, W), in the observation's units."""
        observed, standard = observation.observed, standardised(observation, reading)
        given, floor = reading.conditions, (reading.floor - reading.offset) / reading.scale
        if self.name == "deep" and observed.shape[1] not in (1, 3):
            standard = by_channel(standard)
            given, floor = (t.repeat_interleave(observed.shape[1], dim=0) for t in (given, floor))
        saturation = find_saturation(standard, floor)
        with torch.autocast("cpu" if observed.is_meta else observed.device.type, enabled=False):
            image = self.prior(Task(standard, given, saturation, spacing, tick, may_shorten))
        window = image[:, :, *centred_window(observed.shape[2:], image.shape[2:])]
        window = window if saturation is None else kept_white(window, standard)
        offset, scale = (part.view(-1, 1, 1, 1) for part in reading[1:3])
        return torch.addcmul(offset, window.reshape(observed.shape), scale)

    def forward(
        self,
        observed: Tensor,
        psf: Tensor | Sequence[Tensor] | AnyField,
        *,
        strength: Scalar = 1.0,
        noise: Scalar | None = None,
        missing: Tensor | None = None,
        clipping: Clipping | str = "auto",
    ) -> Tensor:
        """Restore each picture as `deblur` would, with gradients. Shapes are as for a solver.

        Args:
            observed: (H, W), (C, H, W) or (B, C, H, W), on any scale.
            psf: (h, w) or (1|B, 1|C, h, w), a `PSFField`, or a list with one for each picture.
                It is scaled to sum 1.
            strength, noise: as for `deblur`. Each is a number, or a tensor (B,) with one for each
                picture, which may ask for a gradient.
            clipping: as for `deblur`.
            missing: True where a pixel was not observed.
        """
        automatic = isinstance(clipping, str) and check_choice("clipping", clipping, ["auto"])
        given = None if automatic else clipping
        observation = observe(observed, psf, self.boundary, missing, given)  # type: ignore[arg-type]
        pictures, kernels = observation.observed, _normalised(observation.operator)
        if self.estimator.network.centre.dtype.itemsize < 4:
            raise TypeError("the layer's FFTs need float32; keep it so, and narrow its input alone")
        check_fixed_size(pictures.shape[1:])
        if getattr(self, "_is_replica", False):
            doubt_a_piece(psf)
        strength = for_each_image("strength", strength, pictures)
        noise = None if noise is None else for_each_image("noise", noise, pictures, zero=True)
        field = None if observation.field is None else observation.field.normalised()
        own, sample = (
            each.expand(pictures.shape[0], -1, -1, -1)
            for each in (kernels, kernels if field is None else field.sample())
        )
        observation, gaps = observation._replace(operator=kernels, field=field), observation.missing
        with torch.autocast("cpu" if pictures.is_meta else pictures.device.type, enabled=False):
            measured = self.measure(pictures, sample, gaps, True)
            reading = self.read(measured, sample, noise, strength)
            if automatic and is_readable(pictures):
                same = measured if field is None else None
                black, white = self._levels(pictures, own, gaps, None, same, each=True)
                if (black.isfinite() | white.isfinite()).any():
                    observation = observation._replace(levels=(black, white))
        restored = self.restore(observation, reading)
        if isinstance(self.prior, DeepPrior) and pictures.shape[1] != 3 and restored.requires_grad:
            # DistributedDataParallel waits for a gradient of every weight.
            restored = restored + 0 * sum(each.sum() for each in self.prior.denoising.parameters())
        return restored[(0,) * observation.added_axes].to(observation.dtype)


def _normalised(psf: object) -> Tensor:
    if not isinstance(psf, Tensor) or psf.ndim != 4:
        raise ValueError(
            "the shipped models take a 2D PSF, as (h, w) or (1|B, 1|C, h, w); for volumes and "
            "other operators use a solver such as PNPD"
        )
    total = psf.sum(dim=(2, 3), keepdim=True)
    if is_readable(total) and (total <= 0).any():
        raise ValueError("psf sums to zero or less; give the picture of a bright point on black")
    return psf / total
