"""The noise and the contrast of a blurred picture."""

import math
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor, nn

from pnpd_torch.operators.frame import fill
from pnpd_torch.restore.features import (
    PICTURE_FEATURES,
    picture_features,
    segments,
    without_hot_pixels,
)
from pnpd_torch.restore.networks import Perceptron, load_shipped

# The estimator stays below these on 99.8% of its training data. On a few bright stars in an empty
# sky it would pass them by orders of magnitude.
_HIGHEST_LEVELS = (math.inf, 0.035, 10.0, 13.0)


@dataclass(frozen=True)
class Statistics:
    """Figures for a whole picture, in its own units."""

    channels: int
    offset: float
    """The mean."""
    scale: float
    """The standard deviation; never zero."""
    noise: float
    """The standard deviation of the noise."""
    misfit: float
    """The error that a wrong PSF seems to add to the blurred picture."""
    mean_gradient: float
    """The mean length of the sharp picture's gradient."""
    rms_gradient: float
    """Its root mean square."""


class Estimator(nn.Module):
    """From `picture_features` to the logarithms of the last four `Statistics`, over the scale."""

    def __init__(self) -> None:
        super().__init__()
        self.network = Perceptron(PICTURE_FEATURES, 64, 4)

    def forward(self, features: Tensor) -> Tensor:
        plain_noise = features[..., :1]
        return self.network(features) + nn.functional.pad(plain_noise, [0, 3])


@cache
def _estimator() -> Estimator:
    return load_shipped("estimator", Estimator)


def standard_features(patches: Tensor, psf: Tensor) -> tuple[Tensor, float, float]:
    """The features of (N, C, *spatial) patches, and the offset and the scale taken out for them."""
    if patches.ndim == 5:
        # A volume's planes hold mostly what varies slowly with depth, so they look blurred by the
        # PSF's sum over the depth.
        psf = psf.sum(dim=2)
    pieces = segments(patches.reshape(-1, *patches.shape[-2:])).cpu()
    # Squares of very small or very large intensities would leave the range of float32.
    peak = max(abs(float(extreme)) for extreme in pieces.aminmax()) or 1.0
    pieces = without_hot_pixels(pieces / peak)
    offset = float(pieces.mean())
    pieces = pieces.sub_(offset).float()
    scale = float(pieces.square().mean().sqrt()) or 1.0
    return picture_features(pieces.div_(scale), psf.cpu().float()), offset * peak, scale * peak


@torch.no_grad()
@torch.autocast("cpu", enabled=False)
def measure(patches: Tensor, psf: Tensor, missing: Tensor | None) -> Statistics:
    """The statistics of one picture, from (N, C, *spatial) patches of it and a PSF of sum 1."""
    patches = patches.to(torch.promote_types(patches.dtype, torch.float32))
    if missing is not None:
        missing = missing.expand_as(patches)
        seen = ~missing.flatten(1).all(dim=1)
        patches = fill(patches, missing)[seen] if seen.any() else torch.zeros_like(patches)
    features, offset, scale = standard_features(patches, psf)
    estimates = _estimator()(features).exp().tolist()
    levels = [scale * min(pair) for pair in zip(estimates, _HIGHEST_LEVELS, strict=True)]
    return Statistics(patches.shape[1], offset, scale, *levels)
