"""Full widths at half maximum."""

import math

import numpy as np
from numpy.typing import NDArray


def peak_of(values: NDArray) -> tuple[int, ...]:
    return tuple(map(int, np.unravel_index(values.argmax(), values.shape)))


def lines_through(values: NDArray, place: tuple[int, ...]) -> list[NDArray]:
    """The values along each axis."""
    return [
        np.moveaxis(values, axis, -1)[place[:axis] + place[axis + 1 :]]
        for axis in range(values.ndim)
    ]


def width_around(line: NDArray, peak: int) -> float:
    """Between the nearest places that are half as high as `peak`; NaN if a side has none."""
    width, half = 0.0, line[peak] / 2
    for side in (line[peak:], line[peak::-1]):
        below = np.flatnonzero(side < half)
        if half <= 0 or len(below) == 0:
            return math.nan
        inner, outer = side[below[0] - 1 : below[0] + 1]
        width += below[0] - (half - outer) / (inner - outer)
    return float(width)


def widths_of(psf: NDArray) -> list[float]:
    """Along each axis through the peak, in pixels."""
    from scipy.interpolate import CubicSpline

    # Straight lines between a few pixels would miss the peak's top, and cut across its foot.
    fine, widths = 16, []
    for line in lines_through(psf, peak_of(psf)):
        if len(line) > 1:
            places = np.arange(len(line))
            line = CubicSpline(places, line)(np.arange(fine * places[-1] + 1) / fine)
        widths.append(width_around(line, int(line.argmax())) / fine)
    return widths
