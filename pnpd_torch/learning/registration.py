"""Matching a sharp picture to its blurred twin, in position and in brightness.

The blurred picture is compared with the sharp one under the PSF. Only the sharp one is changed,
since resampling the blurred one would smooth the noise that a model must learn.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage, optimize, signal
from torch import Tensor

# The Gaussians whose difference keeps the edges, but neither the noise nor uneven light.
_FINE, _COARSE = 1.5, 6.0
# The largest shift that is looked for, as a share of each side.
_MOST_SHIFT = 0.25
# A pair is matched if what still differs is as much as a shift of this many pixels would make.
_MOST_MISMATCH = 1.0
# The noise's power is an estimate, and may be this factor higher.
_NOISE_SLACK = 1.15
# The edges must have this much of the noise's power; with less, a match may be one of chance.
_LEAST_SIGNAL = 0.5
_LEAST_SIDE, _MOST_POINTS, _MOST_ROUNDS, _LOBES = 8, 200**2, 5, 4


@dataclass(frozen=True)
class Match:
    """The blurred picture's pixel p shows the sharp one's p + shift, times gain, plus offset."""

    shift: tuple[float, float]
    gain: Tensor
    """(C, 1, 1), as is the offset."""
    offset: Tensor

    def overlap(self, shape: tuple[int, ...]) -> tuple[slice, ...]:
        """The part of the blurred picture that the sharp one shows too."""
        return _overlap(shape, [round(each) for each in self.shift])

    def patch(self, sharp: Tensor, top: int, left: int, size: int) -> Tensor:
        """What `sharp` shows of a square of the blurred picture, by Lanczos interpolation."""
        starts = top + self.shift[0], left + self.shift[1]
        taps = torch.arange(1 - _LOBES, _LOBES + 1)
        for axis, start in enumerate(starts, start=1):
            places = torch.arange(math.floor(start) + 1 - _LOBES, math.floor(start) + size + _LOBES)
            strip = sharp.index_select(axis, places.clamp(0, sharp.shape[axis] - 1))
            weights = (taps - start % 1).sinc() * ((taps - start % 1) / _LOBES).sinc()
            sharp = strip.unfold(axis, len(taps), 1) @ (weights / weights.sum()).to(sharp)
        return self.gain * sharp + self.offset


def _overlap(shape: tuple[int, ...], shift: list[int]) -> tuple[slice, ...]:
    return tuple(slice(max(-d, 0), n - max(d, 0)) for n, d in zip(shape, shift, strict=True))


def _edges(plane: NDArray) -> NDArray:
    return ndimage.gaussian_filter(plane, _FINE) - ndimage.gaussian_filter(plane, _COARSE)


def _whole_shift(blurred: NDArray, expected: NDArray) -> list[int]:
    """The peak of the cross-correlation."""
    correlation = signal.correlate(_edges(expected), _edges(blurred), "same", "fft")
    reach = [int(_MOST_SHIFT * n) for n in blurred.shape]
    near = correlation[
        tuple(slice(n // 2 - r, n // 2 + r + 1) for n, r in zip(blurred.shape, reach, strict=True))
    ]
    return np.subtract(np.unravel_index(near.argmax(), near.shape), reach).tolist()


def _sample(plane: NDArray, points: NDArray) -> NDArray:
    """Without its prefilter the spline smooths a little, but alike on and between pixels."""
    return ndimage.map_coordinates(plane, points, np.float64, mode="nearest", prefilter=False)


class _Comparison:
    """The (C, H, W) blurred picture and the one expected, where they overlap at a `whole` shift."""

    def __init__(
        self, blurred: NDArray, expected: NDArray, saturated: NDArray, whole: list[int]
    ) -> None:
        here, there = (_overlap(saturated.shape, [sign * d for d in whole]) for sign in (1, -1))
        self.whole, self.blurred, self.expected = whole, blurred[:, *here], expected[:, *there]
        clipped = (self.blurred == 1).any(axis=0) | saturated[there]
        step = math.ceil(math.sqrt(clipped.size / _MOST_POINTS))
        grid = np.mgrid[tuple(slice(2, n - 2, step) for n in clipped.shape)].reshape(2, -1)
        free = ~ndimage.maximum_filter(clipped, int(2 * _COARSE) + 1)[tuple(grid)]
        # Away from saturated pixels, if enough of the picture is.
        self.points = grid[:, free] if free.mean() > 0.05 else grid
        self.seen = _sample(_edges(self.blurred.mean(axis=0)), self.points)
        self.edges = _edges(self.expected.mean(axis=0))

    def _fitted(self, fraction: NDArray) -> tuple[float, NDArray]:
        moved = _sample(self.edges, self.points + fraction[:, None])
        gain = max(moved @ self.seen, 0) / (moved @ moved or 1.0)
        return gain, gain * moved

    def fraction(self) -> NDArray:
        """The rest of the shift, by least squares."""
        unit = self.seen.std() or 1.0
        return optimize.least_squares(
            lambda fraction: (self._fitted(fraction)[1] - self.seen) / unit,
            np.zeros(2),
            bounds=(-2, 2),
            ftol=1e-5,
        ).x

    def _noise(self, gain: float) -> float:
        """The power of the blurred picture's noise among the edges, from its finest detail."""
        blurred, expected = (
            np.diff(np.diff(each.mean(axis=0), axis=0), axis=1).var() / 4
            for each in (self.blurred, self.expected)
        )
        impulse = np.pad([[1.0]], int(4 * _COARSE))
        share = np.square(_sample(_edges(impulse), np.indices(impulse.shape))).sum()
        return max(blurred - gain**2 * expected, 0) * share

    def check(self, fraction: NDArray) -> None:
        gain, explained = self._fitted(fraction)
        noise, misfit = self._noise(gain), np.square(explained - self.seen).mean()
        slopes = gain * np.stack([_sample(each, self.points) for each in np.gradient(self.edges)])
        if misfit > _NOISE_SLACK * noise + _MOST_MISMATCH**2 * np.square(slopes).mean():
            raise ValueError(
                "no shift brings it within a pixel of the sharp picture; see that both show the "
                "same still scene at the same scale and angle, and that the PSF is the right one"
            )
        rounding = np.finfo(self.edges.dtype).eps ** 2
        if np.square(explained).mean() <= max(_LEAST_SIGNAL * noise, rounding):
            raise ValueError("it shows too little detail to be registered with the sharp picture")

    def brightness(self, fraction: NDArray) -> NDArray:
        """(2, C) gains and offsets, from local means, which an error of the PSF hardly changes."""
        lines = []
        for planes in zip(self.blurred, self.expected, strict=True):
            seen, moved = (
                _sample(ndimage.gaussian_filter(plane, 2 * _FINE), self.points + shift[:, None])
                for plane, shift in zip(planes, (np.zeros(2), fraction), strict=True)
            )
            design = np.stack([moved, np.ones_like(moved)], axis=1)
            # Solved for the change, so that a flat channel keeps a gain near 1.
            lines.append(np.linalg.lstsq(design, seen - moved, rcond=1e-6)[0] + (1, 0))
        return np.stack(lines, axis=1)


