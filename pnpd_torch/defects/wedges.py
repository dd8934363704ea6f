"""Wedges that JPEG has rippled, or that meet dark parts: flat corners beyond a straight edge."""

import numpy as np
from numpy.typing import NDArray

from pnpd_torch.defects.noise import Noise

_TRIALS, _MOST_POINTS, _MOST_EDGES = 200, 1000, 6
# The brinks of a straight edge lie within so many pixels of it, and its mixed pixels within twice.
_STRAY = 1.1
_FEWEST_BRINKS = 20
# The share of an edge's length that must have a brink. The picture may be as dark along the rest.
_SEEN = 0.15
# The shares of a wedge that lie near its value, and that JPEG leaves exactly as they were.
_NEAR, _EXACT = 0.98, 0.4
# Half the width of a band of the picture, in which the value is rare unless it is its ground.
_BAND = 12


def _straightest(points: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """A point and the normal of the line that most (n, 2) points lie on; and which those are."""
    few = points[:: len(points) // _MOST_POINTS + 1]
    first, second = few[np.random.default_rng(0).integers(len(few), size=(2, _TRIALS))]
    normals = (second - first)[:, ::-1] * (1, -1)
    normals /= np.hypot(*normals.T)[:, None]
    distances = np.abs(normals @ few.T - (normals * first).sum(axis=1, keepdims=True))
    best = (distances < _STRAY).sum(axis=1).argmax()
    centre, normal = first[best], normals[best]
    for _ in range(2):
        on_line = np.abs((points - centre) @ normal) < _STRAY
        if on_line.sum() < _FEWEST_BRINKS:
            break
        centre = points[on_line].mean(axis=0)
        normal = np.linalg.eigh(np.cov(points[on_line].T))[1][:, 0]
    return centre, normal, on_line


def find_wedges(plane: NDArray, brinks: NDArray, value: float, noise: Noise) -> NDArray:
    """A mask of the plane's wedges of this `value`, from the (n, 2) places of its `brinks`."""
    mask, points = np.zeros(plane.shape, bool), brinks.astype(float)
    rows, columns = (np.arange(size, dtype=np.float32) for size in plane.shape)
    step, count = max(min(plane.shape) // 256, 1), 0
    few = np.abs(plane[::step, ::step] - value)
    for _ in range(_MOST_EDGES):
        if len(points) < _FEWEST_BRINKS:
            break
        centre, normal, on_line = _straightest(points)
        if on_line.sum() < _FEWEST_BRINKS:
            break
        points = points[~on_line]
        down, across = (rows[:, None] - centre[0]) * normal[0], (columns - centre[1]) * normal[1]
        beyond = down[::step] + across[::step]
        length = np.count_nonzero(np.abs(beyond) < step / 2) * step
        # An edge along an axis is a bar's, or a margin's.
        if on_line.sum() < _SEEN * length or np.abs(normal).min() * length < _STRAY:
            continue
        for side in 1, -1:
            inside = few[(side * beyond > _STRAY) & ~np.isnan(few)]
            is_flat = len(inside) and np.mean(inside <= 1.5 * noise.least_step(value)) >= _NEAR
            if not is_flat or np.mean(inside == 0) < _EXACT:
                continue
            beside = few[np.abs(side * beyond + _BAND) < _BAND]
            if np.mean(beside == 0) < _EXACT / 2:
                mask |= side * down > -side * across - 2 * _STRAY
                count += 1
    # One white corner may be an overexposed sky.
    return mask & (count > 1 or bool((plane > value).any()))
