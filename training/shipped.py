"""Rebuild the shipped models: python -m training.shipped estimator tv learned

Each is written to pnpd_torch/restore/weights/ unless --output says otherwise. The priors are
trained on the levels of the estimator that is installed, so a new estimator comes first.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import save_file
from torch import nn

from pnpd_torch.restore.networks import load_shipped
from pnpd_torch.restore.prior import PRIORS, Prior, conditions
from pnpd_torch.restore.statistics import Estimator
from pnpd_torch.solvers.driver import DivergenceError
from training.degradations import Example, batch, example, psf_size
from training.scenes import Scenes

WEIGHTS = Path(__file__).resolve().parents[1] / "pnpd_torch" / "restore" / "weights"
BATCHES, BATCH_SIZE, PICTURE_SIZE, LARGEST_PSF = 4000, 4, 160, 65
STEPS = {"estimator": 16000, "tv": 4000, "learned": 4000}


def draw_batches(scenes: Scenes, count: int, rng: np.random.Generator) -> list[Example]:
    """The PSFs of a batch have one size, so that its pictures share a frame."""
    extents = [psf_size(rng, LARGEST_PSF) for _ in range(count)]
    return [
        batch([example(scenes, PICTURE_SIZE, extent, rng) for _ in range(BATCH_SIZE)])
        for extent in extents
    ]


def gather(batches: list[Example], field: str) -> torch.Tensor:
    return torch.cat([getattr(each, field) for each in batches])


def warm_then_decay(optimizer: torch.optim.Optimizer, steps: int):
    return torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min((step + 1) / 40, 1, 1.5 * (1 - step / steps))
    )


def train_estimator(batches: list[Example], steps: int) -> Estimator:
    features, levels = gather(batches, "picture_features"), gather(batches, "levels")
    estimator = Estimator()
    estimator.network.calibrate(features)
    optimizer = torch.optim.AdamW(estimator.parameters(), lr=5e-3, weight_decay=0.05)
    schedule = warm_then_decay(optimizer, steps)
    weights = torch.tensor([3.0, 0.3, 1.0, 1.0])
    for _ in range(steps):
        chosen = torch.randint(len(features), (256,))
        errors = nn.functional.smooth_l1_loss(
            estimator(features[chosen]), levels[chosen], beta=0.1, reduction="none"
        )
        optimizer.zero_grad()
        (errors * weights).mean().backward()
        optimizer.step()
        schedule.step()
    return estimator


def window(examples: Example, least: int, rng: np.random.Generator) -> Example:
    """A smaller view, turned at random. With an open boundary it is an example like any other."""
    size = min(max(least, 2 * examples.psf.shape[-1]), PICTURE_SIZE)
    top, left = rng.integers(PICTURE_SIZE - size + 1, size=2)
    view = (..., slice(top, top + size), slice(left, left + size))
    parts = [examples.observed[view], examples.sharp[view], examples.psf]
    turns, mirrored = int(rng.integers(4)), rng.random() < 0.5
    observed, sharp, psf = ((p.mT if mirrored else p).rot90(turns, (2, 3)) for p in parts)
    return examples._replace(observed=observed, sharp=sharp, psf=psf)


def losses(prior: Prior, estimator: Estimator, examples: Example) -> torch.Tensor:
    """Minus each picture's PSNR, in nepers. Errors below half a level of 8 bits count little."""
    values = prior(conditions(estimator(examples.picture_features), examples.psf_features))
    values["beta"] = values["beta"] / prior.regularizer.norm_squared(2)
    restored = prior.solver(prior.regularizer, "open")(examples.observed, examples.psf, **values)
    # The rim weighs as much as it would in a picture of a more usual size.
    size, rim = restored.shape[-1], examples.psf.shape[-1] // 2
    weight = torch.full((size, size), size / 300)
    weight[rim:-rim, rim:-rim] = 1
    squared = ((restored - examples.sharp).square() * weight).sum(dim=(1, 2, 3)) / weight.sum()
    return (squared * examples.scale**2 + 0.002**2).log()


def train_prior(name: str, batches: list[Example], steps: int, path: Path) -> Prior:
    """The weights so far are written to `path` with each report."""
    rng = np.random.default_rng(1)
    prior, estimator = Prior(name), load_shipped("estimator", Estimator)
    levels = estimator(gather(batches, "picture_features"))
    prior.network.calibrate(conditions(levels, gather(batches, "psf_features")))
    rates = {"head.bias": 1.5e-2, "regularizer.weight": 1e-3, "log_mixing": 3e-2, "": 2e-3}
    groups = [
        {"params": [parameter], "lr": next(r for end, r in rates.items() if key.endswith(end))}
        for key, parameter in prior.named_parameters()
    ]
    optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99))
    schedule, usual, recent = warm_then_decay(optimizer, steps), 1.0, []
    for step in range(steps):
        examples = window(batches[step % len(batches)], PICTURE_SIZE if name == "tv" else 104, rng)
        try:
            loss = losses(prior, estimator, examples).mean()
        except DivergenceError:
            continue
        optimizer.zero_grad()
        loss.backward()
        # A run that rings has a huge gradient, which must not throw the rest off.
        length = float(nn.utils.clip_grad_norm_(prior.parameters(), 1.5 * usual))
        if np.isfinite(length):
            usual = 0.95 * usual + 0.05 * min(length, 2 * usual)
            optimizer.step()
        schedule.step()
        recent.append(loss.item())
        if (step + 1) % 250 == 0:
            print(
                f"{name}, step {step + 1}: {-10 / np.log(10) * np.mean(recent):.2f} dB", flush=True
            )
            recent.clear()
            save_file(prior.state_dict(), path)
    return prior


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="+", choices=("estimator", *PRIORS))
    parser.add_argument("--output", type=Path, default=WEIGHTS)
    parser.add_argument("--fraction", type=float, default=1, help="of the data and of the steps")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)

    began, rng = time.perf_counter(), np.random.default_rng(0)
    batches = draw_batches(Scenes("train", rng), round(BATCHES * arguments.fraction), rng)
    for name in arguments.models:
        torch.manual_seed(0)
        steps = round(STEPS[name] * arguments.fraction)
        path = arguments.output / f"{name}.safetensors"
        if name == "estimator":
            model = train_estimator(batches, steps)
        else:
            model = train_prior(name, batches, steps, path)
        save_file(model.state_dict(), path)
        print(f"wrote {name} after {(time.perf_counter() - began) / 60:.1f} minutes")


if __name__ == "__main__":
    main()
