"""Finding and mending the usual faults of a measured PSF.

Each function takes (channels, *spatial) values, whose centre is at size // 2.
"""

import numpy as np
from numpy.typing import NDArray

_NEGLIGIBLE = 1e-7  # of the PSF's sum: below the rounding of float32


def _rim(psf: NDArray) -> NDArray:
    inner = np.zeros(psf.shape[1:], bool)
    inner[..., 1:-1, 1:-1] = True
    return psf[:, ~inner]


def _per_channel(values: NDArray, psf: NDArray) -> NDArray:
    return values.reshape(-1, *[1] * (psf.ndim - 1))


def _is_flat_around(psf: NDArray) -> bool:
    """Whether most values lie at the level of the rim, unlike the tails of a PSF cut short."""
    level, middle = np.median(_rim(psf)), np.median(psf)
    close = min(0.25 * abs(level), 0.05 * np.abs(psf - level).max())
    return min(psf.shape[-2:]) >= 5 and abs(middle - level) < close


def background_share(psf: NDArray) -> float:
    """The part of the PSF's weight that is a constant background."""
    if not _is_flat_around(psf):
        return 0.0
    return float(abs(np.median(_rim(psf))) * psf.size / np.abs(psf).sum())


def is_inverted(psf: NDArray) -> bool:
    """Whether it is drawn dark on a light ground."""
    level = np.median(_rim(psf))
    return _is_flat_around(psf) and level - psf.min() > 4 * (psf.max() - level)


def remove_background(psf: NDArray) -> NDArray:
    """Subtract the level of the rim, and zero what does not stand out from the rim's noise."""
    rim = _rim(psf)
    level = np.median(rim, axis=1)
    noise = 1.4826 * np.median(np.abs(rim - level[:, None]), axis=1)
    psf = psf - _per_channel(level, psf)
    return np.where(psf > 4 * _per_channel(noise, psf), psf, 0.0)


def _profiles(psf: NDArray) -> list[NDArray]:
    """The weight along each spatial axis, with sum 1."""
    weight = np.abs(psf) / np.abs(psf).sum()
    return [weight.sum(tuple(set(range(psf.ndim)) - {axis})) for axis in range(1, psf.ndim)]


def _moments(psf: NDArray) -> tuple[NDArray, float]:
    """The centroid's offset from the centre, and the RMS distance from the centroid."""
    offsets, variance = [], 0.0
    for profile in _profiles(psf):
        places = np.arange(len(profile)) - len(profile) // 2
        offsets.append(profile @ places)
        variance += profile @ (places - offsets[-1]) ** 2
    return np.array(offsets), variance**0.5


def _unwrapped(psf: NDArray) -> NDArray:
    return np.fft.fftshift(psf, axes=range(1, psf.ndim))


def is_wrapped(psf: NDArray) -> bool:
    """Whether its centre is at index 0 and it wraps around the corners, as FFTs want it."""
    return min(psf.shape[-2:]) >= 5 and _moments(_unwrapped(psf))[1] < _moments(psf)[1] / 2


def far_offset(psf: NDArray) -> float:
    """The centroid's distance from the centre if that exceeds the PSF's own spread, else 0."""
    offset, spread = _moments(psf)
    distance = float(np.linalg.norm(offset))
    return distance if distance > max(2.5, spread) else 0.0


def move_to_centre(psf: NDArray) -> NDArray:
    """Pad so that the centroid comes to the centre. Whole pixels only: resampling would blur it."""
    if is_wrapped(psf):
        psf = _unwrapped(psf)
    shifts = np.rint(_moments(psf)[0]).astype(int)
    return np.pad(psf, [(0, 0), *((max(-2 * s, 0), max(2 * s, 0)) for s in shifts)])


def crop_margin(psf: NDArray) -> NDArray:
    """Cut an empty margin that takes up over a third of an axis. The centre stays in place."""
    window = [slice(None)]
    for profile in _profiles(psf):
        centre, total = len(profile) // 2, profile.cumsum()
        first, last = np.searchsorted(total, [_NEGLIGIBLE, 1 - _NEGLIGIBLE])
        radius = max(centre - first, last - centre)
        is_wide = 2 * radius + 1 < len(profile) * 2 / 3
        window.append(slice(centre - radius, centre + radius + 1) if is_wide else slice(None))
    return psf[tuple(window)]
