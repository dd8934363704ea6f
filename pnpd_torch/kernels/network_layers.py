"""A network as its kernel is told of it. This module does without Numba."""

from typing import NamedTuple

from torch import Tensor


class Layer(NamedTuple):
    """target = convolution of source + bias; then either rectified, or plus gate · skip.

    A 3 × 3 kernel has zeros beyond the border, and a 2 × 2 one a stride of 2. Maps have names, and
    the target may be the skip. `bias` and `gate` are (1|B, channels).
    """

    weight: Tensor
    source: str
    target: str
    bias: Tensor | None = None
    rectify: bool = False
    skip: str | None = None
    gate: Tensor | None = None
    spread: int = 1
    """The factor of a `pixel_shuffle` that follows a 1 × 1 kernel."""
