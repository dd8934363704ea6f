"""A model's settings in a checkpoint, without pickled code, so that it can be built again."""

import json
from collections.abc import Mapping
from typing import Any

from torch import nn

from pnpd_torch.files.models.layers import build_layer, describe_layer
from pnpd_torch.files.models.settings import build_solver, describe_solver
from pnpd_torch.priors.shipped import Shipped
from pnpd_torch.solvers.solver import Solver


def store(model: nn.Module) -> dict[str, Any]:
    """What a model file would hold; or why none can."""
    if not isinstance(model, Solver | Shipped):
        return {"obstacle": f"a {type(model).__name__} is code"}
    try:
        settings, tensors = (
            describe_layer(model) if isinstance(model, Shipped) else describe_solver(model)
        )
    except ValueError as error:
        return {"obstacle": str(error).partition(";")[0]}
    fixed = [name for name, each in model.named_parameters() if not each.requires_grad]
    return {"settings": json.dumps(settings), "tensors": tensors, "fixed": fixed}


def rebuild(stored: Mapping[str, Any]) -> nn.Module:
    if "obstacle" in stored:
        raise ValueError(
            f"the checkpoint has the solver's weights but cannot build it ({stored['obstacle']}); "
            "pass one as load_from_checkpoint(path, solver=...)"
        )
    settings = json.loads(stored["settings"])
    model = (build_layer if "pretrained" in settings else build_solver)(settings, stored["tensors"])
    for name in stored["fixed"]:
        model.get_parameter(name).requires_grad_(False)
    return model
