"""A smooth function of the place from noisy samples, by Gaussian-process regression."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

# The distances over which it may change, with the picture as 1; and its noise over its variance.
_SCALES = (2.4, 1.2, 0.6, 0.3)
_NOISES = 10.0 ** np.arange(2, -6.1, -0.5)


class Curve(NamedTuple):
    places: NDArray
    scales: NDArray
    coefficients: NDArray
    misses: NDArray
    """At each sample, of the curve through all the others."""
    freedom: NDArray
    """One less each sample's leverage; it is small where no other sample is near."""

    def __call__(self, places: NDArray) -> NDArray:
        return _covariance(places, self.places, self.scales) @ self.coefficients


def _covariance(first: NDArray, second: NDArray, scales: NDArray) -> NDArray:
    """Matérn's of order 5/2, which goes on beyond the last sample without swinging."""
    distances = 5**0.5 * np.linalg.norm((first[:, None] - second) / scales, axis=-1)
    return 1 + (1 + distances + distances**2 / 3) * np.exp(-distances)


def _all_scales(dimensions: int) -> list[NDArray]:
    """In a stack it may also change with the depth alone, or not with the depth."""
    stretches = [(1, 1)] if dimensions == 2 else [(1, 1, 1), (1, np.inf, np.inf), (np.inf, 1, 1)]
    return [scale * np.array(each, float) for scale in _SCALES for each in stretches]


def smooth_curves(places: NDArray, samples: NDArray, weights: NDArray) -> list[Curve]:
    """For each column of `samples`, the curve that best predicts each sample from the others.

    `places` run from 0 to 1, and `weights` are inverse variances of mean 1.
    """
    roots, count = np.sqrt(weights), len(places)
    flat = np.zeros(count), np.ones(count)
    best = [Curve(places, np.ones(1), flat[0], column, flat[1]) for column in samples.T]
    # A curve must be clearly better than none, or one of so many trials would be by chance.
    least = weights @ samples**2 * (1 - 4 / count)
    for scales in _all_scales(places.shape[1]):
        values, vectors = np.linalg.eigh(
            _covariance(places, places, scales) * np.outer(roots, roots)
        )
        projected, squares = vectors.T @ (roots[:, None] * samples), vectors**2
        for noise in _NOISES:
            inverse = 1 / (values.clip(min=0) + noise)
            solved, diagonal = vectors @ (inverse[:, None] * projected), squares @ inverse
            misses = solved / (diagonal * roots)[:, None]
            errors = weights @ misses**2
            for n in np.flatnonzero(errors < least):
                best[n] = Curve(
                    places, scales, roots * solved[:, n], misses[:, n], noise * diagonal
                )
            least = np.minimum(least, errors)
    return best
