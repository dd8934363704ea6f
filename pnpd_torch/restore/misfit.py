"""How far a result, blurred again, lies from the data, in units of the noise."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from pnpd_torch.operators.blur import blurred_by
from pnpd_torch.operators.field import PlacedField
from pnpd_torch.operators.field_filters import LocalFilters
from pnpd_torch.operators.filters import Filters
from pnpd_torch.operators.frame import centred_window, extend, open_frame
from pnpd_torch.operators.preconditioner import Preconditioner
from pnpd_torch.priors.linear_light import from_light, to_light
from pnpd_torch.priors.shipped import shipped
from pnpd_torch.restore.choice import Choice
from pnpd_torch.restore.methods import Tile
from pnpd_torch.restore.request import Request

# Of conjugate gradients. More would let the scene outside explain the noise of the rim as well.
_STEPS = 20


def _blurred(
    restored: Tensor,
    observed: Tensor,
    weights: Tensor,
    psf: Tensor,
    field: PlacedField | None,
    tick: Callable[[], None],
) -> Tensor:
    """With the scene outside the frame that fits the data best: a result does not include it."""
    frame = open_frame(restored.shape[2:], psf.shape[2:])
    shape, window = (*restored.shape[:2], *frame), centred_window(restored.shape[2:], frame)
    filters = Filters(psf, shape) if field is None else LocalFilters(field, shape)

    def forward(scene: Tensor) -> Tensor:
        return filters.blur(scene)[:, :, *window]

    def outside(residual: Tensor) -> Tensor:
        framed = residual.new_zeros(*residual.shape[:2], *frame)
        framed[:, :, *window] = residual * weights
        back = filters.correction(framed, -1.0, Preconditioner())
        back[:, :, *window] = 0
        return back

    blurred, tiny = forward(extend(restored, frame)), torch.finfo(restored.dtype).tiny
    direction = gradient = outside(observed - blurred)
    for _ in range(_STEPS):
        size, change = gradient.square().sum(), forward(direction)
        blurred = blurred + size / ((weights * change.square()).sum() + tiny) * change
        gradient = outside(observed - blurred)
        direction = gradient + gradient.square().sum() / (size + tiny) * direction
        tick()
    return blurred


def misfit_of(
    restored: Tensor, tile: Tile, request: Request, choice: Choice, tick: Callable[[], None]
) -> Tensor:
    """(observed − blurred result)/noise for each pixel; NaN where none was observed.

    A clipped pixel counts only if the result stays short of its level.
    """
    observed, measured = tile.observed, choice.measured
    unseen = torch.zeros_like(observed, dtype=torch.bool) if tile.missing is None else tile.missing
    if measured.psf is None:
        return torch.zeros_like(observed).masked_fill_(unseen, math.nan)
    psf, (black, white) = tile.psf(measured.psf), tile.clipping or (-math.inf, math.inf)
    scene, data, field = restored, observed, tile.field and tile.field.to(observed)
    if request.linear:
        scene, data = to_light(scene / measured.white), to_light(data / measured.white)
    if request.boundary == "open":
        weights = (~unseen & (observed > black) & (observed < white)).to(observed)
        expected = _blurred(scene, data, weights, psf, field, tick)
    else:
        expected = blurred_by(scene, psf, field)
    if request.linear:
        expected = from_light(expected) * measured.white
    residual = observed.clamp(black, white) - expected.clamp(black, white)
    return (residual / _deviation(expected, tile, choice, psf)).masked_fill_(unseen, math.nan)


def _deviation(expected: Tensor, tile: Tile, choice: Choice, psf: Tensor) -> Tensor:
    """The noise's. Where the method needed none, it is estimated from the tile."""
    units, limits = choice.measured.units, torch.finfo(expected.dtype)
    # Where there is no other noise, that of rounding is left: of the FFTs, or to integers.
    least = 30 * limits.eps * max(map(abs, choice.measured.extremes)) + limits.tiny
    least = max(least, (choice.measured.white > 1) * 12**-0.5 / units.scale)
    if not choice.noise:
        estimator = shipped("tv", expected.device)
        noise = estimator.measure(tile.observed, psf, tile.missing).noise
        return expected.new_tensor(max(noise, least))
    table = [(n.deviation, n.gain, n.offset - units.offset) for n in choice.noise]
    columns = expected.new_tensor([[value / units.scale for value in row] for row in table]).T
    floor, gain, offset = columns.reshape(3, 1, -1, *[1] * (expected.ndim - 2))
    # Where less than a photon is expected, a single one would pass for a large misfit.
    shot = (gain * (expected - offset).relu()).sqrt()
    return torch.hypot(floor, shot).maximum(gain / 2).clamp(min=least)
