"""What the user asked of `deblur`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch

from pnpd_torch.priors.layer import Pretrained
from pnpd_torch.priors.photons.calibration import Detector
from pnpd_torch.priors.photons.layer import PhotonLayer
from pnpd_torch.priors.shipped import SHIPPED, Shipped
from pnpd_torch.regularizers.tv import TV
from pnpd_torch.restore.estimating import NO_VOLUMES, Search
from pnpd_torch.restore.selection import Selection
from pnpd_torch.restore.tiles import Memory
from pnpd_torch.solvers.problem import check_clipping
from pnpd_torch.solvers.solver import Solver
from pnpd_torch.validation import check_choice, check_count, check_number

Levels = float | tuple[float | None, float | None] | None

COUNTING = ("photons", "hessian")


@dataclass(frozen=True)
class Request:
    """The arguments of `deblur` but the arrays and the callbacks. It is checked as it is made."""

    prior: str = "auto"
    strength: float = 1.0
    noise: float | None = None
    lam: float | None = None
    nu: float | None = None
    iterations: int | None = None
    method: str = "pnpd"
    model: Solver | Shipped | None = None
    boundary: str = "open"
    spacing: Sequence[float] | None = None
    clipping: Levels | str = "auto"
    linear: bool = False
    detector: Detector = field(default_factory=Detector)
    series: bool = False
    defects: bool = True
    guard: bool = True
    search: Search = field(default_factory=Search)
    only: Selection | None = None
    memory: Memory = field(default_factory=Memory)
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    instrument: str = ""
    """What shows that an instrument took the picture, such as "it is a FITS file", if anything."""
    floats: bool = False
    """Whether integers are to come back as floats, which neither round nor saturate."""

    def __post_init__(self) -> None:
        check_choice("prior", self.prior, ("auto", *SHIPPED, "hessian"))
        check_choice("method", self.method, ("pnpd", "npdit", "npd"))
        check_choice("boundary", self.boundary, ("open", "periodic"))
        check_number("strength", self.strength)
        for name in ("noise", "lam", "nu"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), zero=name != "nu")
        if self.iterations is not None:
            check_count("iterations", self.iterations)
        for name in ("linear", "series", "defects", "guard"):
            if not isinstance(getattr(self, name), bool):
                raise TypeError(f"{name} must be True or False, not {getattr(self, name)!r}")
        if isinstance(self.clipping, str):
            check_choice("clipping", self.clipping, ["auto"])
        else:
            try:
                check_clipping(self.clipping)
            except TypeError:
                raise TypeError(
                    "clipping must be 'auto', the white level, a pair (black, white), or None to "
                    f"turn it off; not {self.clipping!r}"
                ) from None
        if self.spacing is not None:
            if not isinstance(self.spacing, Sequence) and not hasattr(self.spacing, "shape"):
                raise TypeError("spacing must hold one distance for each spatial axis")
            TV(spacing=self.spacing)
            if self.model is not None or self.prior not in ("auto", "tv", "hessian"):
                raise ValueError(
                    "spacing is for TV and the Hessian; leave it out with a model or another prior"
                )
        if self.only is not None and self.boundary == "periodic":
            raise ValueError(
                "only has a region, which does not wrap round; leave out boundary='periodic'"
            )
        if self.model is not None:
            if not isinstance(self.model, Solver | Shipped):
                raise TypeError(
                    f"model must be a solver, not {type(self.model).__name__}; "
                    "open a model file with load_model"
                )
            self._refuse("model", "prior", "lam", "nu", "iterations", "method")
        if isinstance(self.model, Solver):
            self._refuse("model", "strength", "noise")
        if self._differs("prior"):
            self._refuse("prior", "lam", "nu", "iterations", "method")
        if self.lam is not None:
            self._refuse("lam", "strength", "noise")
        if self.method == "npd":
            self._refuse("method", "nu")
        self._check_photons()

    def _check_photons(self) -> None:
        if not self.counts_photons or self.may_count_photons:
            return
        if self.prior in COUNTING or isinstance(self.model, PhotonLayer):
            self._refuse("prior" if self.model is None else "model", "noise", "linear")
        raise ValueError(
            f"{self.detector.given[0]} is for the priors 'photons' and 'hessian'; leave it out "
            "with another prior or model, with a solver's settings, and with noise or linear"
        )

    @property
    def counts_photons(self) -> bool:
        """Whether the user has said that the picture is made of them."""
        named = self.prior in COUNTING or isinstance(self.model, PhotonLayer)
        return named or bool(self.detector.given)

    @property
    def may_count_photons(self) -> bool:
        """Whether nothing that the user has said stands against it."""
        if self.fixed or self.linear or self.noise is not None:
            return False
        return self.prior in ("auto", *COUNTING) and isinstance(self.model, PhotonLayer | None)

    def _differs(self, name: str) -> bool:
        if name == "prior":  # the paper's solvers use TV too
            return self.prior not in ("auto", "tv")
        return bool(getattr(self, name) != getattr(Request, name))

    def _refuse(self, given: str, *others: str) -> None:
        for other in filter(self._differs, others):
            shown = given if given == "model" else f"{given}={getattr(self, given)!r}"
            raise ValueError(f"{other} has no effect with {shown}; leave out one of them")

    @property
    def fixed(self) -> bool:
        """Whether the paper's solver runs, in place of a trained one."""
        return any(map(self._differs, ("lam", "nu", "iterations", "method")))

    @property
    def keeps_units(self) -> bool:
        """Whether the user's own numbers apply, so that the units and precision must stay."""
        return self.lam is not None or isinstance(self.model, Solver)

    @property
    def runs_a_solver(self) -> bool:
        """Whether the paper's or a given one runs, on the picture just as it is."""
        return self.fixed or isinstance(self.model, Solver)

    @property
    def finds_defects(self) -> bool:
        return self.defects and not self.runs_a_solver

    @property
    def relative_spacing(self) -> list[float] | None:
        """Only the spacing's ratios count, so that λ does not depend on the unit of length."""
        return None if self.spacing is None else [step / min(self.spacing) for step in self.spacing]

    def check_axes(self, dimensions: int, has_psf: bool) -> None:
        """Refuse what does not go with a picture of this many axes."""
        if self.spacing is not None and len(self.spacing) != dimensions:
            if not has_psf and len(self.spacing) == 3:
                raise ValueError(f"spacing has 3 values, and no psf is given: {NO_VOLUMES}")
            raise ValueError(
                f"spacing has {len(self.spacing)} values, but psf has {dimensions} axes; "
                "give one for each"
            )
        is_flat = self.prior in ("learned", "deep") or isinstance(self.model, Pretrained)
        if dimensions == 3 and is_flat:
            given = f"prior={self.prior!r}" if self.model is None else "this model"
            raise ValueError(f"{given} is for 2D pictures; use prior='tv' with a 3D PSF")

    def priors(self, dimensions: int) -> tuple[str, ...]:
        """Those that it leaves open. Among those for even noise, the better one comes first."""
        if self.model is not None:
            return ("given",) if isinstance(self.model, Solver) else (self.model.name,)
        if self.prior != "auto":
            return (self.prior,)
        if self.counts_photons or (self.instrument and self.may_count_photons):
            return ("photons",)
        counting = ("photons",) * self.may_count_photons
        if self.fixed or self.spacing is not None or dimensions == 3:
            return (*counting, "tv")
        return (*counting, "deep", *("tv",) * (self.memory.limit < math.inf))
