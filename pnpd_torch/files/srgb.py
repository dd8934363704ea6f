"""The sRGB curve. Lenses and shake blur light, not the numbers that encode it."""

import numpy as np
from numpy.typing import DTypeLike, NDArray


def white_level(dtype: DTypeLike) -> float:
    return 1.0 if np.dtype(dtype).kind == "f" else float(np.iinfo(np.dtype(dtype).name).max)


def to_linear(pixels: NDArray) -> NDArray:
    """Light, with white at 1. Below black the curve goes on straight."""
    light = pixels.astype(np.promote_types(pixels.dtype, np.float32))
    light /= white_level(pixels.dtype)
    curved = light > 0.04045
    light[curved] = ((light[curved] + 0.055) / 1.055) ** 2.4
    light[~curved] /= 12.92
    return light


def from_linear(light: NDArray, dtype: DTypeLike) -> NDArray:
    """The inverse of `to_linear`. Integers are rounded and saturate; floats are not clipped."""
    encoded, curved = light * 12.92, light > 0.0031308
    encoded[curved] = 1.055 * light[curved] ** (1 / 2.4) - 0.055
    if np.dtype(dtype).kind != "f":
        limits = np.iinfo(np.dtype(dtype).name)
        encoded *= limits.max
        # The largest 64-bit integers round up as floats, and would then wrap.
        highest = limits.max if limits.bits < 64 else np.nextafter(float(limits.max), 0)
        encoded.round(out=encoded).clip(limits.min, highest, out=encoded)
    return encoded.astype(dtype, copy=False)
