"""The weights that come with the package."""

from functools import cache
from importlib import resources
from typing import cast

import safetensors.torch
import torch
from torch import Tensor, nn

from pnpd_torch.priors.layer import NAMES, Pretrained
from pnpd_torch.priors.photons.layer import PhotonLayer
from pnpd_torch.validation import check_choice

Shipped = Pretrained | PhotonLayer
"""A shipped or fine-tuned model."""

SHIPPED = (*NAMES, "photons")


def _shipped_weights(name: str) -> dict[str, Tensor]:
    stored = (resources.files(__package__) / "weights" / f"{name}.safetensors").read_bytes()
    with torch.inference_mode(False):
        return {key: each.float() for key, each in safetensors.torch.load(stored).items()}


def untrained(name: str, boundary: str) -> Shipped:
    check_choice("name", name, SHIPPED)
    return PhotonLayer(boundary) if name == "photons" else Pretrained(name, boundary)


def pretrained(name: str = "deep", *, boundary: str = "open") -> Shipped:
    """A shipped model as an `nn.Module`, called as `layer(observed, psf)`.

    Each call gives a new copy on the CPU, whose weights ask for gradients.

    Args:
        name: "deep", "learned", "tv" or "photons", as for `deblur`.
        boundary: "open" if a picture is a window on a larger scene, "periodic" if it wraps round.
    """
    layer = untrained(name, boundary)
    parts: dict[str, nn.Module]
    if isinstance(layer, PhotonLayer):
        parts = {"photons2d": layer.pictures, "photons3d": layer.volumes}
    else:
        parts = {"estimator": layer.estimator, name: layer.prior}
    with torch.inference_mode(False):
        for file, part in parts.items():
            part.load_state_dict(_shipped_weights(file), assign=True)
    return layer


@cache
def _shared(name: str, device: torch.device) -> Shipped:
    with torch.inference_mode(False):
        return pretrained(name).requires_grad_(False).to(device)


def shipped(name: str, device: torch.device) -> Pretrained:
    """The one copy that `deblur` runs on a device."""
    return cast(Pretrained, _shared(name, device))


def shipped_photons(device: torch.device) -> PhotonLayer:
    return cast(PhotonLayer, _shared("photons", device))
