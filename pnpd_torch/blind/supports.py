"""Moving a square PSF between scales, on a support that follows its light."""

import math

import numpy as np
import scipy  # loads a submodule at first use, which keeps the command's start short
import torch
from torch import Tensor
from torch.nn import functional

from pnpd_torch.blind import maps

LEAST_SIZE = 11
_FAINT = 0.004
_WINGS = 0.02  # of the peak
_SPECK = 0.04  # of the largest connected part's light


def _connected(psf: Tensor, lit: Tensor, soft: Tensor) -> Tensor:
    """The light in the larger connected parts of what is `lit`, weighed by a `soft` copy."""
    masks = []
    for where, plane in zip(lit[:, 0].cpu().numpy(), soft[:, 0].cpu().numpy(), strict=True):
        labels = scipy.ndimage.label(where, np.ones((3, 3)))[0]
        light = np.bincount(labels.ravel(), plane.ravel())
        light[0] = 0
        masks.append((light > _SPECK * light.max())[labels])
    kept = psf * torch.from_numpy(np.stack(masks)[:, None]).to(psf)
    return kept / kept.sum(dim=(2, 3), keepdim=True)


def _usual_level(psf: Tensor) -> Tensor:
    """Half of the light is in brighter pixels."""
    levels = psf.flatten(1).sort().values
    light = levels.cumsum(dim=1)
    return levels.gather(1, (light < light[:, -1:] / 2).sum(dim=1, keepdim=True))[..., None, None]


def without_specks(psf: Tensor, haze: float = 0.05) -> Tensor:
    """A hand's path is connected, and noise in its estimate is not.

    Light below the `haze`, a share of its usual level, connects nothing and goes.
    """
    soft = maps.smoothed(psf, 1)
    return _connected(psf, soft > haze * _usual_level(soft), soft)


def path_level(psf: Tensor, widths: int = 1) -> Tensor:
    """The brightness along a single PSF's path. Where the hand rested, it is many times that.

    The path is taken to cover at least as many pixels as this many `widths` of the support.
    """
    return psf.flatten().topk(widths * psf.shape[-1]).values[-1]


def only_path(psf: Tensor, haze: float) -> Tensor:
    """As `without_specks`, but a faint path stays beside a bright spot."""
    soft = maps.smoothed(psf, 1)
    return _connected(psf, soft > haze * path_level(soft, 2).minimum(_usual_level(soft)), soft)


def _bounds(psf: Tensor) -> tuple[Tensor, Tensor]:
    """The first and the last row and column that hold more than stray light, each as (B, 2)."""
    sums = torch.cat([psf.sum(dim=3), psf.sum(dim=2)], dim=1).cumsum(dim=2)
    return (sums < _FAINT).sum(dim=2), (sums < 1 - _FAINT).sum(dim=2)


def extent(psf: Tensor) -> int:
    """The longest side of the box around the light of any PSF of the batch."""
    first, last = _bounds(psf)
    return int((last - first).max()) + 1


def spread(psf: Tensor) -> float:
    """The standard deviation of an (h, w) PSF along its length, without its wings."""
    light = (psf * (psf > _WINGS * psf.max())).flatten()
    places = torch.cartesian_prod(*(torch.arange(size).to(psf) for size in psf.shape))
    light = light / light.sum()
    places = places - light @ places
    (down, mixed), (_, across) = (places.T * light @ places).tolist()
    return math.sqrt((down + across) / 2 + math.hypot((down - across) / 2, mixed))


def roomy_size(psf: Tensor, zoom: float) -> int:
    """A size that leaves the zoomed PSF room to grow."""
    return max(2 * math.ceil(0.58 * zoom * extent(psf)) + 5, LEAST_SIZE)


def zoomed(psf: Tensor, zoom: float, size: int, middle: Tensor | None = None) -> Tensor:
    """By cubic interpolation, about the pixel nearest to the middle of its box or a given one."""
    if middle is None:
        middle = torch.stack(_bounds(psf)).sum(dim=0) // 2
    places = middle[..., None] + (torch.arange(size).to(psf) - size // 2) / zoom
    far = (places[..., None] - torch.arange(psf.shape[-1]).to(psf)).abs() * min(zoom, 1)
    inner, outer = (1.5 * far - 2.5) * far**2 + 1, -0.5 * (far - 1) * (far - 2) ** 2
    rows, columns = inner.where(far < 1, outer * (far < 2)).split(1, dim=1)
    result = (rows @ psf @ columns.mT).relu() + 1e-12
    return result / result.sum(dim=(2, 3), keepdim=True)


def point(size: int, like: Tensor) -> Tensor:
    """No blur, for each picture of a batch."""
    psf = like.new_zeros(len(like), 1, size, size)
    psf[..., size // 2, size // 2] = 1
    return psf


def cropped(psf: Tensor, size: int) -> Tensor:
    """The middle of a PSF that is wider than this odd size."""
    rim = max(psf.shape[-1] - size, 0) // 2
    kept = psf[..., rim : rim + size, rim : rim + size]
    return kept / kept.sum(dim=(2, 3), keepdim=True)


def centred(psf: Tensor, largest: int) -> Tensor:
    """On the smallest square about its centroid, so that the picture does not move.

    The centre gives way if that square would be more than `largest` wide.
    """
    plane, spans, middles = psf[0, 0], [], []
    for profile in (plane.sum(dim=1), plane.sum(dim=0)):
        first, last = (int(end) for end in profile.nonzero().aminmax())
        centroid = round(float(profile @ torch.arange(len(profile)).to(psf)))
        middles.append(min(max(centroid, last - largest // 2), first + largest // 2))
        spans += [middles[-1] - first, last - middles[-1]]
    reach, size = max(spans), len(plane)
    down, across = ([reach - middle, reach + middle + 1 - size] for middle in middles)
    return functional.pad(psf, across + down)
