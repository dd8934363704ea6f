"""What a run found in a picture's pixels, which is known only once they have been restored."""

from collections.abc import Iterable
from typing import NamedTuple


class Tally(NamedTuple):
    """Numbers of pixels."""

    kept: int = 0
    """Those of frames and captions, which stay as they are."""
    filled: int = 0
    guarded: float = 0.0
    """Those that the guard looked at."""
    reverted: float = 0.0
    """Those for which it took the input. A blend counts in part."""

    @classmethod
    def total(cls, tallies: Iterable["Tally"]) -> "Tally":
        return cls(*map(sum, zip(*tallies, strict=True)))

    @property
    def guard_kept(self) -> float | None:
        """The share of the result that it let stand, if it ran."""
        return 1 - self.reverted / self.guarded if self.guarded else None

    def remarks(self) -> list[str]:
        remarks = [f"pixels of frames or captions kept as they are: {self.kept}"] * (self.kept > 0)
        remarks += [f"bad pixels filled in: {self.filled}"] * (self.filled > 0)
        if self.guard_kept is not None:
            remarks.append(f"the guard kept {self.guard_kept:.0%} of the result")
        return remarks
