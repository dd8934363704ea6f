"""The prior "deep": unrolled PNPD whose prox is a small network."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from pnpd_torch.batches import select
from pnpd_torch.fused import network
from pnpd_torch.iteration.inertia import Inertia
from pnpd_torch.iteration.prox import Outcome, Prox
from pnpd_torch.iteration.state import Carried, Iterate, Settings
from pnpd_torch.iteration.step import Parts
from pnpd_torch.operators.clipped_blur import ClippedBlur
from pnpd_torch.operators.data_term import DataTerm
from pnpd_torch.operators.frame import extend
from pnpd_torch.operators.masked_blur import MaskedBlur
from pnpd_torch.operators.preconditioner import Preconditioner
from pnpd_torch.priors.blocks import network_dtype, padded
from pnpd_torch.priors.conditions import CONDITIONS, Rule, hypot
from pnpd_torch.priors.denoising import CUES, Denoising, Guidance
from pnpd_torch.priors.fused_denoising import FusedDenoising
from pnpd_torch.priors.lamps import start_under_clipping
from pnpd_torch.priors.perceptron import Perceptron
from pnpd_torch.priors.unrolling import Prior, Run, Task
from pnpd_torch.priors.warm_start import warm_up, warm_up_iterations
from pnpd_torch.regularizers.tv import TV
from pnpd_torch.tracking import is_readable

NETWORK_STEPS = 7
_GREY_LAM = 0.7  # of the start, over the rule of thumb's

# Under a PSF this wide the rim of an open frame is large, and slow to converge. It gets steps that
# complete the margin. To run networks twice would help it too, but costs a white page up to 2.5 dB.
_WIDE, _WIDE_ROUNDS = 29, 2


def usual_error(conditions: Tensor) -> Tensor:
    """About the error that is left in a restored picture of variance 1."""
    noise, misfit, _, gradient = conditions[..., :4].exp().unbind(-1)
    return gradient * hypot(noise, 0.3 * misfit).clamp(min=0.005).sqrt()


def _doubts(data: DataTerm) -> Tensor:
    """The share of each pixel's light that was clipped (negative for black), and that was lost."""
    start = data.start
    maps = [start.new_zeros(start.shape[0], 1, *start.shape[2:])] * 2
    if isinstance(data, MaskedBlur):

        def backprojected(marks: Tensor) -> Tensor:
            return data.filters.correction(marks, -1.0, Preconditioner()).mean(1, keepdim=True)

        maps[1] = backprojected((~data.known).to(start).expand_as(start))
        if isinstance(data, ClippedBlur):
            maps[0] = backprojected(data.blown.to(start) - data.crushed.to(start))
    return torch.cat([functional.avg_pool2d(padded(each), 2) for each in maps], dim=1)


class NetworkProx(Prox):
    """It hands its features to the next iteration, as TV hands on its dual.

    After the last network comes a step without a prox. Where there is little noise, that one
    gives back in float32 all that the data holds.
    """

    def __init__(self, denoising: Denoising, guidance: Sequence[Guidance], data: DataTerm) -> None:
        self.denoising, self.guidance, self.doubts = denoising, guidance, _doubts(data)

    def init(self, start: Tensor, settings: Settings) -> Carried:
        shape = (start.shape[0], *self.doubts.shape[2:])
        zeros = [
            start.new_zeros(*shape, width, dtype=network_dtype(start))
            for width in self.denoising.widths(start.shape[1])
        ]
        return tuple(each.permute(0, 3, 1, 2) for each in zeros)

    def __call__(
        self, half: Tensor, extrapolated: Tensor, iterate: Iterate, settings: Settings
    ) -> Outcome:
        if settings.n == NETWORK_STEPS:
            return Outcome.of(half, iterate)
        n, (height, width) = settings.n, half.shape[2:]
        views = padded(half), padded(half - extrapolated), self.doubts
        image, features = self.denoising(n, *views, iterate.carried, self.guidance[n])
        return Outcome.of(image[..., :height, :width], iterate, *features)


class BufferedNetworkProx(NetworkProx):
    """On the kernels, which keep the features to themselves."""

    def init(self, start: Tensor, settings: Settings) -> Carried:
        self._fused = FusedDenoising(self.denoising, start.shape, self.doubts)
        return ()

    def __call__(
        self, half: Tensor, extrapolated: Tensor, iterate: Iterate, settings: Settings
    ) -> Outcome:
        n = settings.n
        image = half if n == NETWORK_STEPS else self._fused(n, half, extrapolated, self.guidance[n])
        return Outcome(image, iterate.change, ())  # no shipped prior reads the change


