"""The paper's schedules of ν_n, and λ_n = λ‖S_n⁻¹‖.

A schedule is any function of the iteration n, counted from 0. Given as `nu`, it brings the blended
preconditioner (1 − ν_n)AᵀA + ν_n·I with it unless the solver is told otherwise.
"""

import math
from dataclasses import dataclass

from pnpd_torch.validation import check_count, check_number


@dataclass(frozen=True)
class DecreasingSchedule:
    """ν_n = 0.85ⁿ⁺¹/2 + `limit`, as in the paper's figures.

    The paper's formula has 0.85ⁿ, which `as_printed` selects.
    """

    limit: float
    as_printed: bool = False

    def __post_init__(self) -> None:
        check_number("limit", self.limit, most=0.5)

    def __call__(self, n: int) -> float:
        return 0.85 ** (n if self.as_printed else n + 1) / 2 + self.limit


@dataclass(frozen=True)
class IncreasingSchedule:
    """ν_n = (1 − 1/√(n + 1))(1 − `start`) + `start`, which tends to 1."""

    start: float

    def __post_init__(self) -> None:
        check_number("start", self.start, most=1)

    def __call__(self, n: int) -> float:
        return (1 - 1 / math.sqrt(n + 1)) * (1 - self.start) + self.start


@dataclass(frozen=True)
class BootstrapSchedule:
    """ν_n grows geometrically from `start` to 1 at n = `iterations`. From there on PNPD is NPD."""

    start: float
    iterations: int

    def __post_init__(self) -> None:
        check_number("start", self.start, most=1)
        check_count("iterations", self.iterations)

    def __call__(self, n: int) -> float:
        growth = self.start ** (-1 / self.iterations)
        return growth ** min(n - self.iterations, 0)


@dataclass(frozen=True)
class ScaledLam:
    """λ_n = `lam`·‖S_n⁻¹‖, computed as `lam`/ν_n, for a solver's `lam`.

    It keeps the weight of the regulariser against the data the same while ν_n changes, so `lam` is
    on the scale of the plain ℓ² model.
    """

    lam: float

    def __post_init__(self) -> None:
        check_number("lam", self.lam, zero=True)
