"""What can be read off a blurred picture and its PSF, whatever the picture's size and scale.

With `each`, or with one more axis in front, the figures are those of each picture of a batch.
"""

import math
from functools import cache, reduce

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from pnpd_torch.operators.convolution import transfer_function
from pnpd_torch.tracking import is_exporting, is_readable

PICTURE_FEATURES = 35
PSF_FEATURES = 6

_SEGMENT = 128
_MOST_SEGMENTS = 24
_BAND_EDGES = (0.015, 0.04, 0.09, 0.17, 0.3, 0.46, 1.0)  # cycles a pixel
_PIECES = (-3, -2, -1)
_FLOOR = 1e-9  # of the picture's variance; below it lies only rounding


def segments(planes: Tensor) -> Tensor:
    """Pieces spread evenly over (N, H, W) planes, overlapping where there would be few."""
    sides = [min(size, _SEGMENT) for size in planes.shape[-2:]]
    starts = []
    for size, side in zip(planes.shape[-2:], sides, strict=True):
        count = math.ceil((size - side) / (side if size > 3 * side else side / 2)) + 1
        starts.append([(size - side) * index // max(count - 1, 1) for index in range(count)])
    total = int(planes.shape[-3]) * len(starts[0]) * len(starts[1])
    # A stride that shares no factor with the total meets every row, column and channel alike.
    stride = next(
        s for s in range(int(0.618 * total) + 1, 2 * total + 2) if math.gcd(s, total) == 1
    )
    pieces = []
    for index in range(min(total, _MOST_SEGMENTS)):
        rest, column = divmod(index * stride % total, len(starts[1]))
        plane, row = divmod(rest, len(starts[0]))
        top, left = starts[0][row], starts[1][column]
        pieces.append(planes[..., plane, top : top + sides[0], left : left + sides[1]])
    return torch.stack(pieces, dim=-3)


def without_hot_pixels(pieces: Tensor) -> Tensor:
    """Level the rare pixels that stand far outside the range of their eight neighbours.

    A blur leaves no such pixels, and a single one can outweigh all of the noise.
    """
    if min(pieces.shape[-2:]) < 3:
        return pieces
    near = (slice(None, -2), slice(1, -1), slice(2, None))
    padded = functional.pad(pieces, [1] * 4, mode="reflect")
    ring = [padded[..., rows, columns] for rows in near for columns in near]
    centre = ring.pop(4)
    low, high = reduce(torch.minimum, ring), reduce(torch.maximum, ring)
    levelled = centre.clamp(low, high)
    hot = (centre - levelled).abs_() > (high - low).mul_(4)
    if is_readable(hot) and not hot.any():
        return pieces
    hot = hot & (hot.sum(_PIECES, keepdim=True) < 0.002 * math.prod(hot.shape[-3:]))
    return pieces - (centre - levelled) * hot


def psf_power(psf: Tensor, side: int, each: bool = False) -> Tensor:
    """|Ĥ|² at `side` frequencies along each axis, averaged over the channels."""
    strides = [-(-extent // side) for extent in psf.shape[2:]]
    transfer = transfer_function(psf, [side * stride for stride in strides])
    coarse = transfer[tuple(slice(None, None, stride) for stride in (1, 1, *strides))]
    return (coarse.real.square() + coarse.imag.square()).mean(dim=1 if each else (0, 1))


def psf_features(psf: Tensor, each: bool = False) -> Tensor:
    """The logarithms of the mean of |Ĥ|², the share of frequencies that pass, and the width."""
    power = psf_power(psf, _SEGMENT if psf.ndim == 4 else _SEGMENT // 4, each).flatten(int(each))
    passed = [(power / (power + threshold)).mean(-1) for threshold in (1e-1, 1e-2, 1e-3, 1e-4)]
    light, axes = psf.abs().sum(dim=1 if each else (0, 1)), range(2 - psf.ndim, 0)
    variance = psf.new_ones(())
    for axis in axes:
        profile = light.sum([other for other in axes if other != axis])
        profile = profile / profile.sum(-1, keepdim=True)
        places = torch.arange(light.shape[axis], device=psf.device)
        centre = (profile * places).sum(-1, keepdim=True)
        variance = variance + (profile * (places - centre) ** 2).sum(-1)
    return torch.stack([power.mean(-1), *passed, variance.sqrt()], dim=-1).log()


@cache
def _frequencies() -> tuple[NDArray, NDArray]:
    """The radius of each frequency of a segment, and a row for each band that marks its own."""
    down = np.fft.fftfreq(_SEGMENT).astype(np.float32)
    radius = np.hypot(down[:, None], down[: _SEGMENT // 2 + 1]).ravel()
    edges = np.array(_BAND_EDGES, np.float32)[:, None]
    return radius, ((radius >= edges[:-1]) & (radius < edges[1:])).astype(np.float32)


def _kth_smallest(values: Tensor, k: int) -> Tensor:
    """Along the last axis. ONNX has only the slower way."""
    return values.sort().values[..., k - 1] if is_exporting() else values.kthvalue(k).values


def _spectral(pieces: Tensor, psf: Tensor) -> Tensor:
    """The picture's power where the PSF leaves least; then the picture's and the PSF's in bands.

    Each band is averaged twice, evenly and with weight on the dips of |Ĥ|. What fills the dips is
    noise, or shows that the PSF is wrong.
    """
    down, across = (
        torch.hann_window(side + 2, periodic=False, dtype=pieces.dtype, device=pieces.device)[1:-1]
        for side in pieces.shape[-2:]
    )
    window = torch.outer(down / down.norm(), across / across.norm())
    centred = pieces - pieces.mean(dim=(-2, -1), keepdim=True)
    spectra = torch.view_as_real(torch.fft.rfft2(centred * window, s=(_SEGMENT, _SEGMENT)))
    picture = spectra.square().mean(dim=-4).sum(dim=-1).flatten(-2)

    # The window spreads each frequency's power over its neighbours; the PSF's must match.
    blur = psf_power(psf, _SEGMENT, each=pieces.ndim == 4)
    blur = (4 * blur + blur.roll(1, -2) + blur.roll(-1, -2)) / 6
    padded = functional.pad(blur, [1, 1], mode="reflect")
    blur = ((4 * blur + padded[..., 2:] + padded[..., :-2]) / 6).flatten(-2) + _FLOOR

    radius, bands = (torch.from_numpy(table).to(pieces) for table in _frequencies())
    expected = (blur + 1e-6) / (radius**3 + _FLOOR)
    limit = _kth_smallest(expected, len(radius) // 5)
    quiet = torch.sigmoid(4 * (limit[..., None] / expected).log())
    dips = bands / (blur[..., None, :] + 0.02 * (blur @ bands.T / bands.sum(dim=1))[..., None]) ** 2
    weights = torch.cat([quiet[..., None, :], bands.expand_as(dips), dips], dim=-2)
    weights = weights / weights.sum(dim=-1, keepdim=True)
    return torch.cat([(weights @ each[..., None])[..., 0] for each in (picture, blur)], dim=-1)


def _spatial(pieces: Tensor) -> Tensor:
    """How evenly the finest detail is spread, and the size of the differences at two scales."""
    padding = [width for side in pieces.shape[:-3:-1] for width in (0, max(16 - side, 0))]
    pieces = functional.pad(pieces, padding, mode="replicate")
    finest = pieces.diff(2, dim=-2).diff(2, dim=-1).square()
    blocks = (functional.avg_pool2d(finest, 7).flatten(-3) / 36).sort().values
    features = [blocks[..., int(share * blocks.shape[-1])] for share in (0.1, 0.5, 0.9)]
    features.append(blocks.mean(-1))
    for factor in (2, 3):
        pieces = functional.avg_pool2d(pieces, factor)
        squared = pieces.diff(dim=-2)[..., 1:].square() + pieces.diff(dim=-1)[..., 1:, :].square()
        squared = squared.flatten(-3)
        features += [squared.mean(-1), (squared + _FLOOR**2).sqrt().mean(-1).square()]
    return torch.stack([*features, _kth_smallest(squared, (squared.shape[-1] + 1) // 2)], dim=-1)


def picture_features(pieces: Tensor, psf: Tensor) -> Tensor:
    """The logarithms of amplitudes in `segments` of a picture of variance 1, with a 2D PSF.

    The first is the plain estimate of the noise.
    """
    return (torch.cat([_spectral(pieces, psf), _spatial(pieces)], dim=-1) + _FLOOR).log() / 2
