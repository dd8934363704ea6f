"""Pixels that hold no observation: blank ones, and those that are fully transparent."""

from typing import Any

import numpy as np

from pnpd_torch.files.picture import Picture


def blanks(picture: Picture) -> Any:
    """True where a pixel is NaN or has the file's no-data value."""
    blank = np.isnan(picture.pixels)
    if picture.no_data is None:
        return blank
    with np.errstate(over="ignore"):  # the value may lie outside the pixels' type
        return blank | (picture.pixels == picture.no_data)


def check_blanks(picture: Picture) -> None:
    """Name the blank pixels of a picture in memory. Those of a lazy one show as it is computed."""
    pixels, no_data = picture.pixels, picture.no_data
    if not isinstance(pixels, np.ndarray) or (no_data is None and not np.isnan(pixels.min())):
        return
    if total := np.count_nonzero(blank := blanks(picture)):
        first = zip(picture.axes, np.unravel_index(blank.argmax(), blank.shape), strict=True)
        place = ", ".join(f"{name}={index}" for name, index in first)
        mark = "NaN" if np.isnan(pixels.min()) else "no-data"
        raise ValueError(
            f"it has {total} blank ({mark}) pixel{'s' * int(total > 1)}, the first at {place}; "
            "--missing nan fills them in"
        )


def transparent(picture: Picture) -> Any:
    """True where alpha is 0, in the planes that show anything; None if that is nowhere."""
    if picture.alpha is None or picture.alpha_in_doubt:
        return None
    hidden = picture.alpha[..., 0] == 0
    if hidden.ndim < picture.pixels.ndim:
        hidden = np.expand_dims(hidden, picture.channel_axis or 0)
    hidden &= ~hidden.all((picture.axes.index("Y"), picture.axes.index("X")), keepdims=True)
    return np.broadcast_to(hidden, picture.pixels.shape) if hidden.any() else None


def avoid_no_data(pixels: Any, no_data: float | None) -> Any:
    """A restored integer that lands on the no-data value must not come to mean a blank."""
    if no_data is None or pixels.dtype.kind == "f":
        return pixels
    lands = (pixels == no_data).astype(pixels.dtype)
    return pixels - lands if no_data > 0 else pixels + lands
