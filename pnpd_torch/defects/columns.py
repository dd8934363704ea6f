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


def _bends(means: NDArray, noise: Noise) -> tuple[NDArray, NDArray]:
    """How far each column lies from its neighbours; and each segment's noise, or its texture."""
    bends = np.abs(means[:, 1:-1] - (means[:, :-2] + means[:, 2:]) / 2)
    usual = quantile(bends[:, :: bends.shape[1] // 128 | 1], _PATTERN) / 1.64
    return bends, np.maximum(usual, min(noise.bulk) / _SEGMENT**0.5)[:, None]


def _suspects(segments: NDArray, noise: Noise) -> NDArray:
    """The columns that stand out at one of their ends."""
    found = np.zeros(segments.shape[2], bool)
    for end in segments[:_RUN], segments[-_RUN:]:
        means = _means(end)
        bends, spread = _bends(means, noise)
        # Of two bad columns side by side, each stands out by half.
        strong = (bends > _DEVIATIONS / 2 * spread).sum(axis=0) >= _RUN - 1
        steps = np.abs(np.diff(np.nansum(means, axis=0)))
        found[2:-1] |= strong[1:] & (steps[:-2] < steps[1:-1] / 2)
    return np.flatnonzero(found)


def _means(segments: NDArray) -> NDArray:
    return np.einsum("ijk->ik", segments) / _SEGMENT


def _lines(segments: NDArray, noise: Noise, limit: float) -> NDArray | None:
    """Which of the (segments, length, columns) values' segments belong to a bad column."""
    suspects, shape = _suspects(segments, noise), segments.shape[::2]
    suspects = suspects[suspects < shape[1] - 3]
    if not len(suspects):
        return None
    pixels = np.stack([segments[:, :, suspects + offset] for offset in range(-2, 4)])
    # A median is not raised by the letters or specks that a line crosses.
    profiles = np.sort(pixels - pixels[1], axis=2)[:, :, _SEGMENT // 2] + pixels[1].mean(axis=1)
    spread = _bends(_means(segments), noise)[1]
    deviation = 1.25 * np.maximum(spread, noise.usual(profiles[1]) / _SEGMENT**0.5)
    bad = np.zeros(shape, bool)
    for width, sign in (1, 1), (1, -1), (2, 1), (2, -1):
        clearance, height, shoulder = ridge(sign * profiles[: width + 4])
        sure = (clearance > _DEVIATIONS * deviation) & (np.abs(shoulder) < limit / width * height)
        seen = height > 2 * deviation
        for order in slice(None), slice(None, None, -1):
            # From the end, as far as most segments show the line.
            count = np.cumsum(~np.isnan(height[order]), axis=0)
            shown, proven = (np.cumsum(x[order], axis=0) for x in (seen, sure))
            ends = seen[order] & (shown >= np.maximum(_SHOWN * count, _RUN))
            ends &= (proven >= np.maximum(count / 2, _RUN - 1)) & (shown[_RUN - 1] > 1)
            reached = np.logical_or.accumulate(ends[::-1])[::-1][order]
            if noise.is_coarse:  # a photograph has doors and poles, which are as straight
                reached &= reached.mean(axis=0) > _SHOWN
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
    bad = _lines(segments, noise, limit)
    if bad is None:
        return None
    # A line that begins within a segment may not show in it.
    bad[1:] |= bad[:-1].copy()
    bad[:-1] |= bad[1:].copy()
    return bad[np.minimum(np.arange(height) // _SEGMENT, count - 1)]
