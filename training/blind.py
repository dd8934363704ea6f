"""The recipe of the network that estimates PSFs.

    python -m training.blind PHOTOS [--steps N] [--warm]

It learns from its own estimates. A few searches are under way at once, each for a batch of blurs,
from coarse to fine. A step takes one of them a round further, and rewards a PSF near the truth.
"""

import argparse
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import safetensors.torch
import torch
from torch import Tensor

from pnpd_torch import blind
from pnpd_torch.blind import maps, supports
from pnpd_torch.blind.alternation import Round, View, one_round
from pnpd_torch.blind.network import Network
from pnpd_torch.learning.random_psfs import random_psf
from pnpd_torch.operators.frame import centred_window, fast_size, open_frame
from training.blurs import Blur, Truth, crisp_scene, lit, log_uniform, moved, part_of, photograph
from training.muon import Muon
from training.scenes import Scenes

WEIGHTS = Path(blind.__file__).with_name("network.safetensors")
_SEARCHES = 32
_PIXELS, _MOST_PICTURES = 56_000, 7  # of a batch
_WIDEST = 288  # the photographs are no larger


def _losses(result: Round, psf: Tensor, truth: Truth, sharp: Tensor, side: int) -> Tensor:
    """Of the next PSF, of the sharp slopes, and of the critic."""
    shift, window = truth.shift(psf), (..., *centred_window((side, side), sharp.shape[2:]))
    true = maps.slopes(moved(sharp, -shift))[window]
    # Lamps must not outweigh the rest of a night.
    weight = 1 / (maps.smoothed(true.square().mean(dim=1, keepdim=True), 6) + 1e-3)
    error = ((result.slopes[window] - true).square() * weight).mean(dim=(1, 2, 3))
    judged = torch.nn.functional.smooth_l1_loss(result.errors, truth.errors(psf, shift), beta=0.5)
    distance = truth.distance(result.psf)
    return torch.stack([(distance + 0.1).log().mean(), (error + 1e-3).log().mean(), judged])


def _diverted(psf: Tensor, truth: Tensor, rng: np.random.Generator) -> Tensor:
    """At times a wrong turn, which the critic must notice and the search must undo.

    At times the truth: a search that is lost teaches little about the last steps.
    """
    kind, size = rng.random(), psf.shape[-1]
    if kind < 0.03:
        return supports.zoomed(psf, rng.uniform(1.1, 1.6), size)
    if kind < 0.06:
        return supports.point(size, psf)
    if kind < 0.14:
        return psf.lerp(random_psf("shake", size, rng).to(psf), min(rng.uniform(0.15, 1.3), 1))
    return truth if kind < 0.26 else psf


