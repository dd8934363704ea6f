"""What passes from one iteration to the next."""

from typing import NamedTuple

from torch import Tensor

from pnpd_torch.batches import Scalar
from pnpd_torch.operators.preconditioner import Preconditioner
from pnpd_torch.regularizers.base import Regularizer


class Settings(NamedTuple):
    """The choices of one iteration."""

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
    dual: Tensor
    """v_n⁰"""
    change: Tensor
    """‖u_n − u_{n−1}‖"""
    first_change: Tensor
    """‖u₁ − u₀‖"""
    lipschitz: Tensor | None = None
    """L_{n−1} of the backtracking"""
    pull: Tensor | None = None
    """P⁻¹Wᵀv_n⁰ of NPDIT, while it is known: it spares an FFT pair"""
