"""The part of a picture's plane that is in view, drawn or painted."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw

from pnpd_torch.pictures.selections import Box
from pnpd_torch.restore.selection import Selection
from pnpd_torch.restore.tiles import sizes

PREVIEW_SIDE = 512


def _box(corners: NDArray, shape: Sequence[int], what: str) -> Box:
    """The pixels whose centres lie between the points' extremes."""
    starts = np.clip(np.ceil(corners.min(axis=0)), 0, shape).astype(int).tolist()
    stops = np.clip(np.floor(corners.max(axis=0)) + 1, 0, shape).astype(int).tolist()
    if starts[0] >= stops[0] or starts[1] >= stops[1]:
        raise ValueError(f"{what} holds no pixel of the picture; move it onto the picture")
    return slice(starts[0], stops[0]), slice(starts[1], stops[1])


def in_view(corners: NDArray, shape: Sequence[int]) -> Selection:
    """The middle of what is seen between two corners, so that a preview stays quick."""
    sides = []
    for side in _box(corners, shape, "the view"):
        excess = max(side.stop - side.start - PREVIEW_SIDE, 0)
        sides.append(slice(side.start + excess // 2, side.stop - (excess + 1) // 2))
    return Selection(tuple(shape), tuple(sides))


def _ellipse(corners: NDArray) -> NDArray:
    angles = np.linspace(0, 2 * np.pi, 128, endpoint=False)[:, None]
    across, down = (corners[1] - corners[0]) / 2, (corners[3] - corners[0]) / 2
    return corners.mean(axis=0) + np.cos(angles) * across + np.sin(angles) * down


def _is_upright_rectangle(corners: NDArray) -> bool:
    sides = corners - np.roll(corners, 1, axis=0)
    return len(corners) == 4 and np.allclose(np.abs(sides).min(axis=1), 0, atol=1e-2)


def drawn(shapes: Sequence[tuple[str, NDArray]], shape: Sequence[int]) -> Selection:
    """Each shape has napari's name of its kind, and its corners as (row, column)."""
    outlines = [
        _ellipse(corners) if kind == "ellipse" else corners
        for kind, corners in shapes
        if kind not in ("line", "path")
    ]
    if not outlines:
        raise ValueError("the region's layer has no shape; draw a rectangle, ellipse or polygon")
    box = _box(np.concatenate(outlines), shape, "the drawn region")
    around = Selection(tuple(shape), box)
    if len(outlines) == 1 and _is_upright_rectangle(outlines[0]):
        return around
    sheet = Image.new("1", list(sizes(box)[::-1]))
    for outline in outlines:
        points = (outline - [each.start for each in box])[:, ::-1].round()
        ImageDraw.Draw(sheet).polygon(points.ravel().tolist(), fill=1)
    if not (mask := np.asarray(sheet) != 0).any():
        raise ValueError("the drawn region holds no pixel of the picture; move it onto the picture")
    return around.part(mask)


def painted(labels: NDArray, shape: Sequence[int]) -> Selection:
    """Where any plane of the labels is not zero."""
    if labels.shape[-2:] != tuple(shape):
        raise ValueError(
            f"the labels have planes of {labels.shape[-2:]} and the picture of {tuple(shape)}; "
            "paint on labels of the picture's size"
        )
    mask = np.asarray(labels.any(axis=tuple(range(labels.ndim - 2))))
    if not mask.any():
        raise ValueError("the region's labels are empty; paint the region on them")
    return Selection.of_mask(mask)
