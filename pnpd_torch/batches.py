"""Numbers that belong to each image of a batch."""

from typing import overload

import torch
from torch import Tensor

Scalar = float | Tensor
"""One number for all images, or a tensor of shape () or (B,) with one for each."""


@overload
def spread(value: Tensor, like: Tensor) -> Tensor: ...
@overload
def spread(value: Scalar, like: Tensor) -> Scalar: ...
def spread(value: Scalar, like: Tensor) -> Scalar:
    """Shape `value` so that it broadcasts over a batch."""
    if isinstance(value, Tensor):
        return value.reshape(-1, *[1] * (like.ndim - 1))
    return value


def same(first: Scalar, second: Scalar) -> bool:
    """Whether they are known to be equal, without a look at a tensor's values."""
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return first is second
    return not (isinstance(first, Tensor) or isinstance(second, Tensor)) and first == second


def inner_products(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).flatten(1).sum(dim=1)


def norms(batch: Tensor) -> Tensor:
    return torch.linalg.vector_norm(batch.flatten(1), dim=1)


def select(chosen: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """`first` for the images where `chosen` holds, `second` for the others."""
    return torch.where(chosen.reshape(-1, *[1] * (first.ndim - 1)), first, second)
