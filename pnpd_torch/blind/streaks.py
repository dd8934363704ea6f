"""The streaks that small lights leave: each is a picture of the PSF (Hu and others, CVPR 2014).

A streak is a thin bright shape that stands alone, and that is seen again elsewhere.
"""

from itertools import islice
from typing import NamedTuple

import numpy as np
import scipy  # loads a submodule at first use, which keeps the command's start short
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from pnpd_torch.blind import maps, supports
from pnpd_torch.operators.frame import fast_size

# What is wider than this many pixels is background.
_WIDEST = 13
# The searches find a shorter blur, and a light of its own size would pass for one.
_SHORTEST = 12
# Shapes are outlined at each of these heights above the background, as shares of white.
_LEVELS = (0.02, 0.04, 0.08, 0.16, 0.32)
# A shape must rise this many times as high as its outline, or the outline may cut it short.
_LEAST_RISE = 2.2
_MOST_SHAPES, _COMPARED_SIZE = 40, 32
# The correlation from which two shapes are taken for the same.
_ALIKE = 0.7
_MARGIN = 6
# Clipping, the tone curve and the light's own size all widen a streak. It is thinned by this power,
# and by some steps of Richardson and Lucy's method.
_POWER, _STEPS = 2.2, 5


class Shape(NamedTuple):
    box: tuple[slice, slice]
    light: NDArray
    """Above the background, in that box."""
    purity: float
    """Its share of the light of all thin bright things around it."""


def _shapes(ridges: NDArray, largest: int) -> list[Shape]:
    """The ones that stand most alone. One streak may be among them with several outlines."""
    found = []
    for level in _LEVELS:
        labels = scipy.ndimage.label(ridges > level, np.ones((3, 3)))[0]
        for label, (rows, columns) in enumerate(scipy.ndimage.find_objects(labels), 1):
            extent = max(rows.stop - rows.start, columns.stop - columns.start)
            if not _SHORTEST <= extent <= largest - 2 * _MARGIN:
                continue
            box = tuple(slice(s.start - _MARGIN, s.stop + _MARGIN) for s in (rows, columns))
            if any(s.start < 0 or s.stop > n for s, n in zip(box, ridges.shape, strict=True)):
                continue
            around, inside = ridges[box], labels[box] == label
            own = around[inside]
            if own.max() > _LEAST_RISE * level:
                purity = float(np.square(own).sum() / np.square(around).sum())
                found.append(Shape((box[0], box[1]), around * inside, purity))
    return sorted(found, key=lambda each: -each.purity)[:_MOST_SHAPES]


def _overlap(one: Shape, other: Shape) -> bool:
    pairs = zip(one.box, other.box, strict=True)
    return all(min(a.stop, b.stop) - max(a.start, b.start) > 2 * _MARGIN for a, b in pairs)


def _correlations(shapes: list[Shape]) -> Tensor:
    """Of each pair, at its best shift."""
    sides = sorted(max(each.light.shape) for each in shapes)
    cell = max(sides[len(sides) // 2] // _COMPARED_SIZE, 1)
    grid = (fast_size(min(sides[-1] // cell + 1, 3 * _COMPARED_SIZE)),) * 2
    lights = (torch.from_numpy(each.light)[None] for each in shapes)
    small = (functional.avg_pool2d(each, cell, ceil_mode=True) for each in lights)
    spectra = torch.cat([torch.fft.rfft2(each / each.norm(), grid) for each in small])
    return torch.stack([torch.fft.irfft2(s * spectra.conj(), grid).amax((1, 2)) for s in spectra])


def _repeated(shapes: list[Shape]) -> list[Shape]:
    """Those that are seen again at other places, the most often seen first."""
    counts = []
    for shape, row in zip(shapes, _correlations(shapes).tolist(), strict=True):
        places, count = [shape], 0.0
        for correlation, other in sorted(zip(row, shapes, strict=True), key=lambda p: -p[0]):
            if correlation > _ALIKE and not any(_overlap(other, place) for place in places):
                places.append(other)
                count += correlation - _ALIKE
        counts.append(count)
    order = sorted(range(len(shapes)), key=lambda n: -counts[n])
    return [shapes[n] for n in order if counts[n] > counts[order[0]] / 2]


def _as_psf(shape: Shape, like: Tensor) -> Tensor:
    light = torch.from_numpy(shape.light).to(like)[None, None]
    size = max(light.shape) | 1
    light = functional.pad(light, [0, size - light.shape[3], 0, size - light.shape[2]])
    psf = light = maps.softened(light / light.max(), 0.25) ** _POWER
    for _ in range(_STEPS):
        psf = psf * maps.smoothed(light / (maps.smoothed(psf, 2) + 1e-9), 2)
    return supports.without_specks(psf / psf.sum())


def streaks(picture: Tensor, largest: int, count: int) -> list[Tensor]:
    """Up to `count` PSFs, each (1, 1, size, size), from the streaks in a (1, 1, H, W) picture."""
    soft = maps.softened(picture, 0.2)[0, 0].cpu().numpy()
    shapes = _shapes(soft - scipy.ndimage.grey_opening(soft, _WIDEST), largest)
    psfs = (_as_psf(each, picture) for each in (_repeated(shapes) if shapes else ()))
    return list(islice((psf for psf in psfs if supports.extent(psf) >= _SHORTEST), count))
