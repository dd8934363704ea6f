"""Finding the bright spots of a picture or a stack, and how wide a point is in it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from pnpd_torch.psfs.widths import lines_through, peak_of, width_around

SIGMAS_IN_WIDTH = 2.355
_SIGNIFICANT = 6  # times the noise
_FAINTEST = 1e-4  # of the brightest, for a picture without noise
_MEASURED = 25  # spots whose widths are taken
_FIRST_GUESS = 3.0  # pixels


@dataclass(frozen=True)
class Spots:
    """The brightest first. `heights` and `noise` are those of the filtered picture."""

    places: NDArray
    heights: NDArray
    noise: float


def scatter(values: NDArray) -> float:
    """The standard deviation of the noise, whatever outliers there are."""
    return 1.4826 * float(np.median(np.abs(values - np.median(values))))


def around(place: NDArray, radii: NDArray) -> tuple[slice, ...]:
    return tuple(slice(max(p - r, 0), p + r + 1) for p, r in zip(place, radii, strict=True))


def find_spots(image: NDArray, widths: NDArray) -> Spots:
    """The peaks of about this width. A band-pass filter drops the noise, the sky and the haloes."""
    sigmas = 0.7 * widths / SIGMAS_IN_WIDTH
    band = ndimage.gaussian_filter(image, sigmas)
    band -= ndimage.gaussian_filter(band, 2 * sigmas)
    noise = scatter(band.ravel()[:: 1 + band.size // 10**6 // 2 * 2])
    # The lobes above and below a bead are no beads, so a stack is searched from the top.
    top = band.max(axis=0) if image.ndim == 3 else band
    highest = ndimage.maximum_filter(top, 2 * np.ceil(widths[-2:] / 2).astype(int) + 1)
    least = max(_SIGNIFICANT * noise, _FAINTEST * top.max())
    # The equal pixels of a flat top count once.
    labels, _ = ndimage.label((top == highest) & (top > least), np.ones((3, 3)))
    rows, columns = np.nonzero(labels)
    first = np.unique(labels[rows, columns], return_index=True)[1]
    rows, columns = rows[first], columns[first]
    depths = [band[:, rows, columns].argmax(axis=0)] if image.ndim == 3 else []
    order = np.argsort(-top[rows, columns], kind="stable")
    places = np.stack([*depths, rows, columns], axis=1)
    return Spots(places[order], top[rows, columns][order], noise)


def is_hot(image: NDArray, place: NDArray) -> bool:
    """Whether it is sharper than any optics allow: a hot pixel, or the hit of a cosmic ray."""
    plane = image[tuple(place[:-2])]
    patch = plane[around(place[-2:], np.array([3, 3]))]
    patch = patch - np.median(patch)
    peak = peak_of(patch)
    beside = [
        line[max(index - 1, 0) : index + 2].sum() - line[index]
        for line, index in zip(lines_through(patch, peak), peak, strict=True)
    ]
    return bool(min(beside) < 0.15 * patch[peak]) and patch[peak] > 8 * scatter(patch)


def _widths_at(image: NDArray, place: NDArray, guess: NDArray) -> NDArray:
    window = around(place, np.ceil(5 * guess).astype(int))
    # Smoothing keeps the noise from cutting the width short, and its own width is taken off again.
    sigmas = guess / 6
    patch = ndimage.gaussian_filter(image[window], sigmas)
    patch -= np.median(patch)
    centre = tuple(int(p - part.start) for p, part in zip(place, window, strict=True))
    lines = zip(lines_through(patch, centre), centre, strict=True)
    seen = np.array([width_around(line, index) for line, index in lines])
    return np.sqrt(np.maximum(seen**2 - (SIGMAS_IN_WIDTH * sigmas) ** 2, 1))


def typical_widths(image: NDArray, ceiling: float) -> NDArray | None:
    """The FWHM of the bright spots below `ceiling` along each axis; None if there are no spots."""
    widths, found = np.full(image.ndim, _FIRST_GUESS), False
    for _ in range(6):
        spots = find_spots(image, widths)
        real = [n for n, p in enumerate(spots.places[: 40 * _MEASURED]) if not is_hot(image, p)]
        real = [n for n in real if image[tuple(spots.places[n])] < ceiling] or real
        bright = [n for n in real[:_MEASURED] if spots.heights[n] > 0.1 * spots.heights[real[0]]]
        measured = np.array([_widths_at(image, spots.places[n], widths) for n in bright])
        measured = measured[np.isfinite(measured).all(axis=1)] if bright else measured
        if len(measured) == 0:
            if found:
                break
            widths = 2 * widths  # wide, faint spots show only in a wider filter
            continue
        # Blends and galaxies are wider than a point, and nothing is narrower.
        before, widths, found = widths, np.quantile(measured, 0.4, axis=0, method="lower"), True
        if np.allclose(widths, before, rtol=0.2):
            break
    return widths if found else None


def wide_widths(image: NDArray, places: NDArray, typical: NDArray) -> NDArray:
    """The FWHM that three in four of these spots stay within, and at least the `typical` one."""
    measured = [_widths_at(image, place, typical) for place in places]
    measured = [widths for widths in measured if np.isfinite(widths).all()]
    return np.maximum(np.quantile(measured, 0.75, axis=0), typical) if measured else typical
