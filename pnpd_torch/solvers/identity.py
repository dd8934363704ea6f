"""What a solver's result depends on besides its numbers, as an entry of its `state_dict`.

The entry is JSON in a tensor of integers, which safetensors, `weights_only` and the averaging of
checkpoints all leave whole. Its keys are part of the format.
"""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from pnpd_torch.regularizers.catalogue import BUILT_IN
from pnpd_torch.regularizers.denoiser import Denoiser
from pnpd_torch.solvers.algorithm import Algorithm
from pnpd_torch.solvers.parameters import Parameters

_KINDS = {**BUILT_IN, "Denoiser": (Denoiser, ("takes_sigma",))}


def _described(value: object) -> object:
    """A class of the user's goes without its name, which is free to change."""
    if not isinstance(value, nn.Module):
        return value
    for base in type(value).__mro__:
        for name, (kind, keys) in _KINDS.items():
            if base is kind:
                return {"kind": name} | {key: _described(getattr(value, key)) for key in keys}
    return {"kind": "own"}


def identity(
    algorithm: Algorithm, steps: Parameters, boundary: str, regularizers: Sequence[nn.Module]
) -> dict[str, Any]:
    kinds, search = [_described(each) for each in regularizers], algorithm.backtracking
    method = {"nested": "NPD", "metric": "NPDIT", "closed": "ISTA"}[algorithm.prox]
    if "nu" in steps:
        method = {"NPD": "PNPD", "ISTA": "ITTA"}.get(method, method)
    return {
        "method": method if algorithm.safeguarded else "FISTA",
        "iterations": steps.iterations,
        "inner_iterations": None if algorithm.prox == "closed" else algorithm.inner_iterations,
        "extrapolate": "gamma" in steps,
        "preconditioner": steps.form,
        "backtracking": search and dataclasses.asdict(search),
        "boundary": boundary,
        "regularizer": kinds[0] if kinds.count(kinds[0]) == len(kinds) else kinds,
    }


def encode(settings: Mapping[str, Any]) -> Tensor:
    return torch.tensor(list(json.dumps(settings).encode()), dtype=torch.int32, device="cpu")


def decode(entry: Tensor) -> dict[str, Any]:
    try:
        return dict(json.loads(bytes(map(round, entry.tolist()))))
    except (TypeError, ValueError):
        raise ValueError(
            "the solver's _extra_state in this state_dict is damaged; copy it unchanged when you "
            "process the other entries"
        ) from None


def differences(saved: Mapping[str, Any], own: Mapping[str, Any]) -> list[str]:
    return [
        f"{key}={saved[key]!r}, where this solver has {value!r}; build it as the saved one was"
        for key, value in json.loads(json.dumps(own)).items()
        if saved.get(key, value) != value
    ]
