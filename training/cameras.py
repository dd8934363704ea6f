"""What a camera makes of the light that reaches it. Pictures are (channels, H, W), white is 1."""

import io
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from PIL import Image
from scipy import ndimage

Blur = Callable[[np.ndarray], np.ndarray]


def _demosaicked(picture: np.ndarray) -> np.ndarray:
    """Through a Bayer filter, and back by interpolating green and the differences from it."""
    rows, columns = np.indices(picture.shape[1:]) % 2
    sites = rows + columns

    def spread(values: np.ndarray, site: int) -> np.ndarray:
        known = (sites == site).astype(np.float32)
        total, weight = (
            ndimage.convolve(a, np.outer([1, 2, 1], [1, 2, 1])) for a in (values * known, known)
        )
        return np.where(known > 0, values, total / weight)

    green = spread(picture[1], 1)
    red, blue = (green + spread(picture[site] - green, site) for site in (0, 2))
    return np.stack([red, green, blue])


def _as_jpeg(levels: np.ndarray, quality: int) -> np.ndarray:
    file = io.BytesIO()
    Image.fromarray(levels.transpose(1, 2, 0).squeeze()).save(file, "JPEG", quality=quality)
    return np.atleast_3d(np.asarray(Image.open(file))).transpose(2, 0, 1)


@dataclass(frozen=True)
class Camera:
    noise: float
    shot_share: float = 0.0
    """The share of the variance at middle grey that follows the signal."""
    smear: float = 0.0
    """The width over which the noise is correlated."""
    mosaic: bool = False
    gamma: float = 1.0
    """Light is the stored value to this power, as under sRGB's curve."""
    black: float = 0.0
    """Values below this are crushed."""
    clips: bool = True
    rounds: bool = True
    jpeg: int | None = None

    @classmethod
    def draw(cls, noise: float, plain: bool, rng: np.random.Generator) -> "Camera":
        """A `plain` camera adds white noise, and at most rounds to 8 bits."""
        rounds = rng.random() < (0.7 if noise > 0.003 else 0.45)
        if plain:
            return cls(noise, clips=rounds or rng.random() < 0.3, rounds=rounds)
        texture = rng.random()
        return cls(
            noise,
            shot_share=rng.uniform(0.3, 0.97) * (rng.random() < 0.5),
            smear=rng.uniform(0.35, 0.7) * (texture < 0.2),
            mosaic=texture > 0.7,
            gamma=rng.uniform(1.5, 2.3) if rng.random() < 0.25 else 1.0,
            black=rng.uniform(0.02, 0.12) * (rng.random() < 0.15),
            rounds=rounds,
            jpeg=int(rng.integers(65, 99)) if noise < 0.03 and rng.random() < 0.35 else None,
        )

    def tones(self, scene: np.ndarray) -> np.ndarray:
        """The scene in the values of this camera, before they are clipped."""
        return (scene - self.black) / (1 - self.black)

    def expose(self, scene: np.ndarray, blur: Blur) -> np.ndarray:
        """The picture without noise or clipping."""
        if self.gamma == 1:
            return self.tones(blur(scene))
        return self.tones(blur(scene**self.gamma).clip(0) ** (1 / self.gamma))

    def record(self, exposed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        shape = (3 if self.mosaic else len(exposed), *exposed.shape[1:])
        noise = rng.standard_normal(shape, np.float32)
        if self.smear:
            noise = ndimage.gaussian_filter(noise, self.smear, axes=(1, 2))
            noise /= noise.std()
        if self.shot_share:
            noise *= np.sqrt(1 - self.shot_share + self.shot_share * exposed.clip(0) / 0.4)
        picture = exposed + self.noise * noise
        if self.mosaic:
            picture = _demosaicked(picture)
            picture = picture.mean(axis=0, keepdims=True) if len(exposed) == 1 else picture
        if self.clips:
            picture = picture.clip(0, 1)
        if self.rounds or self.jpeg:
            levels = np.round(255 * picture).astype(np.uint8)
            picture = (_as_jpeg(levels, self.jpeg) if self.jpeg else levels) / np.float32(255)
        return picture.astype(np.float32)
