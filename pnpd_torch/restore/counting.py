"""Whether a picture is made of counted photons."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from pnpd_torch.priors.photons.noise_law import NoiseLaw

# A colour or 8-bit picture with more photons than this, or with noise that is correlated over
# more pixels than that, has been through a camera's processing.
_WELL_LIT, _PROCESSED = 2000, 1.5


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


def _is_a_sky(values: Tensor) -> bool:
    """A few lights far above a dark ground. Their noise may be all the sky's, and not grow."""
    some = values[:: len(values) // 2**16 | 1].float()
    low, ground = some.quantile(some.new_tensor([0.05, 0.5]))
    return bool(values.max() - ground > max(50 * (ground - low), 25 * (some.mean() - ground)))


def _is_photograph(patches: Tensor, law: NoiseLaw) -> bool:
    """A camera's noise follows the light too, but its pictures are better off with "deep"."""
    if law.correlation < _PROCESSED and law.highest - law.lowest < _WELL_LIT * law.gain:
        return False
    return patches.ndim == 4 and (patches.shape[1] == 3 or law.distinct <= 256)


def sign_of_photons(patches: Tensor, missing: Tensor | None, law: Callable[[int], NoiseLaw]) -> str:
    """What shows it in samples of (N, C, *spatial); empty if nothing does.

    `law` measures that of a channel, which takes some time.
    """
    busiest = int(patches.transpose(0, 1).flatten(1).std(dim=1, correction=0).argmax())
    values = patches[:, busiest]
    known = values.flatten() if missing is None else values[~missing[:, busiest]]
    if known.numel() > 0 and _is_a_sky(known):
        sign = "a few lights stand far above a dark ground"
    elif _may_follow_light(values) and law(busiest).follows_light:
        sign = "the noise grows with the light"
    else:
        return ""
    return "" if _is_photograph(patches, law(busiest)) else sign
