"""Rebuild the shipped models: python -m training.shipped PHOTOS estimator tv learned deep

PHOTOS has the folders train/ and validation/. Each model is written to pnpd_torch/priors/weights/
unless --output says otherwise. The priors learn from the estimator that they find there, so a new
estimator comes first. Run the same command again to go on after a stop.
"""

import argparse
import pickle
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load_file, save_file
from torch import nn

from pnpd_torch.priors.deep import DeepPrior
from pnpd_torch.priors.layer import NAMES, Pretrained
from pnpd_torch.priors.shipped import pretrained
from pnpd_torch.priors.statistics import Estimator
from training.examples import Examples, estimated_conditions
from training.fitting import Course, fit
from training.patches import Patches
from training.scenes import Scenes
from training.shots import Shot, draw_shots, with_rare_ones_repeated
from training.windows import Windows

WEIGHTS = Path(__file__).resolve().parents[1] / "pnpd_torch" / "priors" / "weights"
# The folder, the seed and the number of each set of shots.
SHOTS = {"train": ((0, 14000), (1, 10000)), "validation": ((2, 600),)}
STEPS = {"estimator": 16000, "tv": 6000, "learned": 3000, "deep": 40000}


def weights_file(name: str, output: Path) -> Path:
    """The one that was written to `output`, or else the shipped one."""
    own = output / f"{name}.safetensors"
    return own if own.exists() else WEIGHTS / own.name


def load_shots(photos: Path, split: str, work: Path, fraction: float) -> list[Shot]:
    """They take minutes to draw, so they are kept in `work`."""
    shots = []
    for seed, count in SHOTS[split]:
        count = max(round(count * fraction), 8)
        kept, rng = work / f"shots-{seed}-{count}.pickle", np.random.default_rng(seed)
        if not kept.exists():
            drawn = draw_shots(Scenes(photos / split, rng), count, rng)
            kept.with_suffix(".partial").write_bytes(pickle.dumps(drawn))
            kept.with_suffix(".partial").replace(kept)
        with kept.open("rb") as file:
            shots += pickle.load(file)
    return with_rare_ones_repeated(shots)


def train_estimator(shots: list[Shot], steps: int) -> Estimator:
    features = torch.stack([shot.picture_features for shot in shots])
    estimates, weights = (
        torch.stack([shot.estimates for shot in shots]),
        torch.tensor([3, 0.7, 1, 1, 0.7]),
    )
    estimator = Estimator()
    estimator.network.calibrate(features)
    optimizer = torch.optim.AdamW(estimator.parameters(), lr=5e-3, weight_decay=0.05, fused=True)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min((step + 1) / 40, 1, 1.5 * (1 - step / steps))
    )
    for _ in range(steps):
        chosen = torch.randint(len(features), (256,))
        errors = nn.functional.smooth_l1_loss(
            estimator(features[chosen])[:, :5], estimates[chosen], beta=0.1, reduction="none"
        )
        optimizer.zero_grad()
        (errors * weights).mean().backward()
        optimizer.step()
        schedule.step()
    return estimator


class Batches:
    """The deep prior learns fastest from periodic patches, and needs windows for the rim."""

    def __init__(self, name: str, shots: list[Shot], estimator: Estimator, warm: bool) -> None:
        self.small_share = 0 if warm else 0.4
        self.name, self.conditions = name, estimated_conditions(shots, estimator)
        self.windows = Windows(shots, self.conditions, colour=name == "deep")
        self.patches = Patches(shots, self.conditions)

    def draw(self, done: float, rng: np.random.Generator) -> Examples:
        if self.name != "deep":
            return self.windows.draw(
                *{"tv": (128, 5 * 128**2), "learned": (96, 4 * 96**2)}[self.name], rng
            )
        side, count = (64, 8) if done < self.small_share else (80, 7)
        if rng.random() < 0.25:
            return self.windows.draw(96, 0.8 * count * side**2, rng)
        return self.patches.draw(side, count * side**2, rng)


def train_prior(
    name: str, splits: list[list[Shot]], steps: int, arguments: argparse.Namespace
) -> nn.Module:
    estimator = Estimator()
    estimator.load_state_dict(load_file(weights_file("estimator", arguments.output)))
    train, held_out = (Batches(name, shots, estimator, arguments.warm) for shots in splits)
    rng, count = np.random.default_rng(5), len(splits[1]) // 15 + 1
    validation = [held_out.windows.draw(128, 4 * 128**2, rng) for _ in range(count)]
    prior = (pretrained if arguments.warm else Pretrained)(name).prior
    if not arguments.warm:
        prior.network.calibrate(train.conditions)
    options = not arguments.warm, arguments.rate, arguments.workers
    course = Course(steps, train.draw, validation, *options)
    fit(prior, course, arguments.work / f"{name}.checkpoint")
    return prior


def stored(model: nn.Module) -> dict[str, torch.Tensor]:
    """The U-Nets run in bfloat16, so float16 holds all that matters of their weights and cues."""
    narrow = ("denoising.", "network.head.weight") if isinstance(model, DeepPrior) else "denoising."
    return {
        key: (tensor.half() if key.startswith(narrow) else tensor).contiguous()
        for key, tensor in model.state_dict().items()
    }


def parse_options(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """With those that all recipes share. It makes their folders."""
    parser.add_argument("--output", type=Path, default=WEIGHTS)
    parser.add_argument("--work", type=Path, default=Path("runs"), help="for shots and checkpoints")
    parser.add_argument("--fraction", type=float, default=1, help="of the examples and the steps")
    parser.add_argument("--steps", type=int, help="in place of each model's own")
    parser.add_argument("--warm", action="store_true", help="go on from the shipped priors")
    parser.add_argument("--rate", type=float, default=1, help="times the learning rates")
    arguments = parser.parse_args()
    for folder in (arguments.output, arguments.work):
        folder.mkdir(parents=True, exist_ok=True)
    return arguments


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photos", type=Path)
    parser.add_argument("models", nargs="+", choices=("estimator", *NAMES))
    parser.add_argument("--workers", type=int, default=1, help="processes, with a core each")
    arguments = parse_options(parser)
    output, work = arguments.output, arguments.work

    splits = [load_shots(arguments.photos, split, work, arguments.fraction) for split in SHOTS]
    for name in arguments.models:
        torch.manual_seed(0)
        steps = arguments.steps or max(round(STEPS[name] * arguments.fraction), 1)
        if name == "estimator":
            model = train_estimator(splits[0], steps)
        else:
            model = train_prior(name, splits, steps, arguments)
        save_file(stored(model), output / f"{name}.safetensors")
        print(f"wrote {name}", flush=True)


if __name__ == "__main__":
    torch.set_flush_denormal(True)
    main()
