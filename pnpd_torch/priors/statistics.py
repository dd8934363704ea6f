"""The noise and the contrast of a blurred picture."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from pnpd_torch.batches import Scalar
from pnpd_torch.operators.frame import fill
from pnpd_torch.priors.features import (
    PICTURE_FEATURES,
    picture_features,
    segments,
    without_hot_pixels,
)
from pnpd_torch.priors.perceptron import Perceptron

# The scale of a flat picture, over its brightness: so small that no prior leaves a trace on it.
_LEAST_SCALE = 1e-9


class Statistics(NamedTuple):
    """Figures for a whole picture, in its own units."""

    estimates: Tensor
    """As the `Estimator` gives them."""
    offset: Tensor
    """The mean."""
    scale: Tensor
    """The standard deviation; never zero."""
    lowest: Tensor
    averaged: int = 1
    """How many channels were averaged first."""

    @property
    def noise(self) -> float:
        """Its standard deviation in a channel."""
        return math.exp(self.estimates[0]) * float(self.scale) * self.averaged**0.5

    def assuming(self, noise: Scalar | None, strength: Scalar) -> Tensor:
        """The estimates with a given `noise`, and with both errors times `strength`."""
        own, misfit, *rest = self.estimates.unbind(-1)
        if noise is not None:
            own = (noise / self.averaged**0.5 / self.scale).clamp(min=1e-12).log().to(own)
        shift = strength.log().to(own) if isinstance(strength, Tensor) else math.log(strength)
        return torch.stack([own + shift, misfit + shift, *rest], dim=-1)


class Estimator(nn.Module):
    """From `picture_features` to six logarithms, the first five over the picture's scale.

    They are of the noise; the error that a wrong PSF adds to the blurred picture; the mean and the
    root mean square of the sharp picture's gradient; the change that the blur has made; and the
    noise's whiteness, which is below 1 after demosaicking or JPEG.
    """

    def __init__(self) -> None:
        super().__init__()
        self.network = Perceptron(PICTURE_FEATURES, 64, 5)

    def forward(self, features: Tensor) -> Tensor:
        plain_noise, outputs = features[..., :1], self.network(features)
        return torch.cat([outputs[..., :1] + plain_noise, outputs[..., 1:], -outputs[..., :1]], -1)

    def measure(
        self, patches: Tensor, psf: Tensor, missing: Tensor | None, each: bool = False
    ) -> Statistics:
        """Of one picture, from (N, C, *spatial) patches and a PSF of sum 1; or of `each` patch."""
        if missing is not None:
            missing = missing.expand_as(patches)
            seen = ~missing.flatten(1).all(dim=1)
            patches = fill(patches, missing)  # zeros where nothing was seen
            patches = patches[seen] if not each and seen.any() else patches
        features, offset, scale = standard_features(patches, psf, self.network.centre, each)
        return Statistics(
            self(features), offset, scale, patches.detach().flatten(int(each)).amin(-1)
        )


def standard_features(
    patches: Tensor, psf: Tensor, like: Tensor, each: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """The features of (N, C, *spatial) patches, and the offset and the scale taken out for them.

    The features have the dtype and the device of `like`.
    """
    if patches.ndim == 5:
        # A volume's planes hold mostly what varies slowly with depth, so they look blurred by the
        # PSF's sum over the depth.
        psf = psf.sum(dim=2)
    pieces = segments(patches.flatten(int(each), -3))
    # Squares of very small or very large intensities would leave the range of float32.
    axes = (-3, -2, -1)
    peak = pieces.detach().abs().amax(axes, keepdim=True)
    peak = peak.where(peak > 0, 1)
    pieces = without_hot_pixels(pieces / peak)
    offset = pieces.mean(axes, keepdim=True)
    pieces = pieces - offset
    scale = pieces.square().mean(axes, keepdim=True).clamp(min=_LEAST_SCALE**2).sqrt()
    features = picture_features((pieces / scale).to(like), psf.to(like))
    return features, (offset * peak).squeeze(axes), (scale * peak).squeeze(axes)
