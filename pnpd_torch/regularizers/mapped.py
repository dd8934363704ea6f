"""A regulariser with a factor on λ for each pixel and channel."""

from torch import Tensor

from pnpd_torch.batches import Scalar, spread
from pnpd_torch.regularizers.base import Regularizer, clip
from pnpd_torch.regularizers.bounds import Bounds
from pnpd_torch.regularizers.denoiser import Denoiser
from pnpd_torch.regularizers.differences import Differences
from pnpd_torch.regularizers.filters import FilterBank
from pnpd_torch.regularizers.modulus import OfModulus
from pnpd_torch.regularizers.sparsity import L1


def couples_channels(regularizer: Regularizer | None) -> bool:
    own = regularizer.beside if isinstance(regularizer, Bounds) else regularizer
    return isinstance(own, Differences | FilterBank) and own.coupled


class Mapped(Regularizer):
    """Σ m_i·h_i(Wu): the dual's ball at pixel i has the radius λ·m_i. It lives for one call.

    Coupled channels share a ball. Its radius has their largest factor, and W each one's share.
    """

    def __init__(self, inner: Regularizer, factors: Tensor) -> None:
        super().__init__()
        self.inner, self.factors = inner, factors
        self._shares: Tensor | None = None
        if couples_channels(inner) and factors.shape[1] > 1:
            self.factors = factors.amax(dim=1, keepdim=True)
            self._shares = inner.on_dual(factors / self.factors.where(self.factors > 0, 1))
        self._radii = inner.on_dual(self.factors)

    def _shared(self, dual: Tensor) -> Tensor:
        return dual if self._shares is None else self._shares * dual

    def forward(self, image: Tensor) -> Tensor:
        return self._shared(self.inner(image))

    def adjoint(self, dual: Tensor) -> Tensor:
        return self.inner.adjoint(self._shared(dual))

    def norm_squared(self, dimensions: int) -> Scalar:
        return self.inner.norm_squared(dimensions)

    def prox_conjugate(self, dual: Tensor, step: Scalar, lam: Scalar) -> Tensor:
        if dual.ndim != self._radii.ndim or dual.shape[3:] != self._radii.shape[3:]:
            raise ValueError(
                f"lam_map needs a dual of the shape (B, C, components, *spatial), but "
                f"{type(self.inner).__name__} gives {tuple(dual.shape)}; define its on_dual"
            )
        return self.inner.prox_conjugate(dual, step, lam * self._radii)

    def measure(self, transformed: Tensor) -> Tensor:
        return self.inner.measure(self._radii * transformed)

    def penalty(self, image: Tensor) -> Tensor:
        return self.measure(self(image))

    def prox(self, image: Tensor, weight: Scalar) -> Tensor:
        if not isinstance(self.inner, L1):
            return self.inner.prox(image, weight * self.factors)
        coefficients = self(image)
        bound = spread(weight, coefficients) * self._radii
        return self.adjoint(coefficients - clip(coefficients, bound))

    def finish(self, image: Tensor) -> Tensor:
        return self.inner.finish(image)

    def zero_dual(self, image: Tensor) -> Tensor:
        return self.inner.zero_dual(image)

    def largest_in_reach(self, scale: Tensor, dual: Tensor) -> Tensor:
        return self.inner.largest_in_reach(scale, dual)


def with_map(regularizer: Regularizer, factors: Tensor, channels: int) -> Regularizer:
    """For `factors` (B, 1|C, *spatial), on images with so many real `channels`."""
    if type(regularizer) is Bounds and regularizer.beside is not None:
        beside = with_map(regularizer.beside, factors, channels)
        return Bounds(regularizer.lower, regularizer.upper, beside=beside)
    if isinstance(regularizer, OfModulus):
        return OfModulus(with_map(regularizer.inner, factors, channels // 2))
    is_denoiser = isinstance(regularizer, Denoiser)
    if type(regularizer) is Bounds or (is_denoiser and not regularizer.takes_sigma):
        raise ValueError(
            f"lam_map would have no effect, since λ has none on this {type(regularizer).__name__}; "
            f"{'build it with takes_sigma=True' if is_denoiser else 'give it beside=TV()'}"
        )
    is_coupled, given = couples_channels(regularizer), factors.shape[1]
    if given > 1 and is_coupled and isinstance(regularizer, FilterBank):
        raise ValueError("a coupled FilterBank mixes the channels; give lam_map a single one")
    if given > 1:  # a complex picture has each channel twice
        factors = factors.repeat(1, channels // given, *[1] * (factors.ndim - 2))
    elif not (is_coupled or is_denoiser):
        factors = factors.expand(-1, channels, *factors.shape[2:])
    return Mapped(regularizer, factors.contiguous())
