"""Telling a field of stars or beads from the picture of one PSF."""

import numpy as np
from numpy.typing import NDArray

from pnpd_torch.psfs.widths import lines_through, peak_of, width_around

_MOST_PEAKS = 12
_FAINTEST = 0.15  # of the brightest peak
_DARK = 0.1  # of a spot's own peak
_NARROWEST = 1.3  # pixels; a thresholded estimate of shake breaks into single ones


def _spot_at(light: NDArray, place: tuple[int, ...]) -> tuple[NDArray, bool]:
    """The pixels that belong to a peak, and whether it is a round spot with darkness around."""
    lines = zip(lines_through(light, place), place, strict=True)
    widths = np.nan_to_num([width_around(line, index) for line, index in lines], nan=1.0)
    rows, columns = np.ogrid[: light.shape[0], : light.shape[1]]
    distances = np.hypot(rows - place[0], columns - place[1]) / max(widths.max(), 1)
    moat = light[(distances > 1.5) & (distances <= 2)]
    is_round = widths.min() >= max(_NARROWEST, widths.max() / 2)
    return distances <= 2, is_round and moat.size > 0 and moat.max() < _DARK * light[place]


def shows_several_points(psf: NDArray) -> bool:
    """Whether most of its peaks are separate spots. Those of camera shake are joined by a trail."""
    light = psf.reshape(-1, *psf.shape[-2:]).max(axis=0)
    light = light - np.median(light)
    left, spots = light.copy(), list[bool]()
    while len(spots) < _MOST_PEAKS and left.max() > _FAINTEST * light.max():
        taken, is_spot = _spot_at(light, peak_of(left))
        left[taken] = 0
        spots.append(is_spot)
    return sum(spots) >= max(2, len(spots) / 2)
