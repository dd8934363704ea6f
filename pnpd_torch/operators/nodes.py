"""The nodes of a field of PSFs. It imports no torch, which the command loads late."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

Positions = tuple[tuple[float, ...], ...]
"""For each axis, the pixel coordinates of its nodes, rising."""


def tents(places: Sequence[float], pixels: ArrayLike) -> np.ndarray:
    """The weight of each node at each pixel of one axis, as (nodes, pixels)."""
    index = np.interp(np.asarray(pixels, float), places, np.arange(len(places)))
    return (1 - np.abs(index - np.arange(len(places))[:, None])).clip(min=0)


def on_larger_pixels(positions: Positions, factors: Sequence[float]) -> Positions:
    """Where the nodes lie if each pixel spans so many of the present ones."""
    return tuple(
        tuple((place + 0.5) / factor - 0.5 for place in places)
        for places, factor in zip(positions, factors, strict=True)
    )


def even_positions(nodes: Sequence[int], size: Sequence[int]) -> Positions:
    if any(count > pixels for count, pixels in zip(nodes, size, strict=True)):
        raise ValueError(
            f"the field has {tuple(nodes)} nodes, more than the picture has pixels, {tuple(size)}; "
            "use a coarser grid, and see that channels come before rows and columns"
        )
    return tuple(
        tuple(node * (pixels - 1) / max(count - 1, 1) for node in range(count))
        for count, pixels in zip(nodes, size, strict=True)
    )
