"""Complex tensors as real ones, with the real parts of all channels before the imaginary."""

from dataclasses import replace

import torch
from torch import Tensor

from pnpd_torch.operators.linear import LinearOperator


def as_parts(values: Tensor) -> Tensor:
    imaginary = values.imag if values.is_complex() else torch.zeros_like(values)
    return torch.cat([values.real, imaginary], dim=1)


def as_complex(parts: Tensor) -> Tensor:
    return torch.complex(*parts.chunk(2, dim=1))


def on_parts(operator: LinearOperator, complex_images: bool) -> LinearOperator:
    """An operator with complex data as one with real data, and with real images."""
    inverse = operator.precondition

    def forward(image: Tensor) -> Tensor:
        return as_parts(operator.forward(as_complex(image) if complex_images else image))

    def adjoint(data: Tensor) -> Tensor:
        image = operator.adjoint(as_complex(data))
        return as_parts(image) if complex_images else image

    def precondition(residual: Tensor, nu: Tensor) -> Tensor:
        assert inverse is not None
        return as_parts(inverse(as_complex(residual), nu))

    own = None if inverse is None else precondition
    return replace(operator, forward=forward, adjoint=adjoint, precondition=own)
