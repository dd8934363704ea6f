"""One round at one scale: the picture for a PSF, its sharp edges, and the PSF for those."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pnpd_torch.blind import maps
from pnpd_torch.blind.least_squares import Quadratic
from pnpd_torch.blind.network import Network
from pnpd_torch.iteration.inertia import nesterov_weights
from pnpd_torch.operators.convolution import to_image, to_spectrum, transfer_function
from pnpd_torch.operators.masked_blur import MaskedBlur
from pnpd_torch.operators.preconditioner import Preconditioner
from pnpd_torch.priors.conditions import Rule
from pnpd_torch.priors.unrolling import Run, Task
from pnpd_torch.regularizers.tv import TV
from pnpd_torch.solvers.problem import observe

CLIPPED = 0.98
# The error of a PSF that is still being sought, as a noise over the contrast.
_MISFIT = 0.1
_ITERATIONS = 5


class View(NamedTuple):
    """A batch of grey pictures at one scale, whose white is 1."""

    pictures: Tensor
    missing: Tensor | None
    contrast: Tensor
    """About the size of the sharp picture's slopes, as (B, 1, 1, 1)."""
    noise: Tensor
    """Over the contrast."""
    tick: Callable[[], None] = lambda: None
    """To be called after each round of a search."""

    @classmethod
    def of(cls, pictures: Tensor, size: int, missing: Tensor | None = None) -> "View":
        """For a PSF of this `size`."""
        height, width = (side // 2 * 2 for side in pictures.shape[2:])
        half = maps.shrunk(pictures[..., :height, :width], 2)
        contrast = 1.3 * maps.mean((half - maps.smoothed(half, size // 3 + 1)).abs()) + 1e-4
        finest = pictures.diff(n=2, dim=2)[:, :, ::3].diff(n=2, dim=3)[..., ::3].abs()
        noise = finest.flatten(1).median(dim=1).values.view_as(contrast) / 4
        return cls(pictures, missing, contrast, (noise / contrast).clamp(0.005, 2))


class Round(NamedTuple):
    psf: Tensor
    """The next one, as (B, 1, size, size)."""
    restored: Tensor
    """With the PSF that came in, on the open frame."""
    slopes: Tensor
    """Of the sharp picture, as the network sees it."""
    errors: Tensor
    """(B, 3) logarithms of squared errors, as the network expects them with the PSF that came in:
    of the artefacts, of the restored picture, and of the blurred one."""
    quadratic: Quadratic
    """The least squares that gave the next PSF."""


@torch.no_grad()
def _restore(view: View, psf: Tensor, start: Tensor | None) -> tuple[Tensor, Tensor, MaskedBlur]:
    """PNPD with TV; what a further half step would add; and the data term."""
    error = (view.noise.square() + _MISFIT**2).sqrt()
    power = psf.square().sum(dim=(1, 2, 3), keepdim=True)
    known = torch.cat([error, error * 1e-3, error, view.contrast, power], dim=1).flatten(1).log()
    rule = Rule.of_thumb(known[:, None])
    count = _ITERATIONS if start is not None else _ITERATIONS + psf.shape[-1] // 6
    gamma = psf.new_tensor([nesterov_weights(count)])
    values: dict[str, Tensor | float] = {"lam": rule.lam(rule.nu), "nu": rule.nu, "gamma": gamma}
    values |= {"alpha": 1, "beta": 0.12}
    ones = psf.new_ones(len(psf), count)
    task = Task(observe(view.pictures, psf, "open", view.missing, CLIPPED), known)
    run = Run.of(task, {name: ones * value for name, value in values.items()}, TV(), 2)
    restored, data = run.from_start(None if start is None else start.clone()), run.parts.data
    assert isinstance(data, MaskedBlur)
    bold = Preconditioner(rule.nu.flatten() / 2, 1.0)
    return restored, data.filters.correction(data.residual(restored), 1.0, bold), data


def _tidied(network: Network, point: Tensor, psf: Tensor, evidence: Tensor) -> Tensor:
    """The least squares' answer, nearer to what PSFs look like."""
    found = point.relu() + 1e-4 * psf
    peak = found.amax(dim=(2, 3), keepdim=True)
    numbers = [(peak * evidence.sqrt()).log().clamp(0, 5) / 2 - 1, peak.log().clamp(min=-6) / 3 + 1]
    pictures = [
        (point / peak).clamp(min=-1),
        (psf / peak).clamp(max=2),
        (found / peak + 1e-3) ** 0.5,
    ]
    pictures.append((8 * point / peak).tanh())
    around = maps.smoothed(found.detach(), 4)
    pictures += [each.detach().expand_as(psf) for each in numbers]
    inputs = torch.cat([*pictures, (around / around.amax((2, 3), True)).sqrt()], dim=1)
    own, near = network.tidy(inputs).split(1, dim=1)
    tidy = (found * (1 + own) + near * functional.avg_pool2d(found, 3, 1, 1)).relu() + 1e-3 * found
    return tidy / tidy.sum(dim=(2, 3), keepdim=True)


def one_round(network: Network, view: View, psf: Tensor, start: Tensor | None) -> Round:
    """`start` is what the round before has restored, if it had the same view and size of PSF."""
    restored, move, data = _restore(view, psf, start)
    size, frame, contrast = psf.shape[-1], restored.shape[2:], view.contrast
    seen = (data.known & data.known.roll(-1, -2) & data.known.roll(-1, -1)).to(restored)
    seen = seen.expand_as(restored)
    reach = size // 8 + 1
    covered = maps.smoothed(maps.shrunk(seen, 4), reach)

    # The network sees all in units of the slopes nearby, so shadows look like highlights to it.
    slopes = maps.slopes(restored)
    energy = maps.smoothed(maps.shrunk(slopes.square().sum(dim=1, keepdim=True), 4), 2)
    coarse_unit = (energy + contrast.square() * (0.01 + view.noise.square())).sqrt()
    unit = maps.repeated(coarse_unit, 4)
    details = functional.pixel_unshuffle(torch.cat([slopes, 2 * move], dim=1) / unit, 2)
    change = maps.shrunk((data.start - restored) / unit, 2).asinh()
    brightness = maps.shrunk(restored, 2).clamp(0, 1.2) ** 3
    slow = maps.repeated(torch.cat([(coarse_unit / contrast).log(), 2 - 2 * covered], dim=1), 2)
    power = psf.square().sum(dim=(1, 2, 3), keepdim=True)
    fresh = torch.full_like(power, start is None)
    cues = [view.noise.log() / 2 + 1, power.log().clamp(min=-7) / 2 + 1, contrast.log() / 2 + 1.5]
    cue = torch.cat([*cues, fresh], dim=1).flatten(1).clamp(-2.5, 2.5)
    edges = network(torch.cat([details, change, brightness, slow], dim=1), cue)
    sharp = slopes + edges.correction * unit
    sure = sharp * edges.gate

    # Regions that the PSF cannot explain, such as lights, count for less.
    spectrum, blurred = to_spectrum(sure), maps.slopes(data.start)
    residual = (blurred - to_image(spectrum * transfer_function(psf, frame), frame)) * seen
    misfit = maps.shrunk(residual.detach().square().mean(dim=1, keepdim=True), 4)
    variance = maps.smoothed(misfit, reach + 1) / maps.smoothed(covered, 1).clamp(min=0.3)
    worth = maps.smoothed(edges.worth.exp(), reach)
    worth = worth / maps.mean(worth)
    weight = worth / (variance + contrast.square() * (0.003 + view.noise.square()))
    weighted = sure * maps.repeated((weight * (covered + 1e-4)).sqrt(), 4)
    quadratic = Quadratic.of(spectrum, residual * maps.repeated(weight, 4), weighted, size)
    point = quadratic.minimum(psf, *network.penalties.exp())
    following = _tidied(network, point, psf, quadratic.evidence)

    heed = (worth * covered * (coarse_unit / contrast).clamp(max=2)).detach()
    pooled = (edges.features * heed).mean(dim=(2, 3)) / heed.mean(dim=(2, 3))
    step = maps.smoothed(following - psf, 1).square().sum(dim=(1, 2, 3), keepdim=True)
    left = maps.mean(misfit * weight) / maps.mean(weighted.square()).clamp(min=1e-9)
    signs = [step / power, left, quadratic.evidence * power / 1e3, 10 * psf.amax((2, 3), True)]
    sign = (torch.cat(signs, dim=1).detach().flatten(1) + 1e-5).log() / 2
    errors = network.critic(torch.cat([pooled, cue, sign], dim=1))
    return Round(following, restored, sharp, errors, quadratic)