def register(blurred: Tensor, sharp: Tensor, psf: Tensor) -> Match:
    """For (C, H, W) pictures and a (1, C, h, w) PSF. A `ValueError` says why there is no match."""
    sides = list(zip(blurred.shape[1:], psf.shape[2:], strict=True))
    if min(size - width + 1 for size, width in sides) * (1 - _MOST_SHIFT) < _LEAST_SIDE:
        raise ValueError("it is too small beside its PSF to be registered; give larger pictures")
    # Nearer to the edge, light comes from beyond the sharp picture.
    inner = slice(None), *(slice((width - 1) // 2, size - width // 2) for size, width in sides)
    seen, saturated = blurred.numpy()[inner], (sharp.numpy()[inner] == 1).any(axis=0)
    expected = signal.fftconvolve(sharp.numpy(), psf[0].numpy(), "valid", axes=(1, 2))

    whole = _whole_shift(seen.mean(axis=0), expected.mean(axis=0))
    # The peak leans towards a large overlap, so it may be some pixels off in a small picture.
    for _ in range(_MOST_ROUNDS):
        comparison = _Comparison(seen, expected, saturated, whole)
        fraction = comparison.fraction()
        whole = np.rint(whole + fraction).astype(int).tolist()
        if (
            np.abs(fraction).max() < 0.6
            or min(np.subtract(saturated.shape, np.abs(whole))) < _LEAST_SIDE
        ):
            break
    comparison.check(fraction)
    gain, offset = torch.from_numpy(comparison.brightness(fraction)).to(sharp)[..., None, None]
    return Match(tuple((comparison.whole + fraction).tolist()), gain, offset)
