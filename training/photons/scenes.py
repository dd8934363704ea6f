"""What microscopes and telescopes look at, as pictures or volumes with a black of zero."""

from collections.abc import Callable

import numpy as np
from scipy import fft, ndimage

Shape = tuple[int, ...]


def spread(rng: np.random.Generator, low: float, high: float) -> float:
    """Evenly in the logarithm."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


class Canvas:
    """Lengths are in pixels across; the planes of a volume may lie further apart."""

    def __init__(self, shape: Shape, rng: np.random.Generator) -> None:
        self.shape, self.rng = shape, rng
        depth = 1 if rng.random() < 0.4 else rng.uniform(1, 3)
        self.steps = np.array([depth, 1, 1][-len(shape) :], np.float32)
        self.size = np.array(shape) * self.steps
        waves = np.meshgrid(
            *map(fft.fftfreq, shape[:-1], self.steps), fft.rfftfreq(shape[-1]), indexing="ij"
        )
        self._frequency = np.sqrt(sum(wave**2 for wave in waves)).astype(np.float32)

    def soften(self, image: np.ndarray, width: float) -> np.ndarray:
        return ndimage.gaussian_filter(image, width / self.steps, mode="wrap")

    def _noise(self, gain: np.ndarray) -> np.ndarray:
        white = self.rng.standard_normal(self.shape, np.float32)
        noise = fft.irfftn(fft.rfftn(white) * gain, self.shape)
        return (noise - noise.mean()) / noise.std()

    def field(self, width: float) -> np.ndarray:
        """Smooth noise of variance 1."""
        return self._noise(np.exp(-20 * (width * self._frequency) ** 2) + np.float32(1e-9))

    def texture(self) -> np.ndarray:
        """A factor around 1."""
        slope = len(self.shape) / 2 + self.rng.uniform(-0.3, 1)
        noise = self._noise((self._frequency + spread(self.rng, 0.01, 0.15)) ** -slope)
        return np.exp(spread(self.rng, 0.05, 0.9) * noise)

    def dots(self, places: np.ndarray, light: np.ndarray | float) -> np.ndarray:
        """Points at (N, axes), shared between their pixels. They wrap round."""
        image, places = np.zeros(self.shape, np.float32), places / self.steps
        for corner in np.ndindex((2,) * len(self.shape)):
            pixels = np.floor(places).astype(int) + corner
            shares = np.prod(1 - abs(places - pixels), axis=1)
            np.add.at(image, tuple((pixels % self.shape).T), light * shares)
        return image

    def anywhere(self, count: int) -> np.ndarray:
        return self.rng.random((count, len(self.shape))) * self.size

    def count(self, low: float, high: float) -> int:
        """So many things for each 100² pixels, or each 30 × 100² voxels."""
        room = np.prod(self.shape) / (1e4 if len(self.shape) == 2 else 3e5)
        return int(spread(self.rng, low, high) * room) + 1

    def around(self, turned: bool = True) -> list[np.ndarray]:
        """Coordinates from a random point."""
        axes = np.ogrid[tuple(map(slice, self.shape))]
        places = zip(axes, self.steps, self.anywhere(1)[0], strict=True)
        offsets = [(axis * step - middle).astype(np.float32) for axis, step, middle in places]
        if not turned:
            return offsets
        turn = np.linalg.qr(self.rng.normal(size=(len(axes),) * 2))[0].astype(np.float32)
        return [sum(w * offset for w, offset in zip(row, offsets, strict=True)) for row in turn]


def _filaments(canvas: Canvas) -> np.ndarray:
    rng, paths, lights = canvas.rng, [], []
    length, bend, trend = spread(rng, 8, 200), spread(rng, 0.003, 0.1), canvas.anywhere(1)[0]
    trend = (trend / canvas.size - 0.5) * 10 * (rng.random() < 0.4)
    for start in canvas.anywhere(canvas.count(150 / length, 3000 / length)):
        turns = rng.normal(0, bend, (int(2 * length * rng.uniform(0.3, 1.5)), len(start)))
        heading = trend + rng.normal(size=len(start))
        heading = heading / np.linalg.norm(heading) + turns.cumsum(axis=0)
        paths.append(start + (heading / np.linalg.norm(heading, axis=1)[:, None]).cumsum(0) / 2)
        lights.append(np.full(len(turns), rng.lognormal(0, 0.6)))
    lines = canvas.dots(np.concatenate(paths), np.concatenate(lights))
    lines = canvas.soften(lines, spread(rng, 0.4, 2))
    return np.tanh(lines / lines.max() * spread(rng, 0.5, 8)) * canvas.texture()


def _puncta(canvas: Canvas) -> np.ndarray:
    rng, count = canvas.rng, canvas.count(2, 400)
    dots = canvas.dots(canvas.anywhere(count), rng.lognormal(0, rng.uniform(0.2, 1), count))
    return canvas.soften(dots, spread(rng, 0.5, 2.5))


def _bodies(canvas: Canvas) -> np.ndarray:
    """Cells or organelles: filled, with a membrane, or both."""
    rng, width = canvas.rng, spread(canvas.rng, 2, 16)
    depth = (canvas.field(width) - rng.uniform(0, 1.6)) * 1.4 * width
    filling = (0.5 + depth / spread(rng, 0.7, 6)).clip(0, 1) * rng.choice([0, 0.3, 1, 1])
    membrane = np.exp(-((depth / spread(rng, 0.7, 2.5)) ** 2))
    return (filling + membrane * (rng.random() < 0.4 or not filling.any())) * canvas.texture()


def _solids(canvas: Canvas) -> np.ndarray:
    """Beads, grains and test patterns: round or square, full or hollow, smooth or rough."""
    rng, image = canvas.rng, np.zeros(canvas.shape, np.float32)
    radius, square, hollow = spread(rng, 3, 24), rng.random() < 0.3, rng.random() < 0.6
    wall, edge, turned = spread(rng, 1, 5), spread(rng, 0.7, 3), rng.random() < 0.6
    bumps = canvas.field(rng.uniform(1, 4)) * rng.uniform(0, 2) * (rng.random() < 0.4)
    for _ in range(min(canvas.count(10 / radius, 50 / radius), 14)):
        stretch = np.exp(rng.normal(0, 0.7 if square else 0.15, image.ndim)).astype(np.float32)
        sides = zip(canvas.around(turned), radius * stretch, strict=True)
        if square:
            depth = np.minimum.reduce(np.broadcast_arrays(*(r - abs(x) for x, r in sides)))
        else:
            depth = radius * (1 - np.sqrt(sum((x / r) ** 2 for x, r in sides))) + bumps
        inside = (0.5 + depth / edge).clip(0, 1)
        core = (0.5 + (depth - wall) / edge).clip(0, 1) * hollow * min(rng.uniform(0.6, 1.5), 1)
        image = image * (1 - inside) + (inside - core) * np.float32(rng.uniform(0.4, 1))
    return image * canvas.texture() if rng.random() < 0.5 else image


_KINDS: tuple[Callable[[Canvas], np.ndarray], ...] = (_filaments, _puncta, _bodies, _solids)


def _normalised(image: np.ndarray) -> np.ndarray:
    return (image / max(image.max(), 1e-9)).astype(np.float32)


def specimen(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    canvas = Canvas(shape, rng)
    kinds = rng.choice(4, rng.choice([1, 1, 2, 3]), p=(0.3, 0.13, 0.27, 0.3))
    image = sum(_normalised(_KINDS[kind](canvas)) * spread(rng, 0.2, 1) for kind in kinds)
    if rng.random() < 0.35:
        image = image * (0.5 + canvas.field(spread(rng, 8, 30))).clip(0, 1)
    # A picture holds the light of other planes too, out of focus. A volume has it in its place.
    softness = 0.5 if len(shape) == 2 else 0.2
    if rng.random() < softness:
        image = canvas.soften(image, spread(rng, 0.4, 1.6))
    if rng.random() < softness:
        image = image + spread(rng, 0.1, 2) * canvas.soften(image, spread(rng, 2, 8))
    return _normalised(image)


def sky(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    """Stars of a wide range, at times in a cluster, with galaxies or on a nebula."""
    canvas = Canvas(shape, rng)
    places = canvas.anywhere(canvas.count(4, 1500))
    if rng.random() < 0.4:
        crowd = rng.standard_t(3, (min(5 * len(places), 20000), 2)) * spread(rng, 8, 40)
        places = np.concatenate([places, canvas.anywhere(1) + crowd])
    light = (1 + rng.pareto(rng.uniform(0.4, 1.3), len(places))).clip(max=spread(rng, 100, 1e4))
    stars = canvas.soften(canvas.dots(places, light), spread(rng, 0.4, 2))
    if rng.random() < 0.5:
        stars = stars + rng.uniform(0, 0.4) * canvas.soften(stars, rng.uniform(1.5, 4))
    stars = _normalised(stars)
    for _ in range(rng.integers(12) * (rng.random() < 0.3)):
        along, across = canvas.around()
        radius = np.hypot(along, across * rng.uniform(1, 4)) / spread(rng, 1, 12)
        stars += spread(rng, 0.005, 0.5) * np.exp(-((radius + 0.05) ** rng.uniform(0.5, 1.3)))
    if rng.random() < 0.3:
        stars += spread(rng, 0.003, 0.5) * _normalised(canvas.soften(canvas.texture() ** 2, 2))
    return _normalised(stars)


def darkened(photograph: np.ndarray, side: int, rng: np.random.Generator) -> np.ndarray:
    """A piece of an 8-bit photograph, as light or darker."""
    top, left = (rng.integers(size - side + 1) for size in photograph.shape[:2])
    piece = photograph[top : top + side, left : left + side, rng.integers(3)] / np.float32(255)
    piece = (1 - piece if rng.random() < 0.3 else piece) ** spread(rng, 1, 6)
    return _normalised(ndimage.gaussian_filter(piece, spread(rng, 0.3, 1.6)))
