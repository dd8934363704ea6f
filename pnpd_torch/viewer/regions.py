"""The part of a picture's plane that is in view, drawn or painted."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

PREVIEW_SIDE = 512

Box = tuple[slice, slice]


@dataclass(frozen=True, eq=False)
class Region:
    """Rows and columns, and which of the pixels in them belong to it."""

    box: Box
    mask: NDArray[np.bool_]


def _box(corners: NDArray, shape: Sequence[int], what: str) -> Box:
    """The pixels whose centres lie between the points' extremes."""
    starts = np.clip(np.ceil(corners.min(axis=0)), 0, shape).astype(int).tolist()
    stops = np.clip(np.floor(corners.max(axis=0)) + 1, 0, shape).astype(int).tolist()
    if starts[0] >= stops[0] or starts[1] >= stops[1]:
        raise ValueError(f"{what} holds no pixel of the picture; move it onto the picture")
    return slice(starts[0], stops[0]), slice(starts[1], stops[1])


def in_view(corners: NDArray, shape: Sequence[int]) -> Region:
    """The middle of what is seen between two corners, so that a preview stays quick."""
    sides = []
    for side in _box(corners, shape, "the view"):
        excess = max(side.stop - side.start - PREVIEW_SIDE, 0)
        sides.append(slice(side.start + excess // 2, side.stop - (excess + 1) // 2))
    return Region((sides[0], sides[1]), np.ones([s.stop - s.start for s in sides], bool))


def _ellipse(corners: NDArray) -> NDArray:
    angles = np.linspace(0, 2 * np.pi, 128, endpoint=False)[:, None]
    across, down = (corners[1] - corners[0]) / 2, (corners[3] - corners[0]) / 2
    return corners.mean(axis=0) + np.cos(angles) * across + np.sin(angles) * down


def drawn(shapes: Sequence[tuple[str, NDArray]], shape: Sequence[int]) -> Region:
    """Each shape has napari's name of its kind, and its corners as (row, column)."""
    from matplotlib.path import Path

    outlines = [
        _ellipse(corners) if kind == "ellipse" else corners
        for kind, corners in shapes
        if kind not in ("line", "path")
    ]
    if not outlines:
        raise ValueError("the region's layer has no shape; draw a rectangle, ellipse or polygon")
    box = _box(np.concatenate(outlines), shape, "the drawn region")
    places = np.moveaxis(np.mgrid[box], 0, -1)
    inside = [Path(outline).contains_points(places.reshape(-1, 2)) for outline in outlines]
    return Region(box, np.any(inside, axis=0).reshape(places.shape[:2]))


def painted(labels: NDArray, shape: Sequence[int]) -> Region:
    """Where any plane of the labels is not zero."""
    if labels.shape[-2:] != tuple(shape):
        raise ValueError(
            f"the labels have planes of {labels.shape[-2:]} and the picture of {tuple(shape)}; "
            "paint on labels of the picture's size"
        )
    mask = np.asarray(labels.any(axis=tuple(range(labels.ndim - 2))))
    if not mask.any():
        raise ValueError("the region's labels are empty; paint the region on them")
    box = _box(np.argwhere(mask), shape, "the painted region")
    return Region(box, mask[box])
