"""From the user's pixels to the grey scene in which their blur is sought."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from pnpd_torch.blind.alternation import CLIPPED
from pnpd_torch.blind.regions import promise
from pnpd_torch.blind.search import Scene
from pnpd_torch.operators.frame import fill
from pnpd_torch.priors.clipping import piles
from pnpd_torch.restore.errors import NothingObservedError
from pnpd_torch.restore.source import Source, observed_part

# A field holds a dozen lengths of the longest shake. More than 3 × 3 are never looked at.
_SIDE, _MOST_FIELDS = 1280, 3
_GLANCE = 4
# Where nothing is clipped, the brightest pixel must not pass for white.
_BRIGHTEST = 0.9
# A channel's weight falls by e with each such share of its pixels that is clipped.
_CLIPPED_SHARE = 0.015


def field_windows(shape: Sequence[int]) -> list[list[slice]]:
    """For each axis, the windows of the fields to choose from. They depend on the shape alone."""
    windows = []
    for size in shape:
        side = min(size, _SIDE)
        count = 1 if size < 1.3 * side else _MOST_FIELDS
        stride = min((size - side) // 2, size // _MOST_FIELDS)
        starts = [(size - side) // 2 + (n - count // 2) * stride for n in range(count)]
        windows.append([slice(start, start + side) for start in starts])
    return windows


def _values(field: Source) -> Tensor:
    """(C, H, W) on the CPU, with NaN where nothing was observed."""
    values, missing = field.read()
    return (values if missing is None else values.masked_fill_(missing, math.nan)).cpu()


def best_field(fields: Sequence[Source]) -> int:
    """Which of the (C, H, W) fields has the most telling edges, at a glance."""
    if len(fields) == 1 or min(fields[0].pixels.shape[1:]) < 8 * _GLANCE:
        return len(fields) // 2
    few = ..., slice(None, None, _GLANCE), slice(None, None, _GLANCE)
    glances = torch.stack([_values(field[few]).mean(dim=0) for field in fields])[:, None]
    gaps = glances.isnan()
    if gaps.all():
        return len(fields) // 2
    low, high = glances[~gaps].aminmax()
    scaled = ((glances - low) / (high - low)).nan_to_num_(0).float()
    scores = promise(fill(scaled, gaps) if gaps.any() else scaled).mean(dim=(2, 3)).amin(dim=1)
    scores = (scores + 1e-9) * (~gaps).flatten(1).float().mean(dim=1)
    scores[len(fields) // 2] *= 1.3  # the subject is mostly in the middle
    return int(scores.argmax())


def _channel_weights(light: Tensor) -> Tensor:
    """Clipping makes the streaks of highlights look sharp, and often spares one colour."""
    few = light[:, ::3, ::3].flatten(1)
    clipped = (few >= CLIPPED).to(few).mean(dim=1)
    spread = (few - few.nanmean(dim=1, keepdim=True)).abs().nanmean(dim=1).nan_to_num()
    # An empty channel is not clipped either.
    least = clipped[spread >= 0.2 * spread.max()].min()
    return ((least - clipped).clamp(max=0) / _CLIPPED_SHARE).exp()[:, None, None]


def scene_of(field: Source) -> Scene:
    """A mean of a (C, H, W) field's channels, from its darkest value to its white."""
    values = _values(field)
    if not (gaps := values.isnan()).all():
        values = observed_part(values[None], gaps[None])[0][0]
    gaps = values.isnan()
    known = values[~gaps] if gaps.any() else values.flatten()
    if not len(known):
        raise NothingObservedError(
            "missing covers all of a picture, or all the parts that its blur is estimated from; "
            "leave out empty planes, and crop the picture to its data"
        )
    low, high = known.aminmax()
    half = high / 2 - low / 2  # the whole range may overflow
    half = half.where(half > 0, 1)
    is_clipped = math.isfinite(piles((known[::5] / 2 - low / 2) / half)[1])
    light = ((values / 2 - low / 2) / half).float()
    weights = (_channel_weights(light) if is_clipped else 1.0) * ~gaps
    grey = ((light * weights).nansum(dim=0) / weights.sum(dim=0))[None, None].float()
    grey, missing = grey * (1 if is_clipped else _BRIGHTEST), grey.isnan()
    return Scene(fill(grey, missing), missing) if missing.any() else Scene(grey, None)
