"""Pictures side by side, each under a title, drawn pixel for pixel where they fit."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from pnpd_torch.files import formats
from pnpd_torch.files.images import check_output, write_image
from pnpd_torch.files.picture import Picture
from pnpd_torch.pictures.estimating import middle_plane

_NARROWEST, _LONGEST = 256, 1600  # sides of a panel
_FULL_MISFIT = 3  # in units of the noise, at which its colour is full
_COLUMNS, _TEXT, _INSET = 3, 16, 56  # of a sheet; the last two are in pixels


def check_figure(path: Path, *, force: bool) -> None:
    if formats.by_name(path) not in (formats.PNG, formats.JPEG, formats.TIFF):
        raise ValueError(f"{path} does not name a format for a figure; end it in .png or .jpg")
    check_output(path, force=force)


def _middle_plane(picture: Picture) -> NDArray:
    """(rows, columns), and the colours if it has any."""
    colours = picture.channel_axis if picture.colour else None
    shown = [picture.axes.index("Y"), picture.axes.index("X")] + [colours] * (colours is not None)
    middle = middle_plane(picture)
    plane = picture.pixels.transpose([*middle, *shown])[tuple(middle.values())]
    step = max(max(plane.shape) // (4 * _LONGEST), 1)  # a huge one must not fill the memory
    return np.asarray(plane[::step, ::step])


def _display_range(plane: NDArray) -> tuple[float, float]:
    """8 bits are shown as they are. Measurements seldom fill their type, so they are stretched."""
    if plane.dtype == np.uint8:
        return 0, 255
    low, high = np.nanpercentile(plane.astype(np.float64), [0.1, 99.9])
    return low, high if high > low else low + 1


def _panel(plane: NDArray, low: float, high: float) -> Image.Image:
    levels = np.nan_to_num((plane.astype(np.float64) - low) * (255 / (high - low)))
    mode = {(): "L", (3,): "RGB", (4,): "CMYK"}[plane.shape[2:]]
    data = levels.clip(0, 255).round().astype(np.uint8).tobytes()
    panel = Image.frombytes(mode, (plane.shape[1], plane.shape[0]), data).convert("RGB")
    zoom = math.ceil(_NARROWEST / max(panel.size))
    panel = panel.resize((panel.width * zoom, panel.height * zoom), Image.Resampling.NEAREST)
    panel.thumbnail((_LONGEST, _LONGEST), Image.Resampling.LANCZOS)
    return panel


def _psf_panel(psf: NDArray, side: int) -> Image.Image:
    """The square root shows its faint parts."""
    levels = np.pad(255 * np.sqrt(psf / psf.max()), 2).round().astype(np.uint8)
    return Image.fromarray(levels).resize((side, side), Image.Resampling.NEAREST)


def _misfit_panel(misfit: NDArray) -> Image.Image:
    """White where the result fits, red where the data is brighter, and blue where it is darker.

    Noise cancels in the mean over a few pixels, and a fault does not.
    """
    plane = np.nan_to_num(misfit if misfit.ndim == 2 else misfit.mean(axis=2))
    plane = ndimage.uniform_filter(plane, max(max(plane.shape) // _LONGEST, 3))
    red, blue = (np.clip(sign * plane / _FULL_MISFIT, 0, 1) for sign in (1, -1))
    return _panel(np.dstack([1 - blue, 1 - 0.8 * (red + blue), 1 - red]), 0, 1)


def _write(sheet: Image.Image, text: str, middle: tuple[int, int], size: int, width: int) -> None:
    """In letters of this size, or as much smaller as the width demands."""
    length = ImageFont.load_default(size).getlength(text)
    font = ImageFont.load_default(max(min(size, size * width / length), 1))
    ImageDraw.Draw(sheet).text(middle, text, "#222", font, anchor="mm")


def write_figure(
    pictures: Mapping[str, Picture],
    path: Path,
    *,
    force: bool,
    misfit: Picture | None = None,
    psf: tuple[str, NDArray] | None = None,
) -> None:
    """Draw pictures of one shape under their titles, all on the intensity scale of the last.

    The map of the `misfit` comes after them, and then a `psf` under its own title.
    """
    planes = [_middle_plane(picture) for picture in pictures.values()]
    scale = _display_range(planes[-1])
    titles, panels = list(pictures), [_panel(plane, *scale) for plane in planes]
    width, height = max(panels[0].width, _NARROWEST), panels[0].height
    if misfit is not None:
        plane = _middle_plane(misfit)
        seen = plane[np.isfinite(plane)].astype(np.float64)
        titles.append(f"Misfit: {math.sqrt(seen @ seen / max(seen.size, 1)):.2f} times the noise")
        panels.append(_misfit_panel(plane))
    if psf is not None:
        titles.append(f"PSF: {psf[0]}")
        panels.append(_psf_panel(psf[1], min(width, height)))
    text = max(width // 24, 15)
    gap, band = text // 2, 2 * text
    sheet = Image.new("RGB", (len(panels) * (width + gap) + gap, band + height + gap), "white")
    for index, (title, panel) in enumerate(zip(titles, panels, strict=True)):
        middle = gap + index * (width + gap) + width // 2
        sheet.paste(panel, (middle - panel.width // 2, band))
        _write(sheet, title, (middle, band // 2), text, width)
    record = list(pictures.values())[-1].record
    write_image(Picture(np.asarray(sheet), "YXC", "rgb", record=record), path, force=force)


class Cell(NamedTuple):
    title: str
    caption: str
    picture: Picture
    psf: NDArray


def write_sheet(cells: Sequence[Cell], path: Path, record: str, *, force: bool) -> None:
    """Rows of pictures of one shape, on the scale of the first, each under its PSF and words."""
    planes = [_middle_plane(cell.picture) for cell in cells]
    scale = _display_range(planes[0])
    panels = [_panel(plane, *scale) for plane in planes]
    gap, columns = _TEXT // 2, 2 if len(cells) == 4 else min(len(cells), _COLUMNS)
    width, height = max(panels[0].width, 400) + gap, panels[0].height + _INSET + 3 * gap
    size = columns * width + gap, math.ceil(len(cells) / columns) * height
    sheet, room = Image.new("RGB", size, "white"), width - _INSET - 2 * gap
    for index, (cell, panel) in enumerate(zip(cells, panels, strict=True)):
        left, top = gap + index % columns * width, gap + index // columns * height
        sheet.paste(_psf_panel(cell.psf, _INSET), (left, top))
        sheet.paste(panel, (left, top + _INSET + gap // 2))
        for text, down in ((cell.title, _INSET // 4), (cell.caption, 3 * _INSET // 4)):
            _write(sheet, text, (left + _INSET + gap + room // 2, top + down), _TEXT, room)
    write_image(Picture(np.asarray(sheet), "YXC", "rgb", record=record), path, force=force)
