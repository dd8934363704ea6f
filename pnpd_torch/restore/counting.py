"""Whether a picture is made of counted photons."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pnpd_torch.priors.photons.noise_law import NoiseLaw

# A colour or 8-bit picture with more photons than this, or with noise that is correlated over
# more pixels than that, has been through a camera's processing.
_WELL_LIT, _PROCESSED = 2000, 1.5
# Where the median lies in a picture's range. The prior for counts gains 1 to 8 dB on a dark ground,
# is level with "deep" in between, and loses 1 to 3 dB on a bright one, such as a page's.
_DARK_GROUND, _BRIGHT_GROUND = 0.05, 0.45
# By how many times the ground's own spread a light stands out: in any picture, and in one that
# is no photograph.
_BRIGHT_LIGHT, _FAINT_LIGHT = 50, 8
# Haze lifts the dark ground of a volume above that of a picture.
_DARK_VOLUME = 0.1


def _may_follow_light(planes: Tensor) -> bool:
    """A glance that spares most photographs the estimate: is any bright part the noisier?"""
    if min(planes.shape[-2:]) < 10:
        return False
    planes = planes.reshape(-1, 1, *planes.shape[-2:])
    planes = planes / planes.abs().amax().clamp(min=torch.finfo(planes.dtype).tiny)
    levels = functional.avg_pool2d(planes[..., 1:-1, 1:-1], 8).flatten()
    energies = functional.avg_pool2d(planes.diff(2, dim=2).diff(2, dim=3).square(), 8).flatten()
    ranked, count = energies[levels.argsort()], len(levels)
    dark, *bright = (
        ranked[int(low * count) : int(high * count) + 1].median()
        for low, high in ((0, 0.2), (0.5, 0.9), (0.9, 0.98), (0.98, 1), (0.997, 1))
    )
    return bool(max(bright) > 1.3 * dark)


class _Histogram(NamedTuple):
    ground: float
    """Where the median lies between the darkest and the brightest values, from 0 to 1."""
    lights: float
    """How far a few lights stand above the ground, over its own spread; 0 if they are many."""

    @classmethod
    def of(cls, values: Tensor) -> "_Histogram":
        some = values[:: len(values) // 2**16 | 1].float()
        least, low, median, most = some.quantile(some.new_tensor([1e-3, 0.05, 0.5, 0.999])).tolist()
        height = float(values.max()) - median
        are_few = height > max(25 * (float(some.mean()) - median), 0)
        lights = (height / (median - low) if median > low else math.inf) if are_few else 0.0
        return cls((median - least) / (most - least) if most > least else 0.5, lights)


def _is_photograph(patches: Tensor, law: NoiseLaw) -> bool:
    """A camera's noise follows the light too, but its pictures are better off with "deep"."""
    if law.correlation < _PROCESSED and law.highest - law.lowest < _WELL_LIT * law.gain:
        return False
    return patches.shape[1] == 3 or law.distinct <= 256


def sign_of_photons(patches: Tensor, missing: Tensor | None, law: Callable[[int], NoiseLaw]) -> str:
    """What shows it in samples of (N, C, *spatial); empty if nothing does.

    `law` measures that of a channel, which takes some time.
    """
    busiest = int(patches.transpose(0, 1).flatten(1).std(dim=1, correction=0).argmax())
    values = patches[:, busiest]
    known = values.flatten() if missing is None else values[~missing[:, busiest]]
    if known.numel() == 0:
        return ""
    ground, lights = _Histogram.of(known)
    if patches.ndim == 5:
        if ground < _DARK_VOLUME or lights > _FAINT_LIGHT:
            return "it is a volume with a dark background"
        return "the noise grows with the light" * law(busiest).follows_light
    may_be_photograph = (
        patches.shape[1] == 3 or len(known[:: len(known) // 2**14 | 1].unique()) <= 256
    )
    if lights > (_BRIGHT_LIGHT if may_be_photograph else _FAINT_LIGHT):
        # Their noise may be all the sky's.
        sign = "a few bright sources stand far above a dark background"
    elif ground > _BRIGHT_GROUND or not _may_follow_light(values):
        return ""
    elif law(busiest).follows_light:
        sign = "the noise grows with the light"
    elif ground < _DARK_GROUND and not may_be_photograph:
        sign = "it has a dark background, and its bright parts are the noisier"
    else:
        return ""
    return "" if _is_photograph(patches, law(busiest)) else sign
