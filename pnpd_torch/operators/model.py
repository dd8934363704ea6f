"""The operator A by itself, apart from the data and their noise."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from pnpd_torch.batches import Scalar, spread
from pnpd_torch.operators.filters import MakeFilters
from pnpd_torch.operators.preconditioner import Preconditioner
from pnpd_torch.operators.spectrum import white
from pnpd_torch.operators.system import Map, System

# With less of AAᵀ than this, S is a multiple of the identity for every purpose.
_LEAST_LINEAR = 1e-6


def shift_and_factor(preconditioner: Preconditioner) -> tuple[Scalar, Scalar]:
    """ν and c of S = c·(AAᵀ + νI), for a preconditioner of the first degree."""
    constant, linear, _ = preconditioner
    factor = linear.clamp(min=_LEAST_LINEAR) if isinstance(linear, Tensor) else linear
    factor = factor if isinstance(factor, Tensor) else max(factor, _LEAST_LINEAR)
    return constant / factor, factor


class ForwardModel(ABC):
    """A for the length of one call, from images (B, C, *frame) to data with the batch first.

    S⁻¹ and P⁻¹ take conjugate gradients, unless a subclass knows better.
    """

    has_inverse = False
    """Whether `inverse` is defined."""

    is_exact = False
    """Whether Aᵀ·`inverse` is (AᵀA + νI)⁻¹Aᵀ, so that the paper's bound on α holds."""

    window: tuple[slice, ...]
    """The part of the frame that the caller asked for."""

    cg_limits = 50, 1e-5
    """The most steps of conjugate gradients, and their tolerance."""

    @abstractmethod
    def forward(self, image: Tensor) -> Tensor:
        """Au."""

    @abstractmethod
    def adjoint(self, data: Tensor) -> Tensor:
        """Aᵀr."""

    @abstractmethod
    def norm_squared(self) -> Scalar:
        """‖A‖², or a bound on it."""

    @abstractmethod
    def start(self, observed: Tensor, missing: Tensor | None) -> Tensor:
        """The default u₀. `observed` is zero where it is `missing`."""

    def inverse(self, residual: Tensor, nu: Tensor) -> Tensor:
        """A symmetric, positive definite stand-in for (AAᵀ + νI)⁻¹r. `nu` broadcasts to r."""
        raise NotImplementedError

    def enlarge(self, image: Tensor) -> Tensor:
        """Continue an image of the window's size over the whole frame."""
        return image

    def gains(self) -> Tensor | None:
        """The factors that `forward` puts on the data, if any, and that b then needs too."""
        return None

    def of_noise(self, like: Tensor) -> Tensor:
        """A applied to `white(like)`."""
        return self.forward(white(like))

    def filters_by(self, preconditioner: Preconditioner) -> bool:
        """Whether this S⁻¹ is `inverse`, and takes no conjugate gradients."""
        return self.has_inverse and not preconditioner.higher

    def weigh(self, residual: Tensor, preconditioner: Preconditioner, roots: Scalar = 1) -> Tensor:
        """S⁻¹r, where A and r have been multiplied by the `roots` of the data's weights."""
        if preconditioner.is_identity():
            return residual
        if not self.filters_by(preconditioner):
            return self._solve(
                lambda data: roots * self.forward(self.adjoint(roots * data)),
                residual,
                preconditioner,
            )
        nu, factor = shift_and_factor(preconditioner)
        nu = nu if isinstance(nu, Tensor) else residual.new_full((), nu)
        weighted = self.inverse(residual, spread(nu, residual))
        is_one = not isinstance(factor, Tensor) and factor == 1
        return weighted if is_one else weighted / spread(factor, weighted)

    def descend(
        self, image: Tensor, observed: Tensor, alpha: Scalar, preconditioner: Preconditioner
    ) -> Tensor:
        """u − αAᵀS⁻¹(Au − b)."""
        residual = self.forward(image) - observed
        if self.filters_by(preconditioner):
            gradient = self.adjoint(self.weigh(residual, preconditioner))
        else:
            gradient = self.precondition(self.adjoint(residual), preconditioner)
        return image - spread(alpha, image) * gradient

    def precondition(self, image: Tensor, preconditioner: Preconditioner) -> Tensor:
        """P⁻¹u."""
        if preconditioner.is_identity():
            return image
        return self._solve(self.normal, image, preconditioner)

    def metric(self, image: Tensor, preconditioner: Preconditioner) -> Tensor:
        """Pu."""
        return preconditioner.apply(self.normal, image)

    def normal(self, image: Tensor) -> Tensor:
        """AᵀAu."""
        return self.adjoint(self.forward(image))

    def _solve(self, normal: Map, target: Tensor, preconditioner: Preconditioner) -> Tensor:
        # The spectrum of P lies between p(0) and p(‖A‖²).
        top = torch.ones_like(target.flatten(1)[:, 0]) * self.norm_squared()
        bounds = preconditioner.eigenvalues(0 * top), preconditioner.eigenvalues(top)
        return System(partial(preconditioner.apply, normal), bounds, *self.cg_limits).solve(target)


class ImagingOperator(ABC):
    """What a solver takes in place of a PSF."""

    @abstractmethod
    def added_axes(self, observed: Tensor) -> int:
        """How many leading axes `observed` lacks to be a batch. It raises if that does not fit."""

    @abstractmethod
    def tensors(self) -> Sequence[Tensor] | None:
        """All that the operator computes from, or None if that is not known."""

    @abstractmethod
    def model(self, observed: Tensor, is_open: bool, filters: MakeFilters) -> ForwardModel:
        """A for the batch `observed`. `filters` gives the fastest convolution that may be used."""
