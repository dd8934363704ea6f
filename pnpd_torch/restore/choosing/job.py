"""The two steps that every run shares: choose a plan from samples, then restore tiles with it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from numpy.typing import NDArray
from torch import Tensor

from pnpd_torch.priors.photons.calibration import Detector
from pnpd_torch.priors.photons.layer import white_level
from pnpd_torch.priors.shipped import shipped
from pnpd_torch.restore import arrays
from pnpd_torch.restore.arrays import Array
from pnpd_torch.restore.choosing.choice import choose
from pnpd_torch.restore.choosing.photons import PhotonPlan, photon_plan
from pnpd_torch.restore.choosing.plans import ModelPlan, Plan
from pnpd_torch.restore.choosing.request import Request
from pnpd_torch.restore.errors import NothingObservedError
from pnpd_torch.restore.missing import count_unusable, read, refuse_unusable
from pnpd_torch.solvers.problem import check_clipping
from pnpd_torch.solvers.solver import Solver

# An offset this many times the signal takes a third of float32's digits.
_LARGE_OFFSET = 256
# Within this factor of 1, sums of squares stay far inside float32's range.
_SAFE_MAGNITUDE = 2.0**30


@dataclass(frozen=True)
class Units:
    """The numbers that a plan sees: (image − offset)/scale, as `dtype`."""

    dtype: torch.dtype
    offset: float = 0.0
    scale: float = 1.0

    @classmethod
    def for_float32(cls, known: Tensor) -> "Units":
        """The picture's own units, unless float32 would overflow or lose the signal in them."""
        low, high = (float(value) for value in known.aminmax())
        offset = low if max(low, -high) > _LARGE_OFFSET * (high - low) else 0.0
        magnitude = max(abs(low - offset), abs(high - offset))
        if magnitude == 0 or 1 / _SAFE_MAGNITUDE < magnitude < _SAFE_MAGNITUDE:
            return cls(torch.float32, offset)
        return cls(torch.float32, offset, math.ldexp(0.5, math.frexp(magnitude)[1]))

    def enter(self, values: Tensor) -> Tensor:
        if self.offset != 0:
            values = values - self.offset
        return (values if self.scale == 1 else values / self.scale).to(self.dtype)

    def convert(self, detector: Detector) -> Detector:
        gain, offset = detector.gain, detector.offset
        offset = None if offset is None else (offset - self.offset) / self.scale
        return replace(detector, gain=None if gain is None else gain / self.scale, offset=offset)

    def leave(self, values: Tensor, dtype: torch.dtype) -> Tensor:
        values = values.to(dtype)
        if self.scale != 1:
            values = values * self.scale
        return values if self.offset == 0 else values + self.offset


@dataclass(frozen=True)
class Restorer:
    """What was chosen for one picture."""

    plan: Plan | PhotonPlan
    units: Units
    nan_is_missing: bool
    levels: tuple[float, float]
    """Black and white, in the `units`; infinite where the sensor does not clip."""
    ceiling: float
    """The largest integer of the picture's type, if that is to count as white too."""

    def describe(self) -> str:
        scale, named = self.units.scale, zip(("black", "white"), self.levels, strict=True)
        clipping = "".join(
            f", clipping {name} at {level * scale + self.units.offset:g}"
            for name, level in named
            if math.isfinite(level)
        )
        return (
            self.plan.summary + f" (intensities in units of {scale:.4g})" * (scale != 1) + clipping
        )

    @torch.no_grad()
    def restore(
        self,
        tile: Array,
        mask: Array | None,
        kept: Sequence[slice],
        target: Array,
        callback: Callable[[], None] | None = None,
    ) -> None:
        """Restore a tile of (C, *spatial), and write its `kept` part into `target`."""
        values, missing = _read_usable(tile, mask, self.nan_is_missing)
        dtype, (black, white) = values.dtype, self.levels
        white = min(white, float(self.units.enter(values.new_tensor(self.ceiling))))
        values = self.units.enter(values)
        low, high = values.aminmax()
        reached = (black, white) if low <= black or high >= white else None
        gaps = None if missing is None else missing[None]
        restored = self.plan(values[None], gaps, reached, callback)
        arrays.store(self.units.leave(restored[0][:, *kept], dtype), target)


