"""Batches of windows on the shots, with an open boundary."""

from collections import defaultdict

import numpy as np
import torch
from torch import Tensor

from training.examples import Examples, standardised
from training.shots import SIZE, Shot


class Windows:
    """The shots of a batch have the same channels and PSFs of one size, so they share a frame."""

    def __init__(self, shots: list[Shot], conditions: Tensor, colour: bool) -> None:
        self.shots, self.conditions, alike = shots, conditions, defaultdict(list)
        for n, shot in enumerate(shots):
            if colour or len(shot.scene) == 1:
                alike[len(shot.scene), len(shot.psf), shot.has_lights].append(n)
        # The rim matters most under a wide PSF, and the deep prior meets it only here.
        self.groups = [
            group
            for (_, extent, _), group in alike.items()
            for _ in group * (2 if colour and extent > 27 else 1)
        ]

    def draw(self, size: int, pixels: int, rng: np.random.Generator) -> Examples:
        """About `pixels` in windows of at least size²."""
        group = self.groups[rng.integers(len(self.groups))]
        first = self.shots[group[0]]
        size, rim = min(max(size, 2 * len(first.psf)), SIZE), len(first.psf) // 2
        chosen, rows = rng.choice(group, max(round(pixels / size**2), 1)), []
        for shot in (self.shots[n] for n in chosen):
            top, left = rng.integers(SIZE - size + 1, size=2)
            view = slice(None), slice(top, top + size), slice(left, left + size)
            rows.append(
                [*standardised(shot, shot.observed[view], shot.scene[view]), shot.psf[None]]
            )
        # The rim weighs as much as it would in a picture of a more usual size.
        weight = torch.full((size, size), size / 300)
        weight[rim:-rim, rim:-rim] = 1
        return Examples.of(rows, self.conditions[chosen], first.has_lights, "open", weight)
