"""The last step of a deep photograph: from a sensor's colours to sRGB's, and down to 8 bits."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pnpd_torch.files.picture import Picture

_WHITE = 65535
_ROWS = 256  # that are converted at once


def _in_eight_bits(values: NDArray, is_light: bool) -> NDArray:
    levels = np.arange(_WHITE + 1) / _WHITE
    if is_light:
        levels = np.where(levels > 0.0031308, 1.055 * levels ** (1 / 2.4) - 0.055, 12.92 * levels)
    return np.rint(255 * levels).astype(np.uint8)[values]


def _mixed(pixels: NDArray, matrix: NDArray) -> NDArray:
    result = np.empty(pixels.shape, pixels.dtype)
    for start in range(0, len(pixels), _ROWS):
        rows = pixels[start : start + _ROWS] @ matrix.T
        is_float = pixels.dtype.kind == "f"
        result[start : start + _ROWS] = rows if is_float else rows.round().clip(0, _WHITE)
    return result


def developed(picture: Picture, *, eight_bits: bool) -> Picture:
    """Raw light stays linear in 16 bits, and gets sRGB's curve in 8. Other pictures pass."""
    if picture.photo_bits is None:
        return picture
    pixels, alpha, sensor = np.asarray(picture.pixels), picture.alpha, picture.sensor
    if sensor is not None and sensor.to_rgb is not None:
        pixels = _mixed(pixels, sensor.to_rgb)
    picture = replace(picture, pixels=pixels, sensor=sensor and replace(sensor, to_rgb=None))
    if not eight_bits:
        return picture
    if pixels.dtype.kind == "f":
        pixels = pixels.round().clip(0, _WHITE).astype(np.uint16)
    return replace(
        picture,
        pixels=_in_eight_bits(pixels, sensor is not None),
        alpha=None if alpha is None else _in_eight_bits(alpha, False),
        icc=None if sensor else picture.icc,  # which said that it was linear
        sensor=None,
        photo_bits=None,
    )
