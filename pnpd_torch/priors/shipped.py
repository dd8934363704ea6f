"""The weights that come with the package."""

from functools import cache
from importlib import resources

import safetensors.torch
import torch
from torch import Tensor

from pnpd_torch.priors.layer import Pretrained


def _shipped_weights(name: str) -> dict[str, Tensor]:
    stored = (resources.files(__package__) / "weights" / f"{name}.safetensors").read_bytes()
    with torch.inference_mode(False):
        return {key: each.float() for key, each in safetensors.torch.load(stored).items()}


def pretrained(name: str = "deep", *, boundary: str = "open") -> Pretrained:
    """A shipped model as an `nn.Module`, called as `layer(observed, psf)`.

    Each call gives a new copy on the CPU, whose weights ask for gradients.

    Args:
        name: "deep", "learned" or "tv", as for `deblur`.
        boundary: "open" if a picture is a window on a larger scene, "periodic" if it wraps round.
    """
    layer = Pretrained(name, boundary)
    with torch.inference_mode(False):
        layer.estimator.load_state_dict(_shipped_weights("estimator"), assign=True)
        layer.prior.load_state_dict(_shipped_weights(name), assign=True)
    return layer


@cache
def shipped(name: str, device: torch.device) -> Pretrained:
    """The one copy that `deblur` runs on a device."""
    with torch.inference_mode(False):
        return pretrained(name).requires_grad_(False).to(device)
