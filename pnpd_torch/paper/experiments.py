"""The figures, the table and the printed numbers of section 6, as data.

Nothing heavy is imported here: the command reads it for `--help` and to check its output paths.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple


class Run(NamedTuple):
    """A method and its settings.

    With a `schedule`, `nu` is its ν₀ or ν_∞, P_n is blended, and λ_n is `lam`/ν_n.
    """

    method: Literal["NPD", "NPDIT", "PNPD", "PNPD_NE"]
    inner: int
    lam: float
    nu: float = 1.0  # NPD is the blended preconditioner at 1
    schedule: Literal["constant", "decreasing", "increasing", "bootstrap", None] = None
    bootstrap_iterations: int = 0

    @property
    def label(self) -> str:
        if self.schedule is None:
            nu = "" if self.method == "NPD" else f"ν={self.nu:g}, "
            return f"{self.method}: {nu}λ={self.lam:g}, k={self.inner}"
        nu = {"constant": "ν", "decreasing": "ν∞"}.get(self.schedule, "ν₀")
        end = f", n_bt={self.bootstrap_iterations}" if self.schedule == "bootstrap" else ""
        return (
            f"{self.method}, {self.schedule}: {nu}={self.nu:g}{end}, "
            f"λₙ={self.lam:g}/νₙ, k={self.inner}"
        )


@dataclass(frozen=True)
class Exhibit:
    """A figure or the table, under the paper's number. `metrics` are the curves that it plots."""

    number: int
    experiment: str
    example: int
    subject: str
    iterations: int = 0
    runs: tuple[Run, ...] = ()
    metrics: tuple[str, ...] = ("rre", "ssim")

    @property
    def kind(self) -> str:
        return "Table" if self.experiment == "step-times" else "Figure"

    @property
    def title(self) -> str:
        return f"{self.kind} {self.number}. Example {self.example}: {self.subject}"

    @property
    def stem(self) -> str:
        return f"{self.kind.lower()}-{self.number:02}-{self.experiment}"


class Printed(NamedTuple):
    """An SSIM that the paper's text gives, and the seconds that it took there, if it says."""

    figure: int
    run: Run
    iteration: int
    ssim: float
    seconds: float | None = None


def _rivals(
    inner: int, npd_inner: int, nu: float, lam: float, pnpd_lam: float
) -> tuple[Run, Run, Run]:
    return (
        Run("NPD", npd_inner, lam),
        Run("NPDIT", inner, lam, nu),
        Run("PNPD", inner, pnpd_lam, nu),
    )


def _stability(method: Literal["PNPD", "PNPD_NE"], *inner: int) -> tuple[Run, ...]:
    pairs = (3e-4, 1.0), (2e-3, 0.1), (1e-2, 0.01)
    return tuple(Run(method, k, *pair) for k, pair in zip(inner, pairs, strict=True))


def _bootstrap(nu: float, iterations: int, lam: float = 2e-4, inner: int = 3) -> Run:
    return Run("PNPD", inner, lam, nu, "bootstrap", iterations)


_PROBLEM = "the sharp image, the PSF and the observed image"
_RIVALS = "NPD, NPDIT and PNPD"
_VARIANTS = "variants of PNPD"

