"""A shipped or fine-tuned model as plain settings and named tensors, and back.

The tensors have the names of the layer's `state_dict`, so those are part of the file format.
"""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from pnpd_torch.priors.shipped import Shipped, untrained


def describe_layer(layer: Shipped) -> tuple[dict[str, Any], dict[str, Tensor]]:
    tensors = {key: each.cpu().contiguous().clone() for key, each in layer.state_dict().items()}
    for key, tensor in tensors.items():
        if not tensor.isfinite().all():
            raise ValueError(
                f"the model's {key} holds NaN or infinite values; "
                "train it again with a lower learning rate"
            )
    return {"pretrained": layer.name, "boundary": layer.boundary}, tensors


def build_layer(settings: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> Shipped:
    layer = untrained(settings["pretrained"], settings["boundary"])
    layer.load_state_dict(tensors, assign=True)
    return layer
