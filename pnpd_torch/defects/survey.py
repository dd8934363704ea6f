"""What the search must know of the whole picture, measured once on its samples."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from pnpd_torch.defects.marks import Channel, take_marks
from pnpd_torch.defects.noise import Noise, kinks, measure_noise
from pnpd_torch.defects.planes import Planes
from pnpd_torch.defects.sharpness import (
    Shoulders,
    edge_steepness,
    line_shoulder,
    psf_shoulders,
    psf_steepness,
)
from pnpd_torch.defects.spikes import trusted_limits, with_photons

# A picture whose edges take more of their contrast in one step has sudden steps of its own.
_STEEP = (0.62, 0.62, 0.75, 0.75)
# By how much the picture's edges may seem steeper than its PSF allows, through noise.
_STEEPNESS_SLACK = 0.1
# A defect has less than this share of the shoulder that the PSF gives, which may be too wide.
_SAFETY = 0.5
# However wide the PSF is said to be, and without one, a higher shoulder is taken for blur.
_WITH_PSF = Shoulders((0.25, 0.25, 0.1, 0.1), (0.12, 0.12, 0.0, 0.0), 0.25)
_WITHOUT_PSF = Shoulders((0.08, 0.08, 0.0, 0.0), (0.0,) * 4, 0.12)
# A lamp that ends in a sudden step has clipped its PSF down to this share of the peak, at least.
_CORE = 0.3
# A PSF with a lower shoulder in some direction draws tracks of its own.
_THIN = 0.15
# Lettering is told from edges that take less of their contrast in one step.
_SMOOTH = 0.56
# A picture of which marks take more is a page or a drawing; its sides do not count. So is one
# of which they leave less than the second share.
_MOST_MARKS, _LEAST_PICTURE = 0.12, 0.1
# More kinks than this, and than one pixel in a hundred, are mostly the picture's own.
_MOST_KINKS = 12_000


@dataclass(frozen=True)
class Survey:
    """The figures of each channel; None for one that is flat, in which nothing is sought."""

    channels: tuple[Channel | None, ...]


def survey(
    samples: Tensor,
    missing: Tensor | None,
    psf: Tensor | None,
    tick: Callable[[], object] | None = None,
) -> Survey:
    """Measure (N, C, *spatial) samples. The PSF is (1, 1 or C, *extent), or unknown."""
    values = samples.numpy(force=True)
    gaps = None if missing is None else np.broadcast_to(missing.numpy(force=True), values.shape)
    kernels = None if psf is None else psf[0].numpy(force=True).astype(float)
    shape, channels = (-1, *values.shape[-2:]), []
    for n in range(values.shape[1]):
        if tick is not None:
            tick()
        planes = Planes(
            values[:, n].reshape(shape), None if gaps is None else gaps[:, n].reshape(shape)
        )
        kernel = None if kernels is None else _focal_plane(kernels[n % len(kernels)])
        with np.errstate(all="ignore"):
            channels.append(_measure(planes, kernel, is_volume=values.ndim == 5))
    return Survey(tuple(channels))


def _focal_plane(psf: NDArray) -> NDArray:
    """A volume is searched plane by plane, and nothing in it is sharper than a point in focus."""
    planes = psf.reshape(-1, *psf.shape[-2:])
    return planes[planes.max(axis=(1, 2)).argmax()].clip(0)


def _core(psf: NDArray | None) -> tuple[tuple[bool, ...], ...]:
    if psf is None:
        return ((True,),)
    bright = psf >= _CORE * psf.max()
    rows, columns = (np.flatnonzero(bright.any(axis=axis)) for axis in (1, 0))
    box = bright[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
    return tuple(map(tuple, box.tolist()))


def _has_flat_corner(planes: Planes) -> bool:
    ends = slice(4), slice(-4, None)
    squares = (planes.values[:, rows, columns] for rows in ends for columns in ends)
    return any((np.ptp(square, axis=(1, 2)) == 0).any() for square in squares)


def _measure(planes: Planes, psf: NDArray | None, is_volume: bool) -> Channel | None:
    noise = measure_noise(planes)
    if noise is None:
        return None
    # At first, all that may be a mark counts as one. Marks must not make the picture seem sharp.
    trial = Channel(noise, (True,) * 4, _limits(psf, noise), (0.0, 0.0), _core(psf), True, ())
    bends, steepness = kinks(planes, noise), edge_steepness(planes, noise)
    grounds: tuple[float, ...] = ()
    is_busy = len(bends) > max(_MOST_KINKS, planes.values.size / 100)
    if is_busy:
        trial = replace(trial, blurred=_blurred(steepness, psf), smooth=False)
    is_doubtful = not 0 < min(steepness) <= max(steepness) < _SMOOTH
    if (is_doubtful and len(bends) and not is_busy) or _has_flat_corner(planes):
        marks = take_marks(planes, bends, trial, ((True, True),) * 2, is_volume)
        if marks.kept.any():
            noise = measure_noise(planes)
            if noise is None or marks.kept.mean() > 1 - _LEAST_PICTURE:
                return None
            steepness, grounds = edge_steepness(planes, noise), marks.grounds
            if marks.drawn > _MOST_MARKS or (psf is None and marks.drawn and not any(steepness)):
                steepness = (1.0,) * 4
    blurred = _blurred(steepness, psf)
    # A streak leaves both axes sharp if it is slanted, but then not both diagonals.
    if psf is None and not any(blurred[:2]) and blurred[2] == blurred[3]:
        return None  # a sharp picture, which comes back as it is
    plausible = np.less(steepness, _STEEP)
    if psf is not None:
        plausible |= np.less(steepness, np.add(psf_steepness(psf), _STEEPNESS_SLACK))
    limits = (trial.limits if plausible.all() else trial.limits.for_points()).times(1.0 * plausible)
    noise = with_photons(planes, bends, noise, limits)
    return Channel(
        noise,
        blurred,
        trusted_limits(planes, bends, noise, limits),
        tuple((plausible[:2] * _line_limits(psf)).tolist()),
        trial.core,
        smooth=min(steepness[:2]) < _SMOOTH,
        grounds=grounds if any(blurred) else (),
    )


def _blurred(steepness: tuple[float, ...], psf: NDArray | None) -> tuple[bool, ...]:
    """For each direction, whether neither the picture's edges nor the PSF's are sudden steps."""
    blurred = np.less(steepness, _STEEP)
    if psf is not None:
        blurred[:2] &= [psf.sum(axis=axis).max() < _STEEP[0] * psf.sum() for axis in (1, 0)]
    return tuple(blurred.tolist())


def _line_limits(psf: NDArray | None) -> NDArray:
    """A straight line of the scene is blurred by the PSF's sum along it."""
    if psf is None:
        return np.full(2, _WITHOUT_PSF.point)
    spreads = [line_shoulder(psf.sum(axis=axis)) for axis in (1, 0)]
    return np.minimum(np.multiply(spreads, _SAFETY), _WITH_PSF.point)


def _limits(psf: NDArray | None, noise: Noise) -> Shoulders:
    if psf is None:
        # Thin lines in an 8-bit photograph are the streaks of lamps, and no cosmic rays.
        return _WITHOUT_PSF.for_points() if noise.is_coarse else _WITHOUT_PSF
    own = psf_shoulders(psf)
    limits = own.times(np.full(4, _SAFETY)).least(_WITH_PSF)
    return limits.for_points() if min(own.single[:2]) < _THIN else limits
