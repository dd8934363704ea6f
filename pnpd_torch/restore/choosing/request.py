"""What the user asked of `deblur`."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch

from pnpd_torch.priors.layer import Pretrained
from pnpd_torch.priors.photons.calibration import Detector
from pnpd_torch.priors.photons.layer import PhotonLayer
from pnpd_torch.priors.shipped import SHIPPED, Shipped, shipped
from pnpd_torch.regularizers.filters import FilterBank
from pnpd_torch.regularizers.tv import TV
from pnpd_torch.solvers.problem import check_clipping
from pnpd_torch.solvers.solver import Solver
from pnpd_torch.validation import check_choice, check_count, check_number

Levels = float | tuple[float | None, float | None] | None

# The deep prior's features, counted in float32 values for each pixel.
_NETWORK_VALUES = 48

_COUNTING = ("photons", "hessian")


@dataclass(frozen=True)
class Request:
    """The arguments of `deblur` that choose the solver."""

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
    detector: Detector = Detector()  # noqa: RUF009 (it is frozen)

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
        if not isinstance(self.linear, bool):
            raise TypeError(f"linear must be True or False, not {self.linear!r}")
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
        if self.prior in _COUNTING or isinstance(self.model, PhotonLayer):
            self._refuse("prior" if self.model is None else "model", "noise", "linear")
        raise ValueError(
            f"{self.detector.given[0]} is for the priors 'photons' and 'hessian'; leave it out "
            "with another prior or model, with a solver's settings, and with noise or linear"
        )

    @property
    def counts_photons(self) -> bool:
        """Whether the user has said that the picture is made of them."""
        named = self.prior in _COUNTING or isinstance(self.model, PhotonLayer)
        return named or bool(self.detector.given)

    @property
    def may_count_photons(self) -> bool:
        """Whether nothing that the user has said stands against it."""
        if self.fixed or self.linear or self.noise is not None:
            return False
        return self.prior in ("auto", *_COUNTING) and isinstance(self.model, PhotonLayer | None)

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

    def best_prior(self, dimensions: int) -> str:
        """What `prior` comes to for a PSF with this many axes."""
        if dimensions == 3 and (
            self.prior in ("learned", "deep") or isinstance(self.model, Pretrained)
        ):
            given = f"prior={self.prior!r}" if self.model is None else "this model"
            raise ValueError(f"{given} is for 2D pictures; use prior='tv' with a 3D PSF")
        if self.prior != "auto":
            return self.prior
        plain = self.fixed or self.model is not None or self.spacing is not None
        return "tv" if plain or dimensions == 3 else "deep"

    def bytes_per_pixel(self, dimensions: int, channels: int) -> int:
        """The working memory for each pixel of the solver's frame, in float32."""
        name = self.best_prior(dimensions)
        if self.counts_photons:  # whose channels go one by one
            working = 48 if name == "hessian" or dimensions == 2 else 20
            return 4 * (working + 2 * channels)
        holder = self.model or shipped(name, torch.device("cpu"))
        filters = max((m.filters for m in holder.modules() if isinstance(m, FilterBank)), default=0)
        values = channels * (16 + 2 * dimensions + 2 * filters)
        if isinstance(holder, Pretrained) and holder.name == "deep":
            values += _NETWORK_VALUES * (1 if channels == 3 else channels)
        return 4 * values
