"""What passes from one iteration to the next."""

from typing import NamedTuple

from torch import Tensor

from pnpd_torch.batches import Scalar
from pnpd_torch.operators.preconditioner import Preconditioner
from pnpd_torch.regularizers.base import Regularizer

Carried = tuple[Tensor, ...]
"""A prox's own state, such as the dual v_n⁰. Each tensor has the batch first."""


class Settings(NamedTuple):
    """The choices of iteration n."""

    n: int
    lam: Scalar
    alpha: Scalar
    beta: Scalar
    gamma: Scalar
    preconditioner: Preconditioner
    regularizer: Regularizer


class Iterate(NamedTuple):
    """The variables of the algorithm. Images are (B, C, *frame), and norms are (B,)."""

    current: Tensor
    """u_n"""
    previous: Tensor
    """u_{n−1}"""
    change: Tensor
    """‖u_n − u_{n−1}‖"""
    first_change: Tensor
    """‖u₁ − u₀‖"""
    lipschitz: Tensor
    """L_{n−1}, for the backtracking"""
    carried: Carried

    @classmethod
    def first(cls, start: Tensor, carried: Carried) -> "Iterate":
        """u₀ = u₋₁ = start."""
        zeros = start.new_zeros(start.shape[0])
        return cls(start, start, zeros, zeros, zeros, carried)

    def tensors(self) -> tuple[Tensor, ...]:
        return *self[:-1], *self.carried

    @classmethod
    def from_tensors(cls, *tensors: Tensor) -> "Iterate":
        current, previous, change, first_change, lipschitz, *carried = tensors
        return cls(current, previous, change, first_change, lipschitz, tuple(carried))
