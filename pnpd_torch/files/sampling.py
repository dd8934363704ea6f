"""The size of a file's pixels, in a form in which two files can be compared."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from pnpd_torch.files.picture import Picture


@dataclass(frozen=True)
class Sampling:
    """The steps along those of Z, Y and X for which they are known."""

    steps: Mapping[str, float] = field(default_factory=dict)
    unit: str = "µm"  # or "arcsec"

    @classmethod
    def of(cls, picture: Picture) -> "Sampling":
        if picture.arcseconds:
            return cls(picture.arcseconds, "arcsec")
        return cls(picture.spacing if picture.unit == "µm" else {})

    def along(self, axes: str) -> list[float] | None:
        return [self.steps[axis] for axis in axes] if set(axes) <= set(self.steps) else None

    def describe(self, axes: str) -> str:
        steps = (f"{self.steps[axis]:.4g}" for axis in axes if axis in self.steps)
        return f"{' x '.join(steps)} {self.unit}"
