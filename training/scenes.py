"""The sharp pictures that the shipped models learn from."""

import string

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage.transform import rescale

from pnpd_torch.learning.pictures import bundled_pictures, dead_leaves, fractal_noise

SIZE = 336


def text(size: int, rng: np.random.Generator) -> np.ndarray:
    height = int(rng.integers(10, 36))
    canvas = Image.new("L", (size, size))
    pen, font = ImageDraw.Draw(canvas), ImageFont.load_default(height)
    letters = list(string.ascii_letters + string.ascii_lowercase * 3 + " " * 20)
    for top in range(0, size, int(height * rng.uniform(1.2, 2))):
        pen.text((0, top), "".join(rng.choice(letters, 3 * size // height)), fill=255, font=font)
    paper, ink = min(rng.uniform(0.7, 1.1), 1), max(rng.uniform(-0.1, 0.3), 0)
    return (paper + (ink - paper) / 255 * np.asarray(canvas)).astype(np.float32)


def stars(size: int, rng: np.random.Generator) -> np.ndarray:
    count = int(size * size * 10 ** rng.uniform(-3, -2))
    sky = np.zeros((size, size))
    sky[tuple(rng.integers(size, size=(2, count)))] = (0.08 + 0.2 * rng.pareto(1.2, count)).clip(
        0, 1
    )
    sky = ndimage.gaussian_filter(sky, rng.uniform(0.4, 1.3))
    nebula = rng.uniform(0, 0.03) * fractal_noise(size, 2, rng).clip(0)
    return (0.9 * sky / sky.max() + nebula + rng.uniform(0, 0.08)).clip(0, 1).astype(np.float32)


def fluorescence(size: int, rng: np.random.Generator) -> np.ndarray:
    """Grainy cells and thin filaments on black."""
    cells = ndimage.gaussian_filter(rng.normal(size=(size, size)), rng.uniform(3, 12))
    inside = (4 * (cells / cells.std() - rng.uniform(0.5, 1.5))).clip(0, 1)
    scene = inside * (0.5 + 0.12 * fractal_noise(size, 1.3, rng)) * rng.uniform(0.3, 1.3)
    for _ in range(rng.integers(0, 25)):
        heading = rng.uniform(0, 7) + np.cumsum(rng.normal(0, 0.03, 2 * size))
        path = np.cumsum([np.cos(heading), np.sin(heading)], axis=1) / 3
        places = (path + rng.uniform(0, size, (2, 1))).astype(int) % size
        np.add.at(scene, tuple(places), rng.uniform(0.1, 0.4))
    return ndimage.gaussian_filter(scene, rng.uniform(0.6, 1.2)).clip(0, 1).astype(np.float32)


def _restyle(piece: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """At times sharpen or soften a picture, and at times take most of its contrast."""
    focus = rng.random()
    if focus < 0.25:
        piece = piece + rng.uniform(0.2, 1.2) * (piece - ndimage.gaussian_filter(piece, 0.8))
    elif focus < 0.37:
        piece = ndimage.gaussian_filter(piece, np.exp(rng.uniform(np.log(0.5), np.log(2.5))))
    if rng.random() < 0.12:
        piece = piece.mean() + rng.uniform(0.12, 0.6) * (piece - piece.mean())
    return piece


class Scenes:
    """Photographs at several scales, dead leaves, and some scenes that are not photographs."""

    def __init__(self, split: str, rng: np.random.Generator) -> None:
        count = 64 if split == "train" else 8
        photographs = bundled_pictures(split)
        # Colour photographs of whole scenes come first, and weigh more than the textures.
        photographs += photographs[:2] * 3
        scaled = [
            rescale(picture, scale, order=3, anti_aliasing_sigma=0.3 * (1 / scale - 1))
            for picture in photographs
            for scale in (1.0, rng.uniform(0.65, 0.85), rng.uniform(0.45, 0.6))
        ]
        scaled += [picture[::2, ::2] for picture in photographs]  # as crisp as aliasing makes them
        others = [draw(SIZE, rng) for draw in (text, stars, fluorescence) * (count // 4)]
        self.kinds = [scaled, [dead_leaves(SIZE, rng) for _ in range(count)], others]

    def crop(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """A random square, turned and with its tones changed."""
        kind = rng.choice(3, p=(0.5, 0.38, 0.12))
        while True:
            picture = self.kinds[kind][rng.integers(len(self.kinds[kind]))]
            if min(picture.shape) >= size:
                top, left = (rng.integers(side - size + 1) for side in picture.shape)
                piece = picture[top : top + size, left : left + size]
                if piece.std() > rng.uniform(0, 0.06):  # an empty sky teaches little
                    break
        piece = np.rot90(piece.T if rng.random() < 0.5 else piece, rng.integers(4))
        if kind < 2:
            piece = _restyle(piece, rng)
            piece = piece.clip(0, 1) ** rng.uniform(0.7, 1.4)
            piece = 1 - piece if rng.random() < 0.3 else piece
        return np.ascontiguousarray(piece, np.float32)
