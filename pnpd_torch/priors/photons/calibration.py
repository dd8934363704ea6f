"""From a picture's own units to counts of photons."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import torch
from torch import Tensor

from pnpd_torch.priors.photons.noise_law import NoiseLaw, estimate_noise_law
from pnpd_torch.validation import check_number

# Past this many counts the noise is below any PSF's error, and soon below float32's.
_MOST_COUNTS = 1e6
# A pixel with no variance at all could never leave the dark.
_LEAST_COUNT = 0.3
# An even sky comes back with some scatter. A floor this many deviations below it adds no flux.
_ROOM = 0.4


@dataclass(frozen=True)
class Detector:
    """What the user knows of the noise: picture = offset + gain·(photons + read noise)."""

    gain: float | None = None
    offset: float | None = None
    read_noise: float | None = None

    def __post_init__(self) -> None:
        if self.gain is not None:
            check_number("gain", self.gain)
        if self.read_noise is not None:
            check_number("read_noise", self.read_noise, zero=True)
        if self.offset is not None:
            real = isinstance(self.offset, Real) and not isinstance(self.offset, bool)
            if not (real and math.isfinite(self.offset)):
                raise ValueError(f"offset must be a finite number, not {self.offset!r}")

    @property
    def given(self) -> list[str]:
        return [name for name, value in vars(self).items() if value is not None]

    def measure(self, samples: Tensor, missing: Tensor | None) -> NoiseLaw:
        """The law of one channel, with what is given."""
        law = estimate_noise_law(samples, missing, **vars(self))
        if self.offset is not None and law.offset > law.dim + 2 * law.floor + law.gain:
            raise ValueError(
                "offset lies above much of the picture, so that part would be negative light; "
                "give the level of a dark frame in the picture's units, or leave it out"
            )
        return law


class Calibration(NamedTuple):
    """counts = (picture − zero)/gain. All are in the picture's units."""

    gain: float
    zero: float
    floor: float
    """The dark level, below which no light lies."""
    bound: float
    """What no result may pass: the given offset, or zero for a picture without negative values."""

    @classmethod
    def of_detector(cls, detector: Detector, strength: float) -> "Calibration":
        """Without a look at the picture."""
        gain, offset, read_noise = detector.gain, detector.offset, detector.read_noise
        if gain is None or offset is None or read_noise is None:
            raise ValueError(
                "the noise model cannot be estimated while tracing or on the meta device; give "
                "gain, offset and read_noise"
            )
        return cls._lit(gain * strength**2, offset - gain * read_noise**2, offset, offset)

    @classmethod
    def of(cls, law: NoiseLaw, detector: Detector, strength: float) -> "Calibration":
        variance = law.floor**2 + law.gain * max(law.dark - law.offset, 0)
        deviation, span = math.sqrt(variance), law.highest - law.lowest
        span = span or abs(law.lowest) * 1e-3 or 1e-20
        # Noise that does not grow is that of a faint scene on a bright sky.
        least = variance / (5 * span), deviation / _MOST_COUNTS**0.5, span / _MOST_COUNTS
        gain = max(law.gain, *least)
        zero = law.dark - variance / gain
        # Where the darkest parts are small, the sharp ones are darker still.
        floor = min(law.dark, law.lowest + 4 * deviation) - _ROOM * deviation
        floor -= max(law.dim - law.dark, 0)
        floor = max(floor, zero + min(0.4 * variance / gain, 0.1 * variance / gain + gain))
        bound = -math.inf if detector.offset is None else detector.offset
        bound = 0.0 if detector.offset is None and law.lowest >= 0 else bound
        return cls._lit(gain * strength**2, zero, max(floor, bound), bound)

    @classmethod
    def _lit(cls, gain: float, zero: float, floor: float, bound: float) -> "Calibration":
        return cls(gain, min(zero, floor - _LEAST_COUNT * gain), floor, bound)


def stacked(calibrations: list[Calibration], like: Tensor) -> tuple[Tensor, ...]:
    """Each field, shaped to go with a batch."""
    table = torch.tensor(calibrations, dtype=like.dtype, device=like.device)
    return table.expand(like.shape[0], -1).T[..., *[None] * (like.ndim - 1)].unbind()