@dataclass(frozen=True)
class Job:
    """What a call asks for, whichever picture of its stack is next."""

    request: Request
    psf: NDArray
    nan_is_missing: bool

    def bytes_per_pixel(self, image: Array, channels: int) -> int:
        wide = self.request.keeps_units and arrays.exact_dtype(image) == torch.float64
        return self.request.bytes_per_pixel(self.psf.ndim - 2, channels) * (2 if wide else 1)

    @torch.no_grad()
    def prepare(self, samples: Sequence[Array], masks: Sequence[Array | None]) -> Restorer:
        """Choose for the picture from which these samples of (C, *spatial) were taken."""
        patches, missing = self._stack(samples, masks)
        request, known = self.request, patches if missing is None else patches[~missing]
        units = Units(patches.dtype) if request.keeps_units else Units.for_float32(known)
        if request.linear:  # the curve needs to know where black and white are
            units = Units(units.dtype)
        if request.noise is not None and units.scale != 1:
            request = replace(request, noise=request.noise / units.scale)
        request = replace(request, detector=units.convert(request.detector))
        patches = units.enter(patches)
        if missing is not None:
            patches.masked_fill_(missing, 0)
        psf = torch.tensor(self.psf, dtype=patches.dtype, device=patches.device)
        unit = 1 if arrays.is_float(samples[0]) else arrays.integer_range(samples[0])[1]
        with torch.autocast("cpu", enabled=False):
            counting = photon_plan(request, patches, missing, psf, units.offset / units.scale)
            plan = counting or choose(request, patches, missing, psf, float(unit))
            levels = self._levels(patches, psf, missing, units, counting is not None)
        # The samples of a large picture may have missed its few lamps.
        trained = isinstance(plan, ModelPlan | PhotonPlan)
        unseen = request.clipping == "auto" and trained and known.max() < unit
        ceiling = unit if unseen and not arrays.is_float(samples[0]) else math.inf
        return Restorer(plan, units, self.nan_is_missing, levels, ceiling)

    def _levels(
        self, patches: Tensor, psf: Tensor, missing: Tensor | None, units: Units, counts: bool
    ) -> tuple[float, float]:
        """In the `units` of the patches."""
        request = self.request
        if not isinstance(request.clipping, str):
            given = torch.tensor(
                check_clipping(request.clipping), dtype=torch.float64, device="cpu"
            )
            black, white = units.enter(given).tolist()
            return black, white
        if request.fixed or isinstance(request.model, Solver):
            return -math.inf, math.inf
        if counts:
            return -math.inf, white_level(patches, missing)
        return shipped("tv", patches.device).find_levels(patches, psf, missing)

    def _stack(
        self, samples: Sequence[Array], masks: Sequence[Array | None]
    ) -> tuple[Tensor, Tensor | None]:
        pairs = zip(samples, masks, strict=True)
        parts = [_read_usable(sample, mask, self.nan_is_missing) for sample, mask in pairs]
        seen = [(values, gaps) for values, gaps in parts if gaps is None or not gaps.all()]
        if not seen:
            raise NothingObservedError(
                "missing covers all of a picture, or all the parts that its noise is estimated "
                "from; leave out empty planes, and crop the picture to its data"
            )
        patches = torch.stack([values for values, _ in seen])
        if all(gaps is None for _, gaps in seen):
            return patches, None
        none = torch.zeros_like(patches[0], dtype=torch.bool)
        return patches, torch.stack([none if gaps is None else gaps for _, gaps in seen])


def _read_usable(
    block: Array, mask: Array | None, nan_is_missing: bool
) -> tuple[Tensor, Tensor | None]:
    # A lazy image cannot be checked sooner than this.
    values, missing = read(block, mask, nan_is_missing)
    refuse_unusable(*count_unusable(values), where="a part of image")
    return values, missing
