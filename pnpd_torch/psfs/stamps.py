"""Stamps: windows around single points, centred below a pixel. NaN marks what is not known."""

import warnings

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from pnpd_torch.psfs.spots import SIGMAS_IN_WIDTH, around, scatter

_SPLINE_MARGIN = 3
_CENTRING_STEPS = 12
_KNEE = 0.3  # of the peak


def distances(shape: tuple[int, ...], centre: NDArray, widths: NDArray) -> NDArray:
    """Of each pixel from `centre`, in widths."""
    axes = np.ix_(*((np.arange(n) - c) / w for n, c, w in zip(shape, centre, widths, strict=True)))
    return np.sqrt(sum(axis**2 for axis in axes))


def from_middle(shape: tuple[int, ...], widths: NDArray) -> NDArray:
    return distances(shape, np.array(shape) // 2, widths)


def outskirts(shape: tuple[int, ...], widths: NDArray) -> NDArray:
    """Where a stamp shows the background: far out, and in a stack near the plane of the focus.

    Above and below that plane a widefield microscope throws light far to the sides.
    """
    lateral = from_middle(shape[-2:], np.maximum(np.array(shape[-2:]) // 2, 1)) >= 0.8
    if len(shape) == 2:
        return lateral
    return lateral & (from_middle(shape[:1], widths[:1]) <= 0.75)[:, None, None]


def roughness(stamp: NDArray, where: NDArray) -> float:
    """The root mean square of what is there besides noise, which neighbours do not share."""
    products = np.where(where[..., 1:], stamp[..., 1:] * stamp[..., :-1], np.nan)
    products = products[~np.isnan(products)]
    return float(np.sqrt(max(products.mean(), 0))) if products.size else 0.0


def cut_out(image: NDArray, place: NDArray, radii: NDArray) -> NDArray:
    """The window around a pixel, with a margin for `centred`."""
    radii = radii + _SPLINE_MARGIN
    beyond = np.stack([radii - place, place + radii + 1 - image.shape], axis=1).clip(min=0)
    return np.pad(image[around(place, radii)], beyond, constant_values=np.nan)


def _offset(light: NDArray, widths: NDArray) -> NDArray:
    """Of the centroid under a Gaussian window, which follows it and keeps far noise out."""
    core = light[around(np.array(light.shape) // 2, np.ceil(2 * widths).astype(int))]
    centre = middle = np.array(core.shape) // 2
    for _ in range(_CENTRING_STEPS):
        window = np.exp(-((SIGMAS_IN_WIDTH * distances(core.shape, centre, widths)) ** 2) / 2)
        centre = np.array(ndimage.center_of_mass(core.clip(min=0) * window))
    return centre - middle


def centred(stamp: NDArray, widths: NDArray) -> NDArray:
    """A stamp without a background, moved so that its point lies on the middle pixel."""
    unknown = np.isnan(stamp)
    light = np.where(unknown, 0, stamp)
    shift = -_offset(light, widths)
    # Compressed, even a peak that is hardly wider than a pixel is smooth, and does not ring.
    knee = _KNEE * np.abs(light).max()
    light = np.arcsinh(light / knee)
    # A shift is separable, and a spline along one axis at a time is many times faster.
    for axis, (size, step) in enumerate(zip(stamp.shape, shift, strict=True)):
        pulses = [ndimage.shift(pulse, step, order=5, mode="nearest") for pulse in np.eye(size)]
        light = np.moveaxis(np.tensordot(light, np.array(pulses, light.dtype), (axis, 0)), -1, axis)
    light = knee * np.sinh(light)
    unknown = ndimage.shift(unknown, shift.round(), order=0, cval=True)
    light[ndimage.maximum_filter(unknown, 3)] = np.nan
    return light[(slice(_SPLINE_MARGIN, -_SPLINE_MARGIN),) * stamp.ndim]


def median(stamps: NDArray) -> NDArray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # of pixels that no stamp knows
        return np.nanmedian(stamps, axis=0)


def misfits(stamps: NDArray, widths: NDArray) -> NDArray:
    """How far the core of each stamp is from the median of all, as a share of that."""
    middle = np.array(stamps.shape[1:]) // 2
    cores = stamps[:, *around(middle, np.ceil(1.5 * widths).astype(int))]
    cores = cores / np.nanmax(cores, axis=tuple(range(1, cores.ndim)), keepdims=True)
    cores = np.nan_to_num(np.where(np.isnan(cores), median(cores), cores))
    cores = ndimage.gaussian_filter(cores, [0, *(widths / 6)]).reshape(len(stamps), -1)
    cores /= np.linalg.norm(cores, axis=1, keepdims=True)
    return np.linalg.norm(cores - np.median(cores, axis=0), axis=1)


def average(stamps: NDArray, fluxes: NDArray) -> NDArray:
    """The mean of stamps of flux 1, weighted by their light, without the faint stars in them."""
    known = ~np.isnan(stamps)
    if len(stamps) >= 3:
        usual = median(stamps)
        for stamp, kept in zip(stamps, known, strict=True):
            errors = (stamp - usual)[kept]
            # The stamp that is itself the median has no error there.
            noise = scatter(errors[errors != 0]) if errors.any() else 0.0
            kept &= np.abs(stamp - usual) <= 4 * noise + 0.25 * np.abs(usual)
    weights = np.tensordot(fluxes, known, 1)
    total = np.tensordot(fluxes, np.where(known, stamps, 0), 1)
    return np.divide(total, weights, out=np.full_like(total, np.nan), where=weights > 0)


def _slope(psf: NDArray, ground: NDArray) -> NDArray:
    """The tilted plane that fits the ground best."""
    rows, columns = np.indices(psf.shape[-2:])
    terms = np.stack([np.ones_like(rows), rows, columns], axis=-1)
    fitted = np.broadcast_to(terms, (*psf.shape, 3))[ground]
    return terms @ np.linalg.lstsq(fitted, psf[ground], rcond=None)[0]


def without_noise(psf: NDArray, widths: NDArray) -> NDArray:
    """Smooth the faint wings, and zero what lies beyond them.

    Merely cutting off the negative half of the noise would leave a haze that outweighs the point.
    """
    ground = outskirts(psf.shape, widths) & ~np.isnan(psf)
    if not ground.any():
        return np.nan_to_num(psf).clip(min=0)
    psf = np.nan_to_num(psf - _slope(psf, ground))
    smooth = ndimage.gaussian_filter(psf, widths / 3)
    labels, _ = ndimage.label(smooth > 2.5 * scatter(smooth[ground]))
    joined = (labels > 0) & (labels == labels[tuple(size // 2 for size in psf.shape)])
    light = np.where(smooth > 3 * scatter(psf[ground]), psf, smooth)
    return np.where(joined, light, 0).clip(min=0)