def search(network: Network, scenes: Scenes, rng: np.random.Generator) -> Iterator[Tensor]:
    """The losses of each round. The batch shrinks as its pictures grow."""
    extent, lengths = log_uniform(7, 44, rng), rng.uniform(4.5, 9)
    blurs = [Blur.draw(extent * rng.uniform(0.7, 1), rng) for _ in range(_MOST_PICTURES)]
    lights = [lit(crisp_scene(scenes, rng), rng) for _ in blurs]
    zooms = [1 if rng.random() < 0.5 else rng.uniform(0.6, 1) for _ in blurs]
    coarsest = max(round(2 * math.log2(extent / log_uniform(2.5, 13, rng))), 0)
    psf = supports.point(11, torch.zeros(len(blurs)))
    for level in range(coarsest, -1, -1):
        scale, zoom = 2 ** (-level / 2), 1 if level == coarsest else 2**0.5
        # With much less of a picture than a photograph has, it learns to guess and not to look.
        side = int(40 + lengths * extent * scale)
        count = min(max(round(_PIXELS / side**2), 1), len(blurs))
        blurs, lights, zooms = blurs[:count], lights[:count], zooms[:count]
        # One stray estimate must not make the whole batch slow.
        most = max(int(0.7 * extent * scale) * 2 + 7, 15)
        psf = supports.without_specks(psf[:count])
        size = min(supports.roomy_size(psf, zoom), most) // 4 * 4 + 3
        starts = zip(supports.zoomed(psf, zoom, size).split(1), blurs, strict=True)
        psf = torch.cat([_diverted(own, blur.sampled(scale, size), rng) for own, blur in starts])
        side = min(fast_size(side + size), _WIDEST) - size - 5
        frame = open_frame((side, side), (size, size))
        quiet = 1.0 if level == 0 or rng.random() < 0.2 else scale * 0.8
        views = [
            (part_of(light, frame[0], scale * own, rng), blur.transfers(scale, frame))
            for light, own, blur in zip(lights, zooms, blurs, strict=True)
        ]
        pairs = [photograph(*each, side, quiet, rng) for each in views]
        pictures, sharp = (torch.stack(each) for each in zip(*pairs, strict=True))
        view, truth, start = View.of(pictures, size), Truth.of(blurs, scale, size), None
        for _ in range(rng.integers(2, 6)):
            result = one_round(network, view, psf, start)
            yield _losses(result, psf, truth, sharp, side)
            psf, start = result.psf.detach(), result.restored


def _untrained() -> Network:
    """It takes the restored picture's slopes as they are."""
    network = Network()
    with torch.no_grad():
        for layer in (network.tail, network.worth, network.tidy[-1]):
            for weight in layer.parameters():
                weight.mul_(0.05)
        network.tail.bias[8:] += 1
    return network


def train(network: Network, scenes: Scenes, steps: int, pace: float, target: Path) -> None:
    """It writes a running mean of the weights. Many rounds magnify the bias of any one step's."""
    rng = np.random.default_rng(steps)
    mean = {name: each.clone() for name, each in network.state_dict().items()}
    inner = [layer.weight for layer in (network.head, network.down, *network.inner)]
    others = [each for each in network.parameters() if all(each is not own for own in inner)]
    optimisers = (
        Muon(inner, 0.008 * pace, 0.01),
        torch.optim.Adam(others, 0.003 * pace, (0.9, 0.98)),
    )
    schedules = [
        torch.optim.lr_scheduler.LambdaLR(each, lambda n: min((n + 1) / 40, 1.02 - n / steps))
        for each in optimisers
    ]
    searches, recent = [search(network, scenes, rng) for _ in range(_SEARCHES)], []
    for step in range(1, steps + 1):
        turn = rng.integers(_SEARCHES)
        while (losses := next(searches[turn], None)) is None:
            searches[turn] = search(network, scenes, rng)
        network.zero_grad()
        (losses @ torch.tensor([1.0, 1.0, 0.4])).backward()
        if torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0).isfinite():
            for each in (*optimisers, *schedules):
                each.step()
        for name, each in network.state_dict().items():
            mean[name].lerp_(each, max(1 / step, 0.002))
        recent.append(losses.detach())
        if step % 250 == 0 or step == steps:
            print(step, "PSF, slopes, critic:", torch.stack(recent).mean(dim=0).numpy(), flush=True)
            recent.clear()
            weights = {name: each.half() for name, each in mean.items()}
            safetensors.torch.save_file(weights, target)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("photos", type=Path, help="a folder with the folder train/")
    parser.add_argument("--steps", type=int, default=10000)
    parser.add_argument("--warm", action="store_true", help="start from the shipped weights")
    parser.add_argument("--output", type=Path, default=WEIGHTS)
    args = parser.parse_args()
    torch.manual_seed(0)
    network = _untrained()
    if args.warm:
        network.load_state_dict(safetensors.torch.load_file(WEIGHTS))
    scenes = Scenes(args.photos / "train", np.random.default_rng(0))
    train(network, scenes, args.steps, 0.5 if args.warm else 1.0, args.output)


if __name__ == "__main__":
    main()
