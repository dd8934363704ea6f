"""Pixels that hold no observation: blank ones, and those that are masked or transparent."""

from dataclasses import replace
from typing import Any

import numpy as np

from pnpd_torch.files.picture import Picture
from pnpd_torch.masks import either


def blanks(picture: Picture) -> Any:
    """True where a pixel is NaN or has the file's no-data value."""
    blank = np.isnan(picture.pixels)
    if picture.no_data is None:
        return blank
    with np.errstate(over="ignore"):  # the value may lie outside the pixels' type
        return blank | (picture.pixels == picture.no_data)


def marked(picture: Picture, marks: float | Picture) -> Any:
    """True at the blank pixels, and at those with a value or where a mask's picture is not zero."""
    shape = picture.pixels.shape
    if not isinstance(marks, Picture):
        return blanks(picture) | blanks(replace(picture, no_data=marks))
    mask, names = np.asarray(marks.pixels) != 0, marks.axes
    if marks.colour is not None and (axis := marks.channel_axis) is not None:  # as it was painted
        mask, names = mask.any(axis), names[:axis] + names[axis + 1 :]
    if mask.shape != shape:
        names = names.replace("Q", next((each for each in "QZT" if each in picture.axes), "Q"))
        if [(n, size) for n, size in zip(picture.axes, shape, strict=True) if n in names] != list(
            zip(names, mask.shape, strict=True)
        ):
            raise ValueError(
                f"the mask of --missing has shape {marks.pixels.shape}; give it the picture's, "
                f"{shape}, or that of one plane"
            )
        mask = mask[tuple(slice(None) if name in names else None for name in picture.axes)]
    return blanks(picture) | mask


def check_blanks(picture: Picture) -> None:
    """Name the blank pixels that no mask hides. A lazy picture's NaN show as it is computed."""
    pixels, is_lazy = picture.pixels, not isinstance(picture.pixels, np.ndarray)
    if picture.no_data is None and (is_lazy or not np.isnan(pixels.min())):
        return
    blank = blanks(picture) if picture.mask is None else blanks(picture) & ~picture.mask
    if picture.passing:
        is_restored = [index not in picture.passing for index in range(picture.length("C"))]
        blank = blank & np.reshape(is_restored, [-1 if name == "C" else 1 for name in picture.axes])
    if total := int(blank.sum()):
        first = zip(picture.axes, np.unravel_index(int(blank.argmax()), blank.shape), strict=True)
        place = ", ".join(f"{name}={index}" for name, index in first)
        mark = "NaN" if np.isnan(float(pixels.min())) else "no-data"
        raise ValueError(
            f"it has {total} blank ({mark}) pixel{'s' * int(total > 1)}, the first at {place}; "
            "--missing nan fills them in"
        )


def _clear(picture: Picture) -> Any:
    if picture.alpha is None or picture.alpha_in_doubt:
        return None
    clear = picture.alpha[..., 0] == 0
    is_short = clear.ndim < picture.pixels.ndim
    return np.expand_dims(clear, picture.channel_axis or 0) if is_short else clear


def transparent(picture: Picture, spatial: str = "YX") -> Any:
    """True under a mask or an alpha of 0, in the planes or volumes that show anything; or None."""
    if (hidden := either(_clear(picture), picture.mask)) is None:
        return None
    hidden = hidden & ~hidden.all(tuple(map(picture.axes.index, spatial)), keepdims=True)
    return np.broadcast_to(hidden, picture.pixels.shape) if hidden.any() else None


def avoid_no_data(pixels: Any, no_data: float | None) -> Any:
    """A restored integer that lands on the no-data value must not come to mean a blank."""
    if no_data is None or pixels.dtype.kind == "f":
        return pixels
    lands = (pixels == no_data).astype(pixels.dtype)
    return pixels - lands if no_data > 0 else pixels + lands
