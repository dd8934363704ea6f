"""Shots as the priors' batches, and the loss on them."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pnpd_torch.operators.frame import centred_window
from pnpd_torch.priors.conditions import conditions
from pnpd_torch.priors.deep import usual_error
from pnpd_torch.priors.statistics import Estimator
from pnpd_torch.priors.unrolling import Prior, Saturation, Task
from pnpd_torch.solvers.problem import observe
from training.shots import Shot

_RECOVERY_ITERATIONS = 40  # fewer iterations than `deblur` takes, on smaller pictures


@torch.no_grad()
def estimated_conditions(shots: list[Shot], estimator: Estimator) -> Tensor:
    """The priors learn from the estimates that they will get, not from the truth."""
    estimates = estimator(torch.stack([shot.picture_features for shot in shots]))
    return conditions(estimates, torch.stack([shot.psf_features for shot in shots]))


def standardised(shot: Shot, observed: np.ndarray, scene: np.ndarray) -> list[np.ndarray]:
    """The observed and the sharp picture, black and white, as a model sees them; and the error."""
    limits = np.array([0, 1] if shot.camera.clips else [-math.inf, math.inf], np.float32)
    values = observed, shot.camera.tones(scene), *limits
    return [*((each - shot.offset) / shot.scale for each in values), np.array(shot.error)]


class Examples(NamedTuple):
    observed: Tensor
    sharp: Tensor
    black: Tensor
    white: Tensor
    error: Tensor
    psf: Tensor
    conditions: Tensor
    has_lights: bool
    boundary: str
    weight: Tensor
    """Of each pixel in the loss."""

    @classmethod
    def of(cls, rows: list[list[np.ndarray]], *rest: object) -> "Examples":
        """Each row is `standardised`, followed by its PSF."""
        columns = (torch.tensor(np.stack(column)).float() for column in zip(*rows, strict=True))
        return cls(*columns, *rest)

    def errors(self, prior: Prior) -> Tensor:
        """Each picture's mean squared error. Light beyond the sensor's range counts little."""
        levels = self.black + 1e-5, self.white - 1e-5
        observation = observe(self.observed, self.psf, self.boundary, None, levels)
        saturation = (
            Saturation(self.white.isfinite(), self.black, _RECOVERY_ITERATIONS)
            if self.has_lights
            else None
        )
        image = prior(Task(observation, self.conditions, saturation))
        image = image[:, :, *centred_window(self.sharp.shape[2:], image.shape[2:])]
        black, white = self.black.view(-1, 1, 1, 1), self.white.view(-1, 1, 1, 1)
        visible = image.clamp(black, white) - self.sharp.clamp(black, white)
        squares = visible.square() + 0.003 * (image - self.sharp).square()
        return (squares * self.weight).mean(dim=(1, 2, 3)) / self.weight.mean()

    def loss(self, prior: Prior) -> Tensor:
        """Minus the PSNR, in nepers. A floor keeps a blank patch from outweighing the rest."""
        noise, _, _, gradient, power = self.conditions[:, :5].exp().unbind(1)
        usual = (noise * gradient).square() + ((1 - power) * usual_error(self.conditions)).square()
        floor = torch.minimum(0.3 * usual, 0.05 * self.error.square())
        return (self.errors(prior) + floor + 1e-6).log().mean()
