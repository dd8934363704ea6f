"""Pictures of points whose PSF is known at any offset."""

import numpy as np


def point(shape, centre, widths):
    """A Moffat profile of height 1 with β = 4, and this FWHM along each axis."""
    axes = np.ix_(*((np.arange(n) - c) / w for n, c, w in zip(shape, centre, widths, strict=True)))
    return (1 + 4 * (2**0.25 - 1) * sum(axis**2 for axis in axes)) ** -4


def true_psf(shape, widths):
    psf = point(shape, np.array(shape) // 2, widths)
    return psf / psf.sum()


def sky(widths=(3, 3), shape=(120, 120), step=30):
    """Separate points at random offsets from a grid, on a tilted ground. In 2D there are 16."""
    random = np.random.default_rng(0)
    light = np.zeros(shape) + np.linspace(100, 140, shape[-1])
    for row in range(step // 2, shape[-2], step):
        for column in range(step // 2, shape[-1], step):
            centre = np.array([shape[0] // 2, row, column][-len(shape) :])
            centre = centre + random.uniform(-2, 2, len(shape))
            light += random.uniform(1000, 4000) * point(shape, centre, widths)
    return light


def recorded(light):
    return np.random.default_rng(1).poisson(light).astype(np.uint16)
