"""Small blurred pictures, and what the search makes of them."""

import io
from functools import cache

import numpy as np
import torch
from PIL import Image, ImageDraw
from scipy import ndimage, signal
from skimage import data

from pnpd_torch import gaussian_psf
from pnpd_torch.defects.search import find
from pnpd_torch.defects.survey import survey

PSF = gaussian_psf(1.5).numpy()
SHAPE = 160, 200


def surveyed(picture, psf=PSF, missing=None):
    """Of (C, *spatial) values."""
    kernel = None if psf is None else torch.as_tensor(psf)[None, None]
    gaps = None if missing is None else torch.as_tensor(missing)[None]
    return survey(torch.as_tensor(picture)[None], gaps, kernel)


def search_channels(picture, psf=PSF, missing=None, window=None):
    """The kept and the filled pixels in a `window` of (C, *spatial) values."""
    picture = np.array(picture, np.float64 if picture.dtype == np.float64 else np.float32)
    shape = picture.shape[1:]
    window = window or tuple(slice(0, size) for size in shape)
    tile = torch.from_numpy(picture)[:, *window]
    gaps = None if missing is None else torch.as_tensor(missing)[:, *window]
    found = find(tile, gaps, surveyed(picture, psf, missing), window, shape)
    return [np.zeros(tile.shape, bool) if mask is None else mask.numpy() for mask in found]


def search(picture, psf=PSF, missing=None, window=None):
    gaps = None if missing is None else missing[None]
    return [mask[0] for mask in search_channels(picture[None], psf, gaps, window)]


def finds_nothing(picture, psf=PSF):
    return not np.any(search(picture, psf))


@cache
def scene():
    return 0.15 + 0.7 * data.camera()[60:380:2, 60:460:2] / 255


def blurred(sharp, psf=PSF):
    padded = np.pad(sharp, [(n // 2, n // 2) for n in psf.shape], mode="reflect")
    return signal.fftconvolve(padded, psf, "valid")


def photograph(sharp=None, psf=PSF, noise=0.01, seed=0):
    light = blurred(scene() if sharp is None else sharp, psf)
    light += np.random.default_rng(seed).normal(0, noise, light.shape)
    return np.round(255 * light.clip(0, 1)).astype("u1")


def stars(sigma, count=60, sky=50, seed=0):
    """Photon counts of Gaussian stars that lie between the pixels."""
    rng, light = np.random.default_rng(seed), np.full(SHAPE, float(sky))
    for centre, peak in zip(
        rng.random((count, 2)) * SHAPE, 10 ** rng.uniform(1, 4, count), strict=True
    ):
        down, right = (
            np.exp(-((np.arange(size) - at) ** 2) / (2 * sigma**2))
            for size, at in zip(SHAPE, centre, strict=True)
        )
        light += peak * np.outer(down, right)
    return rng.poisson(light).astype("f4")


def rim(top=0, bottom=0, left=0, right=0):
    inside = np.zeros(np.subtract(SHAPE, (top + bottom, left + right)), bool)
    return np.pad(inside, ((top, bottom), (left, right)), constant_values=True)


def wedges(angle=5, order=0):
    """How much of each pixel a turned picture leaves empty."""
    turned = ndimage.rotate(np.ones(SHAPE), angle, reshape=False, order=order, mode="grid-constant")
    return (1 - turned).round(6)


def caption(smoothed, at=(20, 125), text="2024-05-17 21:43"):
    canvas = Image.new("L" if smoothed else "1", SHAPE[::-1])
    ImageDraw.Draw(canvas).text(at, text, fill=255 if smoothed else 1, font_size=16)
    return np.asarray(canvas) / (255 if smoothed else 1)


def paint(picture, cover, value):
    return np.round(picture * (1.0 - cover) + 1.0 * value * cover).astype(picture.dtype)


def jpeg(picture, quality=90):
    Image.fromarray(picture).save(stored := io.BytesIO(), "JPEG", quality=quality)
    return np.asarray(Image.open(stored))
