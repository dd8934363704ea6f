"""The numbers that a method sees, and the way back to the picture's own."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pnpd_torch.priors.photons.calibration import Detector

# An offset this many times the signal takes a third of float32's digits.
_LARGE_OFFSET = 256
# Within this factor of 1, sums of squares stay far inside float32's range.
_SAFE_MAGNITUDE = 2.0**30


@dataclass(frozen=True)
class Units:
    """(image − offset)/scale, as `dtype`."""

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

    def level(self, value: float, stored: torch.dtype) -> float:
        """A level goes the way of the pixels, in their precision, to stay equal to them."""
        return float(self.enter(torch.tensor(value, dtype=stored, device="cpu")))

    def leave(self, values: Tensor, dtype: torch.dtype) -> Tensor:
        values = values.to(dtype)
        if self.scale != 1:
            values = values * self.scale
        return values if self.offset == 0 else values + self.offset
