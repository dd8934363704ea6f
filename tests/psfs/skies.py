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


def widths_at(y, x):
    """From the top left, points get taller downwards and wider to the right."""
    return 2.6 + 1.6 * y**2, 2.6 + 1.6 * x


def starry(side=240, galaxies=0):
    random, light = np.random.default_rng(0), np.full((side, side), 100.0)
    for n, node in enumerate(np.ndindex(side // 30, side // 30)):
        centre = 30 * np.array(node) + 15 + random.uniform(-2, 2, 2)
        widths = np.array(widths_at(*centre / (side - 1))) * (1.5 if n % 13 < galaxies else 1)
        light += random.uniform(2000, 8000) * point(light.shape, centre, widths)
    return recorded(light)
