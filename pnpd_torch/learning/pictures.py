"""Grey pictures to train on that need no download: float32, from 0 to 1."""

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage

from pnpd_torch.validation import check_choice

# scikit-image ships these, and its documentation gives each as CC0 or public domain. Its `camera`
# is left out, since a like scene is part of the usual test sets.
_BUNDLED = {
    "train": ("astronaut", "coffee", "rocket", "brick", "grass", "text", "hubble_deep_field"),
    "validation": ("chelsea", "gravel", "cell"),
}

_FINE = 2  # leaves are drawn this much larger, so that their edges are not jagged


def bundled_pictures(split: str) -> list[np.ndarray]:
    """The "train" or the "validation" pictures of scikit-image."""
    from skimage import color, data, util

    pictures = [getattr(data, name)() for name in _BUNDLED[check_choice("split", split, _BUNDLED)]]
    return [util.img_as_float32(color.rgb2gray(p) if p.ndim == 3 else p) for p in pictures]


def fractal_noise(size: int, slope: float, rng: np.random.Generator) -> np.ndarray:
    """Noise of variance 1 whose amplitude falls as frequency^−slope."""
    radius = np.hypot(np.fft.fftfreq(size)[:, None], np.fft.rfftfreq(size))
    spectrum = np.fft.rfft2(rng.normal(size=(size, size))) / (radius + 0.01) ** slope
    noise = np.fft.irfft2(spectrum, s=(size, size))
    return (noise - noise.mean()) / noise.std()


def _leaves(size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The number of the leaf on top at each pixel, and the leaves' centres and radii."""
    smallest, largest = _FINE * rng.uniform(1.2, 7), _FINE * 150.0
    count = int(1.2 * (size / smallest) ** 2 / np.log(largest / smallest)) + 1
    # Radii with the density r⁻³ make the picture look alike at every scale, as photographs do.
    radii = rng.uniform(largest**-2, smallest**-2, count) ** -0.5
    centres = rng.uniform(-0.1, 1.1, (count, 2)) * size
    canvas = Image.new("I", (size, size))
    pen = ImageDraw.Draw(canvas)
    outlines = [np.exp(2j * np.pi * (np.arange(n) + 0.5) / n) for n in (3, 4, 4, 40, 40)]
    upright = rng.uniform(0, 0.6)
    for leaf in range(count):
        outline, stretch = outlines[leaf % len(outlines)], 1 + rng.exponential(0.9)
        angle = np.pi / 2 * (rng.integers(4) if rng.random() < upright else rng.uniform(0, 4))
        corners = (outline.real * stretch + 1j * outline.imag / stretch) * np.exp(1j * angle)
        corners = corners * radii[leaf] + complex(*centres[leaf])
        pen.polygon(corners.view(np.float64).tolist(), fill=leaf)
    return np.asarray(canvas), centres, radii


def dead_leaves(size: int, rng: np.random.Generator) -> np.ndarray:
    """Overlapping shapes, each shaded and some with grain or stripes."""
    fine = _FINE * size
    top, centres, radii = _leaves(fine, rng)
    count = len(radii)
    down, across = np.ogrid[:fine, :fine]
    position = across - centres[top, 0] + 1j * (down - centres[top, 1])
    along = (position * np.exp(1j * rng.uniform(0, 7, count))[top]).real

    contrast = 0.22 * (radii / radii.max()) ** rng.uniform(0, 0.3)
    picture = (0.5 + contrast * rng.normal(size=count))[top]
    picture += along * (rng.normal(0, 0.04, count) / radii)[top]
    stripes = rng.exponential(0.06, count) * (rng.random(count) < 0.08)
    picture += stripes[top] * np.sin(along * (rng.uniform(0.2, 1.6, count) / _FINE)[top])
    grain = rng.exponential(rng.uniform(0.01, 0.05), count) * (rng.random(count) < 0.6)
    picture += grain[top] * fractal_noise(fine, rng.uniform(0.8, 1.6), rng)
    picture += 0.05 * fractal_noise(fine, 3, rng)

    picture = ndimage.gaussian_filter(picture, _FINE * rng.uniform(0.35, 0.8))[::_FINE, ::_FINE]
    picture += rng.normal(0, rng.uniform(0, 0.006), picture.shape)
    return picture.clip(0, 1).astype(np.float32)