# fmt: off
EXHIBITS = (
    Exhibit(1, "problems", 1, _PROBLEM),
    Exhibit(2, "reconstructions", 1, "after 10 iterations", 10, _rivals(3, 3, 0.1, 2e-4, 2e-3)),
    Exhibit(3, "comparison", 1, _RIVALS, 150, _rivals(3, 1, 0.1, 2e-4, 2e-3)),
    Exhibit(1, "step-times", 1, "time per step of PNPD and NPDIT"),
    Exhibit(4, "stability", 1, "PNPD with one inner iteration", 80,
            _stability("PNPD", 1, 1, 1), ("ssim",)),
    Exhibit(5, "stability", 1, "PNPD with enough inner iterations", 80,
            _stability("PNPD", 1, 3, 10), ("ssim",)),
    Exhibit(6, "stability", 1, "PNPD without extrapolation", 80,
            _stability("PNPD_NE", 1, 1, 1), ("ssim",)),
    Exhibit(7, "non-stationary", 1, "schedules of ν", 150, (
        Run("PNPD", 3, 2e-4, 0.1, "constant"),
        Run("PNPD", 3, 1e-4, 0.01, "decreasing"),
        Run("PNPD", 3, 2e-4, 0.01, "increasing"),
        _bootstrap(0.01, 20),
    ), ("rre",)),
    Exhibit(8, "bootstrap", 1, "settings of the bootstrap schedule", 150, (
        _bootstrap(0.01, 20), _bootstrap(0.1, 20), _bootstrap(0.001, 20),
        _bootstrap(0.01, 5), _bootstrap(0.01, 50),
    ), ("rre",)),
    Exhibit(9, "comparison", 2, _RIVALS, 150, _rivals(5, 2, 0.1, 7e-4, 6e-3)),
    Exhibit(10, "variants", 2, _VARIANTS, 50, (
        Run("PNPD", 5, 6e-3, 0.1),
        Run("PNPD_NE", 1, 1e-2, 0.04),
        Run("PNPD", 5, 1e-2, 0.04),
        _bootstrap(0.04, 30, lam=7e-4, inner=10),
    )),
    Exhibit(11, "problems", 3, _PROBLEM),
    Exhibit(12, "reconstructions", 3, "after 5 iterations", 5, _rivals(2, 2, 0.01, 1e-4, 6e-3)),
    Exhibit(13, "comparison", 3, _RIVALS, 150, _rivals(2, 1, 0.01, 1e-4, 6e-3)),
    Exhibit(14, "variants", 3, _VARIANTS, 50, (
        Run("PNPD", 2, 6e-3, 0.01),
        Run("PNPD_NE", 1, 2e-2, 0.001),
        Run("PNPD", 2, 2e-2, 0.001),
        _bootstrap(0.003, 10, lam=1e-4, inner=1),
    )),
)
# fmt: on

EXPERIMENTS = tuple(dict.fromkeys(exhibit.experiment for exhibit in EXHIBITS))

PRINTED = (
    Printed(5, Run("PNPD", 10, 1e-2, 0.01), 4, 0.853, seconds=0.079),
    Printed(6, Run("PNPD_NE", 1, 1e-2, 0.01), 8, 0.853, seconds=0.093),
    Printed(14, Run("PNPD", 2, 6e-3, 0.01), 50, 0.935),
    Printed(14, Run("PNPD", 2, 2e-2, 0.001), 50, 0.92),
    Printed(14, Run("PNPD_NE", 1, 2e-2, 0.001), 50, 0.92),
)

PRINTED_STEP_TIMES = {
    1: (0.0107, 0.0196, 1.822),
    2: (0.0109, 0.0245, 2.239),
    4: (0.0125, 0.0372, 2.971),
    8: (0.0194, 0.0617, 3.177),
    16: (0.0239, 0.0933, 3.894),
    32: (0.0357, 0.1508, 4.216),
    64: (0.0584, 0.2703, 4.629),
}
"""Table 1. By the number of inner iterations: seconds of PNPD, seconds of NPDIT, their ratio."""


def choose(experiment: str | None) -> tuple[Exhibit, ...]:
    """The exhibits of one experiment, or of all."""
    return tuple(exhibit for exhibit in EXHIBITS if experiment in (None, exhibit.experiment))


def report_name(experiment: str | None) -> str:
    """Each experiment has its own page, so that several can share a folder."""
    return "report.md" if experiment is None else f"report-{experiment}.md"


def file_names(experiment: str | None) -> list[str]:
    """Every file that a reproduction writes."""
    names = [exhibit.stem + suffix for exhibit in choose(experiment) for suffix in (".png", ".csv")]
    return [*names, report_name(experiment)]
