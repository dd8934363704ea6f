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
_SEARCHES = 24


def _losses(result: Round, psf: Tensor, truth: Truth, sharp: Tensor, side: int) -> Tensor:
    """Of the next PSF, of the sharp slopes, and of the judge."""
    shift, window = truth.shift(psf), (..., *centred_window((side, side), sharp.shape[2:]))
    true = maps.slopes(moved(sharp, -shift))[window]
    # Lamps must not outweigh the rest of a night.
    weight = 1 / (maps.smoothed(true.square().mean(dim=1, keepdim=True), 6) + 1e-3)
    error = ((result.slopes[window] - true).square() * weight).mean(dim=(1, 2, 3))
    judged = torch.nn.functional.smooth_l1_loss(result.errors, truth.errors(psf, shift), beta=0.5)
    distance = truth.distance(result.psf)
    return torch.stack([(distance + 0.1).log().mean(), (error + 1e-3).log().mean(), judged])


def _wrong_turn(psf: Tensor, rng: np.random.Generator) -> Tensor:
    """For the first of a batch. The search must find its way back, and the judge must notice."""
    kind, size = rng.random(), psf.shape[-1]
    if kind < 0.25:
        return supports.zoomed(psf[:1], rng.uniform(1.1, 1.6), size)[0]
    if kind < 0.4:
        return supports.point(size, psf)[0]
    streak = random_psf("shake", size, rng).to(psf)
    return psf[0].lerp(psf[1] if kind < 0.6 else streak, min(rng.uniform(0.15, 1.3), 1))


def search(network: Network, scenes: Scenes, rng: np.random.Generator) -> Iterator[Tensor]:
    """The losses of each round."""
    extent = log_uniform(6, 52, rng)
    count = 6 if extent < 20 else 4
    blurs = [Blur.draw(extent * rng.uniform(0.6, 1), rng) for _ in range(count)]
    lights = [lit(crisp_scene(scenes, rng), rng) for _ in blurs]
    zooms = [1 if rng.random() < 0.5 else rng.uniform(0.6, 1) for _ in blurs]
    coarsest = max(round(2 * math.log2(extent / log_uniform(2, 12, rng))), 0)
    psf = supports.point(11, torch.zeros(count))
    for level in range(coarsest, -1, -1):
        scale, zoom = 2 ** (-level / 2), 1 if level == coarsest else 2**0.5
        # One stray estimate must not make the whole batch slow.
        most = max(int(0.6 * extent * scale) * 2 + 7, supports.LEAST_SIZE)
        psf = supports.without_specks(psf)
        size = min(supports.roomy_size(psf, zoom), most) // 4 * 4 + 3
        psf = supports.zoomed(psf, zoom, size)
        if rng.random() < 0.4:
            psf[0] = _wrong_turn(psf, rng)
        if rng.random() < 0.5:  # a search that is lost teaches little about the last steps
            psf[-1] = blurs[-1].sampled(scale, size)
        side = fast_size(int(50 + 2.4 * size)) - size - 5
        frame = open_frame((side, side), (size, size))
        quiet = 1.0 if level == 0 or rng.random() < 0.2 else scale * 0.8
        views = [
            (part_of(light, frame[0], scale * own, rng), blur.transfers(scale, frame))
            for light, own, blur in zip(lights, zooms, blurs, strict=True)
        ]
        pairs = [photograph(*each, side, quiet, rng) for each in views]
        pictures, sharp = (torch.stack(each) for each in zip(*pairs, strict=True))
        view, truth, start = View.of(pictures, size), Truth.of(blurs, scale, size), None
        for _ in range(rng.integers(2, 5) if level else rng.integers(3, 6)):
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


def train(network: Network, scenes: Scenes, steps: int, seed: int, target: Path) -> None:
    rng = np.random.default_rng(seed)
    inner = [layer.weight for layer in (network.head, network.down, *network.inner)]
    others = [each for each in network.parameters() if all(each is not own for own in inner)]
    optimisers = Muon(inner, 0.008, 0.01), torch.optim.Adam(others, 0.003, (0.9, 0.98))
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
        recent.append(losses.detach())
        if step % 250 == 0 or step == steps:
            print(step, "PSF, slopes, judge:", torch.stack(recent).mean(dim=0).numpy(), flush=True)
            recent.clear()
            weights = {name: each.half() for name, each in network.state_dict().items()}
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
    train(network, scenes, args.steps, args.steps + args.warm, args.output)


if __name__ == "__main__":
    main()
