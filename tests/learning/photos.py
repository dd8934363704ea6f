"""Folders of small pictures to train on."""

import numpy as np
from PIL import Image
from scipy import ndimage


def blocks(number, size=40):
    """A picture of flat squares, in 8 bits."""
    coarse = np.random.default_rng(number).integers(30, 226, (size // 8, size // 8))
    return np.kron(coarse, np.ones((8, 8))).astype(np.uint8)


def write_pictures(folder, count=4):
    folder.mkdir(parents=True, exist_ok=True)
    for number in range(count):
        Image.fromarray(blocks(number)).save(folder / f"{number}.png")
    return folder


def write_blurred(folder, noise, photons=None, size=64):
    """Under a Gaussian of 1.5 pixels."""
    folder.mkdir(exist_ok=True)
    random = np.random.default_rng(0)
    for number in range(3):
        light = ndimage.gaussian_filter(blocks(number, size) / 255, 1.5)
        light = random.poisson(light * photons) / photons if photons else light
        np.save(folder / f"{number}.npy", random.normal(light, noise))
    return folder


def write_pairs(folder, count=3):
    write_pictures(folder / "sharp", count)
    for part in ("blurred", "psf"):
        (folder / part).mkdir()
    for number in range(count):
        psf = np.pad(np.random.default_rng(number).random((2 + number, 3)), 1)
        blurred = ndimage.convolve(blocks(number) / 255, psf / psf.sum())
        np.save(folder / "blurred" / f"{number}.npy", blurred)
        np.save(folder / "psf" / f"{number}.npy", psf)
    return folder
