"""The device that tiles are sent to, and the memory that it has."""

import copy
import math
import os
from typing import TypeVar

import torch
from torch import nn

Model = TypeVar("Model", bound=nn.Module)

# The rest is for the FFT's plans, the allocator's fragments and other programs.
_SHARE_OF_THE_FREE = 0.6


def _count(kind: str) -> int:
    if kind == "cuda":
        return torch.cuda.device_count() if torch.cuda.is_available() else 0
    return int(kind == "cpu" or torch.backends.mps.is_available())


def find_device(name: str | torch.device) -> torch.device:
    """A device that is there. "auto" is a GPU if there is one, and else the CPU."""
    if name == "auto":
        return torch.device(next(kind for kind in ("cuda", "mps", "cpu") if _count(kind)))
    kind, colon, number = str(name).partition(":")
    if kind not in ("cpu", "cuda", "mps") or (colon and not number.isdecimal()):
        raise ValueError(f"device must be 'cpu', 'cuda', 'cuda:1', 'mps' or 'auto', not {name!r}")
    if int(number or 0) >= (count := _count(kind)):
        found = (
            f"only {count}, counted from 0" if count else "none, or was built without its support"
        )
        raise ValueError(
            f"device is '{name}', but of {kind.upper()} devices torch {torch.__version__} finds "
            f"{found}; use device='auto', which takes a GPU only if there is one"
        )
    return torch.device(name)


def free_memory(device: torch.device) -> int | None:
    """What a tile may take of a GPU. The CPU has no limit but the user's."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return int(_SHARE_OF_THE_FREE * (torch.cuda.mem_get_info(device)[0] + cached))
    if device.type == "mps":
        free = torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
        return int(_SHARE_OF_THE_FREE * free)
    return None


def installed_memory() -> float:
    """The computer's, where the system tells it."""
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        return math.inf


def on_device(model: Model, device: torch.device) -> Model:
    """The model if it lies there, and else a copy, in float32 for MPS, which has no float64."""
    if all(each.device == device for each in (*model.parameters(), *model.buffers())):
        return model
    moved = copy.deepcopy(model)
    return (moved.float() if device.type == "mps" else moved).to(device)
