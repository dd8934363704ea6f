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


def _same(values: Tensor) -> Tensor:
    return values


def on_parts(operator: LinearOperator, complex_images: bool, complex_data: bool) -> LinearOperator:
    """The same operator between real tensors."""
    to_image, from_image = (as_complex, as_parts) if complex_images else (_same, _same)
    to_data, from_data = (as_complex, as_parts) if complex_data else (_same, _same)
    own = operator.precondition
    return replace(
        operator,
        forward=lambda image: from_data(operator.forward(to_image(image))),
        adjoint=lambda data: from_image(operator.adjoint(to_data(data))),
        precondition=None if own is None else lambda data, nu: from_data(own(to_data(data), nu)),
    )
