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


def _counts(values: Tensor, end: float, span: float) -> tuple[list[int], float]:
    """How many pixels lie at an `end` of the range and at each step from it; and that step."""
    distances = (values - end).abs_().flatten()
    at_end = distances == 0
    if at_end.count_nonzero() < _LEAST_PIXELS:
        return [0] * 2 * _SCATTER, 0.0
    step = max(float(distances.masked_fill(at_end, span).min()), _RESOLUTION * span)
    steps = (distances[distances < 2 * _SCATTER * step] / step - 0.01).ceil_().long()
    return steps.bincount(minlength=2 * _SCATTER).tolist()[: 2 * _SCATTER], step


def piles(values: Tensor) -> tuple[float, float]:
    """The darkest and the brightest of the `values` if pixels pile up there, and else infinity."""
    low, high = map(float, values.aminmax())
    if low == high:
        return -math.inf, math.inf
    (dark, _), (bright, step) = (_counts(values, end, high - low) for end in (low, high))
    # The zeros among counts of a few photons pile up too, but then the next values soon get rare.
    black = low if dark[0] > dark[1] and dark[3] > 0.4 * dark[1] else -math.inf
    if bright[0] <= bright[1]:
        return black, math.inf
    # JPEG scatters highlights just below white. On a bright page those values are measurements.
    if sum(bright) > 0.1 * values.numel():
        return black, high
    usual = max(sum(bright[_SCATTER:]) / _SCATTER, _LEAST_PIXELS)
    scattered = next((n for n in range(1, _SCATTER) if bright[n] < 2 * usual), _SCATTER) - 1
    return black, high - (scattered + 0.25) * step if scattered else high


def _lie_beyond(
    patches: Tensor, psf: Tensor, missing: Tensor | None, white: float, read: Reading, tick: Tick
) -> bool:
    """Whether a trial run finds light above white."""
    observation = standardised(observe(patches, psf, "open", missing, white), read)
    saturation = find_saturation(observation, (read.floor - read.offset) / read.scale)
    if saturation is None:
        return False
    task = Task(observation, read.conditions, tick=tick)
    recovered = recover_highlights(task, saturation._replace(iterations=_TRIAL_ITERATIONS), 0.7)
    return bool(exceeds_white(recovered, observation, saturation).any())


@torch.no_grad()
def find_levels(
    patches: Tensor, psf: Tensor, missing: Tensor | None, read: Callable[[], Reading], tick: Tick
) -> tuple[float, float]:
    """Black and white in (N, C, *spatial) patches of a picture; infinite where nothing is clipped.

    Clipped pixels pile up at the darkest or the brightest value, whatever the type and the scale.
    So do the flat parts of a picture without noise, whose exact value is worth more than a bound.
    `read` is called only to tell the two apart.
    """
    known = patches if missing is None else patches[~missing]
    if known.numel() == 0:
        return -math.inf, math.inf
    black, white = piles(known)
    # The zeros of a volume are counts of photons, and no crushed blacks.
    black = black if psf.ndim == 4 else -math.inf
    flat_black, flat_white = (
        10 * solid_count(marked).sum() > marked.count_nonzero()
        for marked in (patches <= black, patches >= white)
    )
    if not (flat_black or flat_white):
        return black, white
    reading = read()
    noise = (reading.conditions[0, 0] + reading.conditions[0, 3]).exp() * reading.scale
    if noise > _QUIET * (known.max() - known.min()):
        return black, white
    if flat_white and not (
        psf.ndim == 4 and _lie_beyond(patches, psf, missing, white, reading, tick)
    ):
        white = math.inf
    return -math.inf if flat_black else black, white
