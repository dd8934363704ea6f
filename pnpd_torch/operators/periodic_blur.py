"""The paper's data term: a blur that wraps round."""

from torch import Tensor

from pnpd_torch.batches import Scalar, inner_products
from pnpd_torch.operators.data_term import DataTerm
from pnpd_torch.operators.filters import Filters, MakeFilters
from pnpd_torch.operators.preconditioner import Preconditioner


class Blur(DataTerm):
    """What the data terms of a PSF share. A subclass gives the `residual`, and a step is made."""

    def __init__(self, start: Tensor, psf: Tensor, filters: MakeFilters) -> None:
        self.start = start
        self.window = (slice(None),) * (start.ndim - 2)
        self.filters = filters(psf, start.shape)

    def residual(self, image: Tensor) -> Tensor:
        """The r of ∇f(u) = Aᵀr."""
        return self.filters.blur(image) - self.start

    def descend(self, image: Tensor, alpha: Scalar, preconditioner: Preconditioner) -> Tensor:
        return self.filters.correct(image, self.residual(image), alpha, preconditioner)

    def norm_squared(self) -> Scalar:
        return self.filters.power.flatten(1).amax(dim=1)

    def apply(self, image: Tensor) -> Tensor:
        return self.filters.blur(image)

    def precondition(self, image: Tensor, preconditioner: Preconditioner) -> Tensor:
        return self.filters.precondition(image, preconditioner)

    def metric(self, image: Tensor, preconditioner: Preconditioner) -> Tensor:
        return self.filters.metric(image, preconditioner)

    def value(self, image: Tensor, preconditioner: Preconditioner) -> Tensor:
        residual = self.residual(image)
        return inner_products(residual, self.precondition(residual, preconditioner)) / 2


class PeriodicBlur(Blur):
    """Every pixel counts alike, so a step costs one real FFT pair in place of two."""

    def __init__(self, observed: Tensor, psf: Tensor, filters: MakeFilters = Filters) -> None:
        super().__init__(observed, psf, filters)
        self.target = self.filters.target(observed)

    def descend(self, image: Tensor, alpha: Scalar, preconditioner: Preconditioner) -> Tensor:
        return self.filters.descend(image, self.target, alpha, preconditioner)
