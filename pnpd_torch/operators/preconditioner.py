"""Polynomial preconditioners P = p(AᵀA), with S = p(AAᵀ)."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from pnpd_torch.batches import Scalar, spread


class Preconditioner(NamedTuple):
    """p(x) = constant + linear·x + higher[0]·x² + …, with constant > 0 and the rest ≥ 0.

    The shifted form is (ν, 1), the blended form (ν, 1 − ν), and the identity (1, 0).
    """

    constant: Scalar = 1.0
    linear: Scalar = 0.0
    higher: tuple[float, ...] = ()

    def apply(self, normal: Callable[[Tensor], Tensor], batch: Tensor) -> Tensor:
        """p(N)·batch by Horner's rule, where `normal` applies N."""
        coefficients = [self.constant, self.linear, *self.higher]
        result = spread(coefficients.pop(), batch) * batch
        for coefficient in reversed(coefficients):
            result = normal(result) + spread(coefficient, batch) * batch
        return result

    def eigenvalues(self, power: Tensor) -> Tensor:
        """p at the eigenvalues `power` of AᵀA."""
        total = spread(self.constant, power) + spread(self.linear, power) * power
        for degree, coefficient in enumerate(self.higher, start=2):
            total = total + coefficient * power**degree
        return total

    def step_bound(self, norm_squared: Scalar) -> Scalar:
        """c₁ + c₀/‖A‖², which by the paper's proposition is at most 1/‖P⁻¹AᵀA‖."""
        return self.linear + self.constant / norm_squared

    def is_identity(self) -> bool:
        if isinstance(self.constant, Tensor) or isinstance(self.linear, Tensor):
            return False
        return self.constant == 1 and self.linear == 0 and not self.higher
