"""Pictures under sRGB's curve. Lenses and shake blur light, not the numbers that encode it.

A prior that ran on the light itself would leave errors of one size everywhere, and the curve would
make those in the shadows thirteen times as large. So plain TV finds the light, which tells what
the curve has done to the blur. With that taken out, the prior runs on encoded values.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from pnpd_torch.operators import frame
from pnpd_torch.operators.blur import blurred_by
from pnpd_torch.priors.reading import Reading, standardised
from pnpd_torch.priors.saturation import recovery_iterations
from pnpd_torch.priors.unrolling import Saturation, Task
from pnpd_torch.priors.warm_start import recover_highlights
from pnpd_torch.solvers.driver import Tick
from pnpd_torch.solvers.problem import Observation

_BRIGHTEST = 4  # highlights may pass white, but not by this much
_WEIGHT = 1.5  # of the rule of thumb's λ
_SHARE_OF_THE_DARKEST = 0.7


def to_light(encoded: Tensor) -> Tensor:
    """White is 1 in both. Below black the curve goes on straight."""
    return torch.where(encoded > 0.04045, ((encoded + 0.055) / 1.055) ** 2.4, encoded / 12.92)


def from_light(light: Tensor) -> Tensor:
    return torch.where(light > 0.0031308, 1.055 * light ** (1 / 2.4) - 0.055, 12.92 * light)


def check_white(encoded: Tensor) -> Tensor:
    if (peak := float(encoded.max())) > _BRIGHTEST:
        raise ValueError(
            f"linear is for floats with white at 1, and these reach {peak:.4g}; "
            "divide them by their white level, or leave it out"
        )
    return encoded


def _floor(light: Tensor, psf: Tensor, is_open: bool) -> Tensor:
    """A share of the darkest light nearby, on the whole frame.

    Under a rough PSF a highlight causes dark ringing, which the curve would turn black.
    """
    extents = psf.shape[2:]
    darkest = -(
        frame.extend(light, frame.open_frame(light.shape[2:], extents)) if is_open else light
    )
    for size in ((extents[0] | 1, 1), (1, extents[1] | 1)):
        darkest = functional.max_pool2d(darkest, size, 1, (size[0] // 2, size[1] // 2))
    return -_SHARE_OF_THE_DARKEST * darkest


def straightened(observation: Observation, reading: Reading, tick: Tick) -> Observation:
    """As if the encoded values had been blurred, and no highlight were above white.

    White is 1 in the `observation`, and the `reading` is of its light.
    """
    encoded, psf, is_open, missing, levels, *_ = observation
    assert isinstance(psf, Tensor)
    black, white = levels or (-math.inf, math.inf)
    light, own_levels = to_light(encoded), to_light(encoded.new_tensor([black, white]))
    linear = observation._replace(observed=light, levels=(own_levels[:1], own_levels[1:]))
    floor = _floor(light if missing is None else frame.fill(light, missing), psf, is_open)
    present = encoded.new_ones(1, dtype=torch.bool)
    saturation = Saturation(
        present, (floor - reading.offset) / reading.scale, recovery_iterations(psf)
    )
    scene = recover_highlights(
        Task(standardised(linear, reading), reading.conditions, tick=tick), saturation, _WEIGHT
    )
    scene = torch.addcmul(reading.offset, scene, reading.scale).maximum(floor)

    window = frame.centred_window(encoded.shape[2:], scene.shape[2:])
    residual = encoded - from_light(blurred_by(scene, psf, observation.field)[:, :, *window])
    residual = residual.where((encoded < white) | (residual > 0), 0)
    unclipped = from_light(scene).clamp(max=max(float(encoded.max()), 1))
    straight = blurred_by(unclipped, psf, observation.field)[:, :, *window]
    return observation._replace(observed=straight + residual, levels=None)
