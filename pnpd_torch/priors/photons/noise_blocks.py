"""A picture as small blocks of orthogonal waves, in which noise can be told from the scene.

A blurred scene has next to nothing in a block's finest waves. Their mean square is the mean of the
pixels' variances, so a law that is linear in the light holds for a block as it does for a pixel.
"""

from typing import NamedTuple

import numpy as np
import scipy  # loads a submodule at first use, which keeps the command's start short
from numpy.typing import NDArray

SIDE = 8
# Up to this many pixels the blocks overlap by half, which makes the most of a small picture.
_FEW_PIXELS = 2**19
_MOST_BLACK = 0.15

_DOWN, _ACROSS = np.indices((SIDE, SIDE)).reshape(2, -1)
ORDER = _DOWN + _ACROSS
"""How fine each wave is, from 0 to 14."""
OBLIQUE = (_DOWN > 0) & (_ACROSS > 0)
"""The waves that neither a ramp nor a sensor's stripes reach."""

POLYNOMIALS = np.linalg.qr(np.vander(np.linspace(-1, 1, SIDE), increasing=True))[0].T
"""The waves along one axis. The k-th is blind to degrees below k, so a star leaks less into it
than into a cosine."""
_BASIS = np.kron(POLYNOMIALS, POLYNOMIALS)


class Blocks(NamedTuple):
    waves: NDArray
    """(blocks, SIDE²). White noise gives each wave its variance."""
    crushed: NDArray
    """Whether so many of a block's pixels have the lowest value that clipping would hide noise."""
    overlap: int
    """How many blocks share a pixel."""
    blank: float
    """The level of a detector that counted nothing over whole blocks; else infinite."""

    @property
    def means(self) -> NDArray:
        return self.waves[:, 0] * _BASIS[0, 0]

    def without_crushed(self) -> "Blocks":
        return self._replace(waves=self.waves[~self.crushed], crushed=self.crushed[~self.crushed])

    def levels(self, band: NDArray) -> NDArray:
        """The means, with each pixel weighed as `band` feels its noise: the middle most."""
        return self.waves @ (_BASIS @ np.mean(_BASIS[band] ** 2, axis=0))

    def power(self, band: NDArray) -> NDArray:
        return np.mean(self.waves[:, band] ** 2, axis=1)


def _counts_single_photons(planes: NDArray, level: float) -> bool:
    """Whether lone pixels stand in the blank `level`, as they never do in padding."""
    lit = planes != level
    around = scipy.ndimage.convolve(lit.astype(np.uint8), np.ones((1, 3, 3)))
    return np.sum(lit & (around == 1)) >= 5


def _has_hot_pixel(pixels: NDArray) -> NDArray:
    """A hot pixel or a cosmic ray is as white as noise, but all in one place."""
    fine = _BASIS[ORDER >= SIDE - 1]
    squares = (pixels @ fine.T @ fine) ** 2
    totals = squares.sum(axis=1)
    return (squares.max(axis=1) > 0.3 * totals) & (totals > 2 * np.median(totals))


def cut_blocks(planes: NDArray) -> Blocks:
    """The blocks of (N, H, W) that hold no NaN and are not saturated, padded or struck by a ray."""
    stride = SIDE // 2 if planes.size <= _FEW_PIXELS else SIDE
    overlap = (SIDE // stride) ** 2
    if min(planes.shape[1:]) < SIDE:
        return Blocks(np.empty((0, SIDE**2)), np.empty(0, bool), overlap, np.inf)
    windows = np.lib.stride_tricks.sliding_window_view(planes, (SIDE, SIDE), axis=(1, 2))
    windows = windows[:, ::stride, ::stride]
    least, most = windows.min(axis=(3, 4)), windows.max(axis=(3, 4))
    known = np.isfinite(least) & np.isfinite(most)
    blank = known & (least == most)
    level = float(least[blank].min(initial=np.inf))
    if blank.any() and not _counts_single_photons(planes, level):
        reach = 2 * (SIDE // stride) + 1
        blank, level = scipy.ndimage.maximum_filter(blank, (1, reach, reach)), np.inf
    usable = known & ~blank & (most < most[known].max(initial=-np.inf))
    pixels = windows[usable].reshape(-1, SIDE**2)
    pixels = pixels[~_has_hot_pixel(pixels)] if len(pixels) else pixels
    crushed = np.mean(pixels == pixels.min(initial=np.inf), axis=1) > _MOST_BLACK
    return Blocks(pixels @ _BASIS.T, crushed, overlap, level)
