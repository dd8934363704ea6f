"""The sharp pictures that the shipped models learn from."""

import string
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from pnpd_torch.learning.pictures import dead_leaves, fractal_noise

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


def stripes(size: int, rng: np.random.Generator) -> np.ndarray:
    """Bars or waves, even or uneven, mostly along the rows."""
    angle = 0 if rng.random() < 0.6 else rng.uniform(0, np.pi)
    down, across = np.ogrid[:size, :size]
    place = down * np.cos(angle) + across * np.sin(angle)
    half_period = np.exp(rng.uniform(np.log(1.5), np.log(24)))
    if rng.random() < 0.5:
        half_period = round(half_period)
    phase = (place + 0.5) / half_period
    if rng.random() < 0.4:
        knots = np.cumsum(rng.uniform(0.3, 1.7, 4 * size)) - 2 * size
        phase = np.interp(phase, knots, np.arange(4 * size))
    wave = np.sin(np.pi * phase) * (1 if rng.random() < 0.2 else half_period * rng.uniform(0.7, 3))
    dark, light = rng.uniform(0, 0.4), rng.uniform(0.6, 1)
    return (dark + (light - dark) * (wave.clip(-1, 1) + 1) / 2).astype(np.float32)


def lone_points(size: int, rng: np.random.Generator) -> np.ndarray:
    sky = np.full((size, size), rng.uniform(0, 0.02), np.float32)
    count = int(10 ** rng.uniform(1, 2.3))
    sky[tuple(rng.integers(size, size=(2, count)))] = rng.uniform(0.3, 1, count)
    return sky


def read_photographs(folder: Path) -> list[np.ndarray]:
    """Every picture of a folder, as 8-bit RGB."""
    readable = Image.registered_extensions()
    files = sorted(file for file in folder.glob("*") if file.suffix.lower() in readable)
    if not files:
        raise FileNotFoundError(f"{folder} holds no photographs; see docs/priors.md for the layout")
    return [np.asarray(Image.open(file).convert("RGB")) for file in files]


def _piece(picture: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    top, left = (rng.integers(side - size + 1) for side in picture.shape[:2])
    return picture[top : top + size, left : left + size]


def _restyle(piece: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """At times sharpen or soften a picture, give it film grain, or take most of its contrast."""
    focus = rng.random()
    if focus < 0.1:
        piece = piece + rng.uniform(0.2, 1) * (
            piece - ndimage.gaussian_filter(piece, 0.8, axes=(1, 2))
        )
    elif focus < 0.25:
        sigma = np.exp(rng.uniform(np.log(0.4), np.log(1.6)))
        piece = ndimage.gaussian_filter(piece, sigma, axes=(1, 2))
    if rng.random() < 0.2:
        piece = piece + rng.uniform(0, 0.015) * rng.standard_normal(piece.shape[1:], np.float32)
    if rng.random() < 0.08:
        piece = piece.mean() + rng.uniform(0.15, 0.7) * (piece - piece.mean())
    piece = piece.clip(0, 1) ** (2.2 if rng.random() < 0.06 else rng.uniform(0.75, 1.3))
    return 1 - piece if rng.random() < 0.08 else piece


class Scenes:
    """Photographs at several scales, dead leaves, and some scenes that are not photographs."""

    def __init__(self, folder: Path, rng: np.random.Generator) -> None:
        self.photographs = read_photographs(folder)
        count = max(len(self.photographs) // 16, 1)
        kinds = (text, text, stars, fluorescence, lone_points)
        self.leaves = [dead_leaves(SIZE, rng) for _ in range(count)]
        self.others = [draw(SIZE, rng) for draw in kinds * count]

    def _photograph(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Enlarged at times: a camera's full-size output is softer than these."""
        while True:
            picture = self.photographs[rng.integers(len(self.photographs))]
            zoom = 1 if rng.random() < 0.6 else np.exp(rng.uniform(np.log(0.75), np.log(1.8)))
            piece = _piece(picture, min(round(size / zoom), *picture.shape[:2]), rng)
            if piece.std(axis=(0, 1)).mean() >= rng.uniform(-2, 40):  # an empty sky teaches little
                break
        planes = [Image.fromarray(plane / np.float32(255)) for plane in piece.transpose(2, 0, 1)]
        return np.stack([plane.resize((size, size), Image.Resampling.LANCZOS) for plane in planes])

    def crop(self, size: int, channels: int, rng: np.random.Generator) -> np.ndarray:
        """A random (channels, size, size) view from 0 to 1, turned and with its tones changed."""
        kind = rng.choice(3, p=(0.85, 0.06, 0.09))
        if kind == 0:
            piece = self._photograph(size, rng)
            if channels == 1:
                piece = np.tensordot(rng.dirichlet((3, 6, 1.5)).astype(np.float32), piece, 1)[None]
        else:
            pictures = self.leaves if kind == 1 else self.others
            piece = tinted(_piece(pictures[rng.integers(len(pictures))], size, rng), channels, rng)
        piece = np.rot90(
            piece.swapaxes(1, 2) if rng.random() < 0.5 else piece, rng.integers(4), (1, 2)
        )
        return np.ascontiguousarray(_restyle(piece, rng) if kind < 2 else piece, np.float32)


def tinted(grey: np.ndarray, channels: int, rng: np.random.Generator) -> np.ndarray:
    """(channels, H, W), running from one random colour to another."""
    if channels == 1 or rng.random() < 0.3:
        return np.stack([grey] * channels)
    dark, light = rng.uniform(0, 0.3, (3, 1, 1)), rng.uniform(0.2, 1, (3, 1, 1))
    return (dark + (light - dark) * grey).astype(np.float32)
