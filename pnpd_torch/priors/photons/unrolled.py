"""The prior "photons": unrolled Richardson–Lucy steps on the roots of the light, with a network.

It is not PNPD, and has a loop of its own: the network takes two candidate steps and not one, the
plain multiplicative step and PNPD's preconditioned one, and blends them.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from pnpd_torch.fused import network as fused
from pnpd_torch.priors.features import PSF_FEATURES, psf_features, psf_power
from pnpd_torch.priors.perceptron import Perceptron
from pnpd_torch.priors.photons.far_light import BINNED_STEPS, Near, has_far_light, without_far_light
from pnpd_torch.priors.photons.fused_network import FusedNetwork
from pnpd_torch.priors.photons.network import CUES, Guidance, Network, Views, planes_within
from pnpd_torch.priors.photons.roots import Counts, InPlaceRootBlur, RootBlur, root_blur
from pnpd_torch.priors.photons.warm_up import can_bin, warmed_up, warmed_up_on_bins
from pnpd_torch.solvers.driver import Tick

# By the number of axes. A volume has more to regain, along its depth, than a few steps can, so it
# starts from many plain ones, which cost a tenth as much.
STEPS, _WARM_UP = {2: 8, 3: 4}, 28
_WARM_UP_AFTER_BINNING = 10
BINS_KEY = "bins_counts"
"""The entry of a `state_dict` that is there if the prior `bins_counts`."""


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

    bins_counts = False
    """Whether its warm-up bins the counts. A model that was stored without this never does."""

    def __init__(self, dimensions: int) -> None:
        super().__init__()
        self.iterations = steps = STEPS[dimensions]
        self.network = Perceptron(PSF_FEATURES + 1, 24, 4 * (steps + 1) + CUES * steps)
        self.denoising = Network(dimensions)
        self.bins_counts = dimensions == 3

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.bins_counts:
            destination[prefix + BINS_KEY] = torch.ones((), device="cpu")

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        if any(key.startswith(prefix) for key in state_dict):
            self.bins_counts = state_dict.pop(prefix + BINS_KEY, None) is not None
        super()._load_from_state_dict(state_dict, prefix, *rest)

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

    def _warmed_up(
        self, counts: Counts, near: Near | None, inputs: Sequence[Tensor], tick: Tick
    ) -> tuple[RootBlur, Tensor]:
        if near is None and self.bins_counts and can_bin(counts):
            roots = warmed_up_on_bins(counts, _WARM_UP, tick)
            return root_blur(counts, *inputs, start=roots), roots
        # With the far light, all that bins can tell has been found.
        start, count = (None, _WARM_UP) if near is None else (near.start(), _WARM_UP_AFTER_BINNING)
        data = root_blur(counts, *inputs, start=start)
        return data, warmed_up(data, count, tick)

    def _network_step(
        self, data: RootBlur, roots: Tensor
    ) -> Callable[[Views, Guidance, Tick], Tensor]:
        """From whole frames to the next roots. It keeps the features between its calls."""
        network, window, in_place = self.denoising, data.window, isinstance(data, InPlaceRootBlur)
        if in_place and FusedNetwork.serves(roots):
            return FusedNetwork(network, self.iterations, len(roots), window)
        features = network.first_features(planes_within(roots, window))
        if in_place and fused.serves(roots):  # the kernel is faster than torch is in bfloat16
            features = features.float()

        def step(frames: Views, given: Guidance, tick: Tick) -> Tensor:
            nonlocal features
            if in_place:
                network.in_place(frames.within(window), features, given, tick)
                return frames.plain
            stepped, features = network(frames.within(window), features, given)
            roots = frames.plain.clone()
            roots[:, :, *window] = stepped if roots.ndim == 4 else stepped[:, None]
            return roots

        return step

    def _light(self, counts: Counts, near: Near | None, tick: Tick) -> Tensor:
        psf = counts.psf if counts.field is None else counts.field.sample()
        nu, gamma, guidance = self._choices(psf, counts.floor.sqrt())
        inputs = nu, *self.denoising.parameters()
        if counts.psf.ndim == 5:
            data, roots = self._warmed_up(counts, near, inputs, tick)
        else:
            data = root_blur(counts, *inputs)
            roots = data.start
        whole, previous = data, roots
        step = self._network_step(data, roots)
        for n in range(self.iterations):
            ahead = data.extrapolated(roots, previous, gamma[:, n])
            previous, compared = roots, data.compare(ahead)
            if n == 0 and counts.psf.ndim == 5:
                data, excess = data.wary(*compared)
                compared = compared[0], excess
            # The margin keeps the plain step.
            roots, sharp = data.multiplied(ahead, *compared), data.sharpened(*compared, nu[:, n])
            roots = step(Views(ahead, roots, sharp, data.seen), guidance[n], tick)
            if ahead is not previous:
                data.release(ahead)
            del compared, ahead, sharp
            if tick is not None:
                tick()
        del step, data, previous  # their memory serves the last step
        return whole.finish(roots)
