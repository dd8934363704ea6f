"""The decision for one picture, as a value."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any

from pnpd_torch.operators.field import PSFField
from pnpd_torch.restore.guard import Guard
from pnpd_torch.restore.measurements import Measurements
from pnpd_torch.restore.methods import Method


@dataclass(frozen=True)
class NoiseModel:
    """Of a channel: variance = deviation² + gain·(value − offset), in the picture's units."""

    deviation: float
    gain: float = 0.0
    offset: float = 0.0

    @property
    def read_noise(self) -> float | None:
        """In photons, if the noise grows with the light."""
        return self.deviation / self.gain if self.gain > 0 else None


@dataclass(frozen=True, eq=False)
class Choice:
    """How one picture is to be restored, and why. Its figures are in the picture's own units.

    Attributes:
        prior: "deep", "learned", "tv", "photons" or "hessian"; "given" for a solver of the user's;
            or None if the picture stays as it is.
        noise: for each channel; empty if the method needs none.
        clipping: black and white, each infinite where the sensor does not clip.
        reasons: a sentence for each of "prior", "psf", "noise" and "clipping".
        warnings: what speaks against trusting the result.
        summary: the line that `report` gets.
    """

    prior: str | None
    noise: tuple[NoiseModel, ...]
    clipping: tuple[float, float]
    _reasons: tuple[tuple[str, str], ...] = field(repr=False)
    warnings: tuple[str, ...]
    summary: str
    method: Method = field(repr=False)
    measured: Measurements = field(repr=False)
    levels: tuple[float, float] = field(repr=False)
    """The clipping as the method sees it."""
    guard: Guard | None = field(default=None, repr=False)

    @property
    def reasons(self) -> Mapping[str, str]:
        return MappingProxyType(dict(self._reasons))

    @property
    def psf(self) -> Any:
        """A copy of the given or estimated PSF, as `deblur` takes it; None if none is used."""
        psf, field = self.measured.psf, self.measured.psf_field
        if field is not None:
            return PSFField(field.psfs[0].squeeze(0).clone(), positions=field.positions)
        return None if psf is None else (psf[0, 0] if psf.shape[1] == 1 else psf).copy()

    def as_dict(self) -> dict[str, object]:
        """For JSON, with the PSF's shape in place of its values."""
        levels = [level if math.isfinite(level) else None for level in self.clipping]
        return {
            "prior": self.prior,
            "psf_shape": None
            if (psf := self.psf) is None
            else list(getattr(psf, "psfs", psf).shape),
            "noise": [vars(each) | {"read_noise": each.read_noise} for each in self.noise],
            "clipping": dict(zip(("black", "white"), levels, strict=True)),
            "reasons": dict(self.reasons),
            "warnings": list(self.warnings),
            "summary": self.summary,
        }


def describe(choices: Sequence[Choice], is_series: bool) -> str:
    """One line for a stack: that of the first picture with each prior, and how many have it."""
    if len(choices) == 1:
        return choices[0].summary
    if is_series:
        return f"{choices[0].summary}; chosen once for the series of {len(choices)} pictures"
    priors, lines = [each.prior for each in choices], []
    for prior, count in Counter(priors).items():
        first = priors.index(prior)
        which = f"picture {first}" + f" and {count - 1} more" * (count > 1)
        lines.append(f"{which}: " * (count < len(choices)) + choices[first].summary)
    return "; ".join([*lines, f"chosen anew for each of {len(choices)} pictures"])
