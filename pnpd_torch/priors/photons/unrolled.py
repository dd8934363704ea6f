"""The prior "photons": unrolled Richardson–Lucy steps on the roots of the light, with a network.

It is not PNPD, and has a loop of its own: the network takes two candidate steps and not one, the
plain multiplicative step and PNPD's preconditioned one, and blends them.
"""

import torch
from torch import Tensor, nn

from pnpd_torch.priors.features import PSF_FEATURES, psf_features, psf_power
from pnpd_torch.priors.perceptron import Perceptron
from pnpd_torch.priors.photons.far_light import BINNED_STEPS, Near, has_far_light, without_far_light
from pnpd_torch.priors.photons.network import CUES, Guidance, Network, Views
from pnpd_torch.priors.photons.roots import Counts, InPlaceRootBlur, root_blur
from pnpd_torch.solvers.driver import Tick

# By the number of axes. A volume has more to regain, along its depth, than a few steps can, so it
# starts from many plain ones, which cost a tenth as much.
STEPS, _WARM_UP = {2: 8, 3: 4}, 28
_WARM_UP_AFTER_BINNING = 10


def count_steps(psf: Tensor, is_open: bool) -> int:
    """All of them, the warm start's too."""
    if has_far_light(psf, is_open):
        return BINNED_STEPS + _WARM_UP_AFTER_BINNING + STEPS[3]
    return STEPS[psf.ndim - 2] + _WARM_UP * (psf.ndim == 5)


def conditions(psf: Tensor) -> Tensor:
    """Of each PSF: its features, and how wide it is across the planes."""
    across = psf_power(psf.sum(dim=2) if psf.ndim == 5 else psf, 64, each=True).mean((1, 2)).log()
    return torch.cat([psf_features(psf, each=True), across[:, None]], dim=1)


class PhotonPrior(nn.Module):
    """For 2 or 3 `dimensions`. A perceptron reads each iteration's ν and γ off the PSF."""

    def __init__(self, dimensions: int) -> None:
        super().__init__()
        self.iterations = steps = STEPS[dimensions]
        self.network = Perceptron(PSF_FEATURES + 1, 24, 4 * (steps + 1) + CUES * steps)
        self.denoising = Network(dimensions)

    def _choices(self, psf: Tensor, floor: Tensor) -> tuple[Tensor, Tensor, list[Guidance]]:
        """ν and γ as (B, steps), and each iteration's guidance."""
        kernels, steps = psf.to(self.network.centre), self.iterations
        outputs = self.network(conditions(kernels))
        outputs, cues = outputs.tensor_split([4 * (steps + 1)], dim=-1)
        outputs = outputs.unflatten(-1, (4, -1))
        nu, gamma, unit, blend = (outputs[..., :1] + outputs[..., 1:]).clamp(-6, 6).unbind(-2)
        nu = 0.03 * nu.exp()
        side = 64 if psf.ndim == 4 else 24
        power = psf_power(kernels, side, each=True).flatten(1)[:, None]
        plain_noise = power.mean(dim=2).sqrt().expand_as(nu) / 2
        sharp_noise = (1 + nu) * (power / (power + nu[..., None]) ** 2).mean(dim=2).sqrt() / 2
        tables = nu, gamma.sigmoid(), 0.2 * unit.exp(), plain_noise, sharp_noise, 0.3 + blend / 4
        nu, gamma, *rest = (
            each.to(floor).expand(floor.shape[0], *each.shape[1:])
            for each in (*tables, cues.unflatten(-1, (steps, -1)))
        )
        return nu, gamma, [Guidance(floor, *(each[:, n] for each in rest)) for n in range(steps)]

    def forward(self, counts: Counts, tick: Tick = None) -> Tensor:
        """The light, in the units and of the shape of the counts."""
        if not has_far_light(counts.psf, counts.is_open):
            return self._light(counts, None, tick)
        near = without_far_light(counts, tick)
        return near.whole(self._light(near.counts, near, tick))

    def _light(self, counts: Counts, near: Near | None, tick: Tick) -> Tensor:
        psf = counts.psf if counts.field is None else counts.field.sample()
        nu, gamma, guidance = self._choices(psf, counts.floor.sqrt())
        data = whole = root_blur(counts, nu, *self.denoising.parameters())
        window = (slice(None), slice(None), *data.window)

        def planes(image: Tensor) -> Tensor:
            return image[window] if image.ndim == 4 else image[window][:, 0]

        roots = previous = data.start
        if counts.psf.ndim == 5:
            start, count = (
                (roots, _WARM_UP) if near is None else (near.start(data), _WARM_UP_AFTER_BINNING)
            )
            roots = previous = data.warmed_up(start, count, tick)
            data = data.wary(roots)
        features = self.denoising.first_features(planes(roots))
        for n in range(self.iterations):
            ahead = data.extrapolated(roots, previous, gamma[:, n])
            previous, compared = roots, data.compare(ahead)
            # The margin keeps the plain step.
            roots, sharp = data.multiplied(ahead, *compared), data.sharpened(*compared, nu[:, n])
            views = Views(*map(planes, (ahead, roots, sharp, data.seen)))
            if isinstance(data, InPlaceRootBlur):
                self.denoising.in_place(views, features, guidance[n], tick)
            else:
                stepped, features = self.denoising(views, features, guidance[n])
                roots = roots.clone()
                roots[window] = stepped.reshape(counts.observed.shape)
            del compared, views, ahead, sharp
            if tick is not None:
                tick()
        return whole.finish(roots)
