"""A linear physics of deepinv as a `LinearOperator` on real tensors."""

import math
from typing import TypeAlias

import torch
from deepinv.physics import LinearPhysics
from deepinv.utils import TensorList
from torch import Tensor

from pnpd_torch.batches import inner_products, spread
from pnpd_torch.operators.linear import LinearOperator
from pnpd_torch.tracking import is_readable
from pnpd_torch.validation import check_tensor

_MISMATCH = 1e-3

Measurements: TypeAlias = Tensor | TensorList


def _real(values: Tensor) -> Tensor:
    """The real parts of the channels, and then their imaginary ones."""
    return torch.cat([values.real, values.imag], dim=1) if values.is_complex() else values


def _restored(values: Tensor, like: Tensor) -> Tensor:
    """The inverse of `_real`, from any shape."""
    values = values.reshape(len(values), -1, *like.shape[2:])
    return (torch.complex(*values.chunk(2, dim=1)) if like.is_complex() else values).to(like.dtype)


def _parts(y: Measurements) -> list[Tensor]:
    if isinstance(y, TensorList | list):
        return [part for each in y for part in _parts(each)]
    if not isinstance(y, Tensor) or y.ndim < 2:
        raise TypeError("y must be what the physics gives: a tensor (B, ...) or a TensorList")
    return [y]


def _packed(y: Measurements) -> Tensor:
    return torch.cat([_real(part).flatten(1) for part in _parts(y)], dim=1)[:, None]


def _unpacked(data: Tensor, like: Measurements) -> Measurements:
    if isinstance(like, Tensor):
        return _restored(data, like)
    pieces = data.split([_count(each) for each in like], dim=-1)
    return TensorList([_unpacked(*pair) for pair in zip(pieces, like, strict=True)])


def _count(y: Measurements) -> int:
    return sum(math.prod(part.shape[1:]) * (1 + part.is_complex()) for part in _parts(y))


class RealPhysics:
    """Measurements of any form become (B, 1, m), and signals real pictures or volumes."""

    def __init__(self, physics: LinearPhysics, y: Measurements) -> None:
        self._physics, self._y = physics, y
        self.observed = check_tensor("y", _packed(y))
        self._signal = physics.A_adjoint(y)
        self._back, adjoint = self.picture(self._signal), self._adjoint
        if not self._is_transpose() and self._recorded()[1].requires_grad:
            adjoint = self._transpose
            self._back = adjoint(self.observed)
        self.operator = LinearOperator(self._forward, adjoint)

    def picture(self, signal: Tensor) -> Tensor:
        if not isinstance(signal, Tensor) or signal.shape != self._signal.shape:
            raise ValueError(f"start must be a tensor of x's shape, {tuple(self._signal.shape)}")
        picture = _real(signal.to(self._signal.dtype))
        return picture[:, :, *[None] * (4 - picture.ndim)]

    def signal(self, picture: Tensor) -> Tensor:
        return _restored(picture, self._signal)

    def start(self) -> Tensor:
        """The multiple of Aᵀy that fits y best. It is Aᵀy where A keeps some orthogonal parts."""
        back, again = self._back, self._forward(self._back)
        power = inner_products(again, again)
        lit = power > 0
        return back * spread((inner_products(back, back) / power.where(lit, 1)).where(lit, 1), back)

    def _forward(self, picture: Tensor) -> Tensor:
        return _packed(self._physics.A(self.signal(picture)))

    def _adjoint(self, data: Tensor) -> Tensor:
        return self.picture(self._physics.A_adjoint(_unpacked(data, self._y)))

    @torch.no_grad()
    def _is_transpose(self) -> bool:
        """Some of deepinv's adjoints are only near it, or a pixel off at some sizes."""
        if not is_readable(self._back):
            return True
        expected = inner_products(self._back, self._back)
        found = inner_products(self._forward(self._back), self.observed)
        return not ((found - expected).abs() > _MISMATCH * expected).any()

    def _recorded(self) -> tuple[Tensor, Tensor]:
        with torch.inference_mode(False), torch.enable_grad():
            black = torch.zeros_like(self._back, requires_grad=True)
            return black, self._forward(black)

    def _transpose(self, data: Tensor) -> Tensor:
        black, measured = self._recorded()
        return torch.autograd.grad(measured, black, data, create_graph=torch.is_grad_enabled())[0]
