"""What the solvers need to know of f(u) = ½‖Au − b‖²."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from torch import Tensor

from pnpd_torch.batches import Scalar
from pnpd_torch.operators.preconditioner import Preconditioner


class DataTerm(ABC):
    """A and b for the length of one call. Images are (B, C, *spatial)."""

    start: Tensor
    """The default u₀."""

    window: tuple[slice, ...]
    """The part of the unknown, along its spatial axes, that the caller asked for."""

    unit: Tensor | None = None
    """For each image, if the steps are those of f/unit."""

    step_size: Callable[[Preconditioner, Scalar], Scalar] | None = None
    """The default α from the paper's, if its bound does not hold for this term."""

    @abstractmethod
    def norm_squared(self) -> Scalar:
        """‖A‖², or a bound on it."""

    @abstractmethod
    def apply(self, image: Tensor) -> Tensor:
        """Au."""

    @abstractmethod
    def descend(self, image: Tensor, alpha: Scalar, preconditioner: Preconditioner) -> Tensor:
        """u − αP⁻¹∇f(u)."""

    @abstractmethod
    def precondition(self, image: Tensor, preconditioner: Preconditioner) -> Tensor:
        """P⁻¹u."""

    @abstractmethod
    def metric(self, image: Tensor, preconditioner: Preconditioner) -> Tensor:
        """Pu."""

    @abstractmethod
    def value(self, image: Tensor, preconditioner: Preconditioner) -> Tensor:
        """½‖Au − b‖² in the norm of S⁻¹, for each image."""

    def enlarge(self, image: Tensor) -> Tensor:
        """Continue an image of the window's size over the whole unknown."""
        return image
