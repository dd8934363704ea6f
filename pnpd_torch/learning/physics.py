"""A linear physics of deepinv as a `LinearOperator` with real data."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import torch
from deepinv.physics import LinearPhysics
from deepinv.utils import MRIMixin, TensorList
from torch import Tensor

from pnpd_torch.batches import inner_products, spread
from pnpd_torch.learning.inverses import Inverse, known_inverse
from pnpd_torch.operators.complex_parts import as_complex, as_parts
from pnpd_torch.operators.linear import LinearOperator
from pnpd_torch.operators.poisson_blur import Poisson
from pnpd_torch.tracking import is_readable
from pnpd_torch.validation import check_tensor

_MISMATCH = 1e-3

Measurements: TypeAlias = Tensor | TensorList


def _real(values: Tensor) -> Tensor:
    """The real parts of the channels, and then their imaginary ones."""
    return as_parts(values) if values.is_complex() else values


def _restored(values: Tensor, like: Tensor) -> Tensor:
    """The inverse of `_real`, from any shape."""
    values = values.reshape(len(values), -1, *like.shape[2:])
    return (as_complex(values) if like.is_complex() else values).to(like.dtype)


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


def _for_each_value(name: str, values: Any, y: Measurements) -> Any:
    """An option with a value for each of y's, packed as y is. A number stays as it is."""
    if not isinstance(values, Tensor | TensorList | list):
        return values
    parts = _parts(y)
    given = [values] * len(parts) if isinstance(values, Tensor) else list(values)
    try:
        pairs = [(each.expand(part.shape), part) for each, part in zip(given, parts, strict=True)]
    except (RuntimeError, ValueError):
        shapes = ", ".join(str(tuple(part.shape)) for part in parts)
        raise ValueError(f"{name} must broadcast to y's shape, {shapes}") from None
    return _packed([torch.cat([each] * (1 + part.is_complex()), dim=1) for each, part in pairs])


class RealPhysics:
    """Measurements of any form become (B, 1, m), and signals pictures or volumes.

    The two channels in which deepinv keeps an MRI's picture become one complex channel. With
    `inverse`, the operator gets the physics' own S⁻¹ if it has one.
    """

    def __init__(self, physics: LinearPhysics, y: Measurements, inverse: bool) -> None:
        self._physics, self._y = physics, y
        self.observed = check_tensor("y", _packed(y))
        self._signal = signal = physics.A_adjoint(y)
        self._is_pair = _is_mri(physics) and signal.shape[1] == 2 and not signal.is_complex()
        self._back, adjoint = self.picture(signal), self._adjoint
        self._again = self._forward(self._back)
        if not self._is_transpose() and self._recorded()[1].requires_grad:
            adjoint = self._transpose
            self._back = adjoint(self.observed)
            self._again = self._forward(self._back)
        own = known_inverse(physics, signal, y) if inverse and isinstance(y, Tensor) else None
        precondition = None if own is None else self._on_packed(own)
        # The solver begins with the same two products, and a projector is costly.
        self.operator = LinearOperator(
            lambda picture: self._again if picture is self._back else self._forward(picture),
            lambda data: self._back if data is self.observed else adjoint(data),
            precondition=precondition,
        )

    def picture(self, signal: Tensor) -> Tensor:
        if not isinstance(signal, Tensor) or signal.shape != self._signal.shape:
            raise ValueError(f"start must be a tensor of x's shape, {tuple(self._signal.shape)}")
        picture = signal.to(self._signal.dtype)
        picture = as_complex(picture) if self._is_pair else picture
        return picture[:, :, *[None] * (4 - picture.ndim)]

    def signal(self, picture: Tensor) -> Tensor:
        picture = as_parts(picture) if self._is_pair else picture
        return picture.reshape(len(picture), *self._signal.shape[1:]).to(self._signal.dtype)

    def options(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """A call's options, from the shapes of x and y to those of the operator."""
        options = dict(given)
        options["start"] = self.picture(given["start"]) if "start" in given else self._start()
        for name in given.keys() & {"missing", "weights"}:
            options[name] = _for_each_value(name, given[name], self._y)
        if isinstance(photons := given.get("likelihood"), Poisson):
            fields = {n: _for_each_value(n, each, self._y) for n, each in vars(photons).items()}
            options["likelihood"] = replace(photons, **fields)
        if isinstance(factors := given.get("lam_map"), Tensor) and self._signal.ndim < 4:
            factors = factors[(None,) * (self._signal.ndim - factors.ndim)]
            options["lam_map"] = factors[:, :, *[None] * (4 - factors.ndim)]
        return options

    def _start(self) -> Tensor:
        """The multiple of Aᵀy that fits y best. It is Aᵀy where A keeps some orthogonal parts."""
        back, power = _real(self._back), inner_products(self._again, self._again)
        lit = power > 0
        factor = (inner_products(back, back) / power.where(lit, 1)).where(lit, 1)
        return self._back * spread(factor, back)

    def _forward(self, picture: Tensor) -> Tensor:
        return _packed(self._physics.A(self.signal(picture)))

    def _adjoint(self, data: Tensor) -> Tensor:
        return self.picture(self._physics.A_adjoint(_unpacked(data, self._y)))

    def _on_packed(self, inverse: Inverse) -> Inverse:
        def precondition(data: Tensor, nu: Tensor) -> Tensor:
            residual = _unpacked(data, self._y)
            return _packed(inverse(residual, spread(nu, residual)))

        return precondition

    @torch.no_grad()
    def _is_transpose(self) -> bool:
        """Some of deepinv's adjoints are only near it, or a pixel off at some sizes."""
        if not is_readable(self._back):
            return True
        back = _real(self._back)
        expected, found = inner_products(back, back), inner_products(self._again, self.observed)
        return not ((found - expected).abs() > _MISMATCH * expected).any()

    def _recorded(self) -> tuple[Tensor, Tensor]:
        with torch.inference_mode(False), torch.enable_grad():
            black = torch.zeros_like(self._back, requires_grad=True)
            return black, self._forward(black)

    def _transpose(self, data: Tensor) -> Tensor:
        black, measured = self._recorded()
        return torch.autograd.grad(measured, black, data, create_graph=torch.is_grad_enabled())[0]


def _is_mri(physics: LinearPhysics) -> bool:
    """Also where it is composed with others, or stacked."""
    return any(isinstance(each, MRIMixin) for each in physics.modules())
