"""Finding the levels at which a sensor clipped."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from pnpd_torch.priors.reading import Reading, standardised
from pnpd_torch.priors.saturation import exceeds_white, find_saturation, solid_count
from pnpd_torch.priors.unrolling import Task
from pnpd_torch.priors.warm_start import recover_highlights
from pnpd_torch.solvers.driver import Tick
from pnpd_torch.solvers.problem import observe

# Levels closer than this share of the range count as one.
_RESOLUTION = 1 / 255
_LEAST_PIXELS = 8
_SCATTER = 10
# With less noise than this share of the range, a flat part of the scene has a single value too.
_QUIET = 0.6 / 255
_TRIAL_ITERATIONS = 40


def _counts(distances: Tensor, span: Tensor) -> tuple[Tensor, Tensor]:
    """How many pixels of each row lie at an end of its range and at each step from it; that step.

    `distances` (B, N) are from that end, and infinite for a missing pixel.
    """
    rows, bins, at_end = len(distances), 2 * _SCATTER + 1, distances == 0
    piled = (at_end.count_nonzero(dim=1) >= _LEAST_PIXELS) & (span > 0)
    if not piled.any():
        return span.new_zeros(rows, bins - 1, dtype=torch.long), torch.zeros_like(span)
    step = distances.masked_fill(at_end, math.inf).amin(dim=1).maximum(_RESOLUTION * span)
    row, place = ((distances < 2 * _SCATTER * step[:, None]) & piled[:, None]).nonzero().unbind(1)
    steps = (distances[row, place] / step[row] - 0.01).ceil_().long()
    return (row * bins + steps).bincount(minlength=rows * bins).view(rows, bins)[:, :-1], step


def _extremes(values: Tensor, missing: Tensor | None) -> tuple[Tensor, Tensor]:
    if missing is None:
        return values.amin(dim=1), values.amax(dim=1)
    low, high = (values.masked_fill(missing, end) for end in (math.inf, -math.inf))
    return low.amin(dim=1), high.amax(dim=1)


def _piles(values: Tensor, missing: Tensor | None) -> tuple[Tensor, Tensor]:
    """`piles` of each row."""
    low, high = _extremes(values, missing)
    gaps = values.new_zeros(()).bool() if missing is None else missing
    (dark, _), (bright, step) = (
        _counts((values - end[:, None]).abs_().masked_fill_(gaps, math.inf), high - low)
        for end in (low, high)
    )
    # The zeros among counts of a few photons pile up too, but then the next values soon get rare.
    black = low.where((dark[:, 0] > dark[:, 1]) & (dark[:, 3] > 0.4 * dark[:, 1]), -math.inf)
    # JPEG scatters highlights just below white. On a bright page those values are measurements.
    known = values.shape[1] - (0 if missing is None else missing.count_nonzero(dim=1))
    usual = (bright[:, _SCATTER:].sum(dim=1, keepdim=True) / _SCATTER).clamp(min=_LEAST_PIXELS)
    scattered = (bright[:, 1:_SCATTER] >= 2 * usual).cumprod(dim=1).sum(dim=1)
    is_exact = (scattered == 0) | (bright.sum(dim=1) > 0.1 * known)
    white = high.where(is_exact, high - (scattered + 0.25) * step)
    return black, white.where(bright[:, 0] > bright[:, 1], math.inf)


def piles(values: Tensor) -> tuple[float, float]:
    """The darkest and the brightest of the `values` if pixels pile up there, and else infinity."""
    black, white = _piles(values.reshape(1, -1), None)
    return float(black), float(white)


def _lie_beyond(
    patches: Tensor, psf: Tensor, missing: Tensor | None, white: Tensor, read: Reading, tick: Tick
) -> Tensor:
    """Whether a trial run finds light above white in each patch."""
    observation = standardised(observe(patches, psf, "open", missing, white), read)
    saturation = find_saturation(observation, (read.floor - read.offset) / read.scale)
    if saturation is None:
        return patches.new_zeros(len(patches)).bool()
    task = Task(observation, read.conditions, tick=tick)
    recovered = recover_highlights(task, saturation._replace(iterations=_TRIAL_ITERATIONS), 0.7)
    return exceeds_white(recovered, observation, saturation)


@torch.no_grad()
def find_levels(
    patches: Tensor,
    psf: Tensor,
    missing: Tensor | None,
    read: Callable[[], Reading],
    tick: Tick,
    each: bool = False,
) -> tuple[Tensor, Tensor]:
    """Black and white of one picture's (N, C, *spatial) patches, or of `each`; or infinity.

    Clipped pixels pile up at the darkest or the brightest value, whatever the type and the scale.
    So do the flat parts of a picture without noise, whose exact value is worth more than a bound.
    `read` is called only to tell the two apart.
    """
    pictures = len(patches) if each else 1
    values = patches.reshape(pictures, -1)
    gaps = None if missing is None else missing.expand_as(patches).reshape(pictures, -1)
    black, white = _piles(values, gaps)
    # The zeros of a volume are counts of photons, and no crushed blacks.
    black = black if psf.ndim == 4 else torch.full_like(black, -math.inf)
    if not (black.isfinite() | white.isfinite()).any():
        return black, white
    flat_black, flat_white = (
        10 * solid_count(marked.view(patches.shape)).view(pictures, -1).sum(dim=1)
        > marked.count_nonzero(dim=1)
        for marked in (values <= black[:, None], values >= white[:, None])
    )
    if not (flat_black | flat_white).any():
        return black, white
    reading, (low, high) = read(), _extremes(values, gaps)
    noise = (reading.conditions[:, 0] + reading.conditions[:, 3]).exp() * reading.scale
    is_quiet = ~(noise > _QUIET * (high - low))
    doubted = flat_white & is_quiet
    if psf.ndim == 4 and doubted.any():

        def tried(batch: Tensor) -> Tensor:
            return batch[doubted] if each and len(batch) > 1 else batch

        part = tried(patches), tried(psf), None if missing is None else tried(missing), tried(white)
        beyond = _lie_beyond(*part, Reading(*map(tried, reading)), tick)
        doubted = doubted.masked_scatter(doubted, ~(beyond if each else beyond.any()[None]))
    return black.masked_fill(flat_black & is_quiet, -math.inf), white.masked_fill(doubted, math.inf)