def _is_colourful(observed: Tensor) -> Tensor:
    """Whether a picture's edges lie in its colours, as a chart's do and few photographs'."""
    means = functional.avg_pool2d(observed.detach(), 4, ceil_mode=True)
    slopes = torch.cat([means.diff(dim=axis).flatten(2) for axis in (2, 3)], dim=2)
    return slopes.square().mean(dim=1).sum(dim=1) > 1.5 * slopes.mean(dim=1).square().sum(dim=1)


def _warmed_up(task: Task, weight: float) -> Tensor:
    """Most RGB warms up its brightness alone: its colour differences gain nothing by it."""
    observed, psf, _, missing, *_ = observation = task.observation
    assert isinstance(psf, Tensor)
    if observed.shape[1] == 1 or psf.shape[1] > 1 or missing is not None:
        return warm_up(task, weight)
    brightness, colourful = observed.mean(dim=1, keepdim=True), _is_colourful(observed)
    warm = warm_up(task._replace(observation=observation._replace(observed=brightness)), _GREY_LAM)
    warm = extend(observed - brightness, warm.shape[2:]) + warm
    if is_readable(colourful) and not colourful.any():
        return warm
    return select(colourful, warm_up(task, weight), warm)


def _start(task: Task) -> Tensor:
    # The conditions are those of the channels' mean, which has less noise than a channel.
    weight = _GREY_LAM * (1 if task.observation.observed.shape[1] == 1 else 2)
    saturation = task.saturation
    if saturation is None:
        return _warmed_up(task, weight)
    recovered = start_under_clipping(task, saturation, weight)
    if is_readable(saturation.present) and saturation.present.all():
        return recovered
    return select(saturation.present, recovered, _warmed_up(task, weight))


class DeepPrior(Prior):
    """For grey or RGB. A perceptron gives each iteration its ν, α and γ, and the network cues."""

    def __init__(self) -> None:
        super().__init__()
        self.network = Perceptron(CONDITIONS, 48, 5 * (NETWORK_STEPS + 2) + CUES * NETWORK_STEPS)
        self.denoising = Denoising(NETWORK_STEPS)
        self.iterations = NETWORK_STEPS + 1

    def steps(self, psf: Tensor, is_open: bool) -> int:
        return warm_up_iterations(psf, is_open) + self.iterations

    def _choices(
        self, conditions: Tensor, like: Tensor
    ) -> tuple[dict[str, Tensor], list[Guidance]]:
        outputs, cues = self.network(conditions).tensor_split([5 * (NETWORK_STEPS + 2)], dim=-1)
        outputs = outputs.unflatten(-1, (5, -1))
        shifts = (outputs[..., :1] + outputs[..., 1:]).clamp(-8, 8).unbind(-2)
        nu = Rule.of_thumb(conditions).nu[:, None] * cues.new_tensor([1] * NETWORK_STEPS + [30])
        columns = {
            "nu": (nu * shifts[0].exp()).clamp(min=1e-6),
            "alpha": 3 * (shifts[1] - math.log(2)).sigmoid(),
            "gamma": (shifts[2] - 1.5).sigmoid(),
            "lam": torch.zeros_like(nu),
            "beta": torch.zeros_like(nu),
        }
        units = usual_error(conditions)[:, None] * shifts[3].exp()
        tables = units, cues.unflatten(-1, (NETWORK_STEPS, -1)), shifts[4].sigmoid()
        return columns, [
            Guidance(*(t[:, n].to(like) for t in tables)) for n in range(NETWORK_STEPS)
        ]

    def forward(self, task: Task) -> Tensor:
        start = _start(task)
        columns, guidance = self._choices(task.conditions, start)
        _, psf, is_open, *_ = task.observation
        assert isinstance(psf, Tensor)
        # The parts are picked as for TV, and the network takes the place of its prox.
        run = Run.of(task, columns, TV(), 1, start, *self.denoising.parameters())
        data = run.parts.data
        if is_open and max(psf.shape[2:]) >= _WIDE and isinstance(data, MaskedBlur):
            data = data.completing(_WIDE_ROUNDS)
        inputs = data.start, psf, *columns.values(), *guidance[0], *self.denoising.parameters()
        is_fused = network.serves(start, *inputs)
        prox = (BufferedNetworkProx if is_fused else NetworkProx)(self.denoising, guidance, data)
        parts = Parts(run.parts.extrapolate if is_fused else Inertia(False), data, prox)
        return run._replace(parts=parts).from_start(start, task.tick)
