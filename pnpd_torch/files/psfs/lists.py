"""A table that lists a PSF's pixels, one a row, with their coordinates."""

import math
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

MOST_VALUES = 2**24
_AXES = {"x": "X", "y": "Y", "z": "Z", "col": "X", "column": "X", "row": "Y", "slice": "Z"}


def _names(header: Sequence[str]) -> list[str]:
    words = [re.split(r"[^a-z]", cell.lower().lstrip("#% "))[0] for cell in header]
    return [_AXES.get(word, "V") for word in words]


def names_coordinates(header: Sequence[str]) -> bool:
    return {"X", "Y"} <= set(_names(header))


def _named_axes(header: Sequence[str], width: int) -> list[str] | None:
    """For each column X, Y or Z, or V for the values."""
    names = _names(header)
    if sorted(names) == ["X", "Y", "Z"]:  # then z is the height of a surface
        names[names.index("Z")] = "V"
    if len(names) == width and "".join(sorted(names)) in ("VXY", "VXYZ"):
        return names
    if names_coordinates(header) and len(names) in (width, width + 1) and width < 9:
        raise ValueError(
            f"its columns {', '.join(header)} seem to list pixels; keep the coordinates and one "
            "column of values"
        )
    return None


def _indices(places: NDArray, name: str) -> tuple[NDArray, int]:
    """Of coordinates on an even grid, and its length. If they have both signs, 0 is the centre."""
    distinct = np.unique(places)
    low, high = distinct[0], distinct[-1]
    step = np.diff(distinct).min(initial=np.inf)
    if not np.isfinite(distinct).all() or (high - low) / step > MOST_VALUES:
        raise ValueError(f"its {name} coordinates span over {MOST_VALUES} pixels; mend them")
    if low == high:
        return np.zeros(len(places), int), 1
    step = (high - low) / round((high - low) / step)
    steps = (places - low) / step
    if np.abs(steps - steps.round()).max() > 0.1:
        raise ValueError(f"its {name} coordinates are not evenly spaced; list whole pixels")
    indices, count = steps.round().astype(int), round((high - low) / step) + 1
    centre = round(-low / step)
    if low < 0 < high and centre not in (count // 2, (count - 1) // 2):
        radius = max(centre, count - 1 - centre)
        return indices + radius - centre, 2 * radius + 1
    return indices, count


def _is_grid(places: NDArray) -> bool:
    """Whether the rows are the points of a grid, each once, as the values of no PSF would be."""
    sizes = [len(np.unique(column)) for column in places.T]
    is_full = min(sizes) > 1 and math.prod(sizes) == len(places) > 8
    return is_full and len(np.unique(places, axis=0)) == len(places)


def _ends_in_totals(table: NDArray, names: Sequence[str]) -> bool:
    """Unless the row is at the origin, where a centre may well equal all that lies around it."""
    is_at_origin = not np.delete(table[-1], names.index("V")).any()
    is_sum = np.allclose(table[-1], table[:-1].sum(axis=0), rtol=0.01, atol=0)
    return len(table) > 4 and is_sum and not is_at_origin


def as_psf(table: NDArray, headers: Sequence[Sequence[str]]) -> NDArray:
    """The grid that a list describes, as (Y, X) or (Z, Y, X). Any other table is the PSF itself."""
    names = next(filter(None, (_named_axes(each, table.shape[1]) for each in headers)), None)
    if names is None:
        if table.shape[1] in (3, 4) and _is_grid(table[:, :-1]):
            example = "X,Y,Z"[: 2 * table.shape[1] - 3] + ",value"
            raise ValueError(
                "it seems to list pixels with their coordinates; name its columns in a first "
                f"line, such as {example}"
            )
        return table
    if _ends_in_totals(table, names):
        raise ValueError("its last row seems to hold the totals of the columns; delete it")
    axes = [_indices(table[:, names.index(name)], name) for name in "ZYX" if name in names]
    indices, shape = zip(*axes, strict=True)
    if math.prod(shape) > MOST_VALUES:
        raise ValueError(f"its coordinates span {shape} pixels, over {MOST_VALUES}; mend them")
    if len(np.unique(np.ravel_multi_index(indices, shape))) < len(table):
        raise ValueError("it lists a pixel twice; keep one row for each")
    psf = np.zeros(shape)
    psf[indices] = table[:, names.index("V")]
    return psf
