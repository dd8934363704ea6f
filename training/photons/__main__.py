"""Rebuild the prior "photons": python -m training.photons PHOTOS 2 3

PHOTOS has the folders train/ and validation/. The numbers name the models, for pictures and for
volumes; the second starts from the first. Run the same command again to go on after a stop.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load_file, save_file

from pnpd_torch.priors.photons.unrolled import PhotonPrior, conditions
from training.fitting import Course, fit
from training.photons.exposures import Instruments
from training.shipped import parse_options, stored, weights_file

STEPS, SCENES, BATCH = {2: 9000, 3: 10000}, {2: 600, 3: 300}, {2: 8, 3: 3}


def _from_pictures(prior: PhotonPrior, planar: dict[str, torch.Tensor]) -> None:
    """The same network, which at first sees the mean of a cell's two planes, and no others."""
    own = {key: torch.zeros_like(each) for key, each in prior.denoising.state_dict().items()}
    own |= {key: planar[f"denoising.{key}"] for key in own if f"denoising.{key}" in planar}
    first, *views, ones = own["unet.head.weight"].split([5, 4, 4, 4, 1], dim=1)
    views = [view.repeat(1, 2, 1, 1) / 2 for view in views]
    own["unet.head.weight"] = torch.cat([first, *views, ones, 0 * ones, 0 * ones], dim=1)
    *outputs, gates = own["unet.tail.weight"].split([4, 4, 4, 2])
    outputs = [each.repeat(2, 1, 1, 1) for each in outputs]
    own["unet.tail.weight"] = torch.cat([*outputs, gates, 0 * gates[:1]])
    prior.denoising.load_state_dict(own)
    # The schedule starts as every second step of that for a middling PSF.
    whole = PhotonPrior(2)
    whole.load_state_dict(planar)
    outputs = whole.network(whole.network.centre).detach()
    numbers, cues = outputs.tensor_split([4 * (whole.iterations + 1)])
    halved = numbers.view(4, -1)[:, ::2], cues.view(whole.iterations, -1)[1::2]
    prior.network.head.bias.data = torch.cat([each.flatten() for each in halved])


def train(dimensions: int, arguments: argparse.Namespace) -> PhotonPrior:
    rng, batch = np.random.default_rng(dimensions), BATCH[dimensions]
    count = max(round(SCENES[dimensions] * arguments.fraction), 2)
    held_out = Instruments(arguments.photos / "validation", dimensions, count // 10 + 1, rng)
    validation = [held_out.draw(batch, rng) for _ in range(count // 20 + 1)]
    instruments = Instruments(arguments.photos / "train", dimensions, count, rng)
    prior = PhotonPrior(dimensions)
    if arguments.warm:
        prior.load_state_dict(load_file(weights_file(f"photons{dimensions}d", arguments.output)))
    else:
        psfs = (torch.tensor(psf)[None, None] for group in instruments.psfs for psf in group)
        prior.network.calibrate(torch.cat([conditions(psf) for psf in psfs]))
        if dimensions == 3:
            _from_pictures(prior, load_file(weights_file("photons2d", arguments.output)))
    steps = arguments.steps or max(round(STEPS[dimensions] * arguments.fraction), 1)
    course = Course(
        steps, lambda _, rng: instruments.draw(batch, rng), validation, False, arguments.rate
    )
    fit(prior, course, arguments.work / f"photons{dimensions}d.checkpoint")
    return prior


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photos", type=Path)
    parser.add_argument("dimensions", nargs="+", type=int, choices=(2, 3))
    arguments = parse_options(parser)
    for dimensions in arguments.dimensions:
        torch.manual_seed(0)
        name = f"photons{dimensions}d.safetensors"
        save_file(stored(train(dimensions, arguments)), arguments.output / name)
        print(f"wrote {name}", flush=True)


if __name__ == "__main__":
    torch.set_flush_denormal(True)
    main()
