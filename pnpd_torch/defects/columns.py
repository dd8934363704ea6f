"""Bad columns and rows: thin lines from the sensor's end that stand out along their length."""

import numpy as np
from numpy.typing import NDArray

from pnpd_torch.defects.noise import Noise
from pnpd_torch.defects.planes import quantile
from pnpd_torch.defects.sharpness import ridge

# Lines are averaged in segments, of which several in a row must agree.
_SEGMENT, _RUN = 16, 4
_DEVIATIONS = 5
# Where more lines stand out, they are a pattern of the scene or of the sensor.
_MOST_LINES = 0.05
_PATTERN = 0.9
_SHOWN = 0.8


def _lines(means: NDArray, noise: Noise, limit: float) -> NDArray | None:
    """Which of the (segments, columns) means belong to a bad column."""
    bends = np.abs(means[:, 1:-1] - (means[:, :-2] + means[:, 2:]) / 2)
    # What a tenth of a segment's columns do is its noise, or its texture.
    spread = np.maximum(quantile(bends, _PATTERN) / 1.64, min(noise.bulk) / _SEGMENT**0.5)
    strong = bends > _DEVIATIONS / 2 * spread[:, None]
    suspects = np.flatnonzero(strong.sum(axis=0) >= _RUN - 1) + 1
    suspects = suspects[(suspects >= 2) & (suspects < means.shape[1] - 3)]
    if not len(suspects):
        return None
    profiles = np.stack([means[:, suspects + offset] for offset in range(-2, 4)])
    deviation = np.maximum(spread[:, None], noise.usual(profiles[1]) / _SEGMENT**0.5)
    bad = np.zeros(means.shape, bool)
    for width, sign in (1, 1), (1, -1), (2, 1), (2, -1):
        clearance, height, shoulder = ridge(sign * profiles[: width + 4])
        sure = (clearance > _DEVIATIONS * deviation) & (np.abs(shoulder) < limit**width * height)
        seen = height > 2 * deviation
        for order in slice(None), slice(None, None, -1):
            # From the end, as far as most segments show the line.
            count = np.cumsum(~np.isnan(height[order]), axis=0)
            shown, proven = (np.cumsum(x[order], axis=0) for x in (seen, sure))
            ends = seen[order] & (shown >= np.maximum(_SHOWN * count, _RUN))
            ends &= (proven >= np.maximum(count / 2, _RUN - 1)) & (shown[_RUN - 1] > 1)
            reached = np.logical_or.accumulate(ends[::-1])[::-1][order]
            for offset in range(width):
                bad[:, suspects + offset] |= reached
    return bad if 0 < bad.any(axis=0).mean() <= _MOST_LINES else None


def find_columns(plane: NDArray, noise: Noise, limit: float) -> NDArray | None:
    """A mask of the plane's bad columns, whose shoulders are below the `limit`."""
    height, width = plane.shape
    count = height // _SEGMENT
    if count < _RUN or width < 2 * _SEGMENT or not limit:
        return None
    segments = plane[: count * _SEGMENT].reshape(count, _SEGMENT, width)
    bad = _lines(np.einsum("ijk->ik", segments) / _SEGMENT, noise, limit)
    if bad is None:
        return None
    # A line that begins within a segment may not show in it.
    bad[1:] |= bad[:-1].copy()
    bad[:-1] |= bad[1:].copy()
    return bad[np.minimum(np.arange(height) // _SEGMENT, count - 1)]
