"""A model in one safetensors file, with its settings as metadata and no pickle.

docs/training.md describes the format. A change to it needs a new `_VERSION`, and the old versions
must still load.
"""

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from pnpd_torch.files.atomic import atomic_write
from pnpd_torch.files.models.layers import build_layer, describe_layer
from pnpd_torch.files.models.settings import build_solver, describe_solver
from pnpd_torch.priors.photons.unrolled import BINS_KEY
from pnpd_torch.priors.shipped import Shipped
from pnpd_torch.solvers.solver import Solver

_VERSION = 3
# One entry, because safetensors writes several in an order that changes from run to run.
_KEY = "pnpd-torch"


def save_model(
    solver: Solver | Shipped, path: str | os.PathLike[str], *, force: bool = False
) -> None:
    """Write a `pretrained` layer, or a built-in solver with built-in regularisers, to `path`.

    An existing file is replaced only with `force`.

    Raises:
        ValueError: for a solver that holds other code, such as a `Denoiser`'s network.
    """
    settings, tensors = (
        describe_layer(solver) if isinstance(solver, Shipped) else describe_solver(solver)
    )
    header = {
        "format_version": _oldest_version(settings, tensors),
        "solver": settings,
        "sha256": _digest(settings, tensors),
    }
    content = safetensors.torch.save(tensors, {_KEY: json.dumps(header, allow_nan=False)})
    with atomic_write(path, force=force) as temporary:
        temporary.write_bytes(content)


def _oldest_version(settings: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> int:
    """The first version that can hold this model, so that older releases read what they can."""
    if f"volumes.{BINS_KEY}" in tensors:
        return 3
    kinds = {entry["kind"] for entry in settings.get("regularizers", ())}
    fused_bounds = "Bounds" in kinds and settings.get("backend") == "fused"
    newer = "pretrained" in settings or "implicit" in settings or "Hessian" in kinds
    return 2 if newer or fused_bounds else 1


def load_model(path: str | os.PathLike[str]) -> Solver | Shipped:
    """The solver or layer that `save_model` or `pnpd train` wrote, on the CPU.

    It is ready for use: no parameter asks for a gradient until you call `requires_grad_()`.

    Raises:
        ValueError: for a file that is damaged, no model, or from a newer release.
    """
    path = Path(path)
    header, tensors = _read(path)
    version = header.get("format_version")
    if type(version) is not int or version < 1:
        raise _damaged(path, "it has no format version")
    if version > _VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {_VERSION} that this release "
            "reads; upgrade with: pip install --upgrade pnpd-torch"
        )
    if header.get("sha256") != _digest(header.get("solver"), tensors):
        raise _damaged(path, "its checksum does not match")
    try:
        build = build_layer if version > 1 and "pretrained" in header["solver"] else build_solver
        return build(header["solver"], tensors).requires_grad_(False)
    except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
        reason = f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error)
        raise _damaged(path, f"its settings make no solver: {' '.join(reason.split())}") from error


def _read(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give the model's .safetensors file")
    if not path.is_file():
        raise FileNotFoundError(f"there is no model file {path}; pnpd train writes one")
    path.open("rb").close()  # safetensors reports a forbidden file as a missing one
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            text = (file.metadata() or {}).get(_KEY)
            if text is None:
                raise ValueError(
                    f"{path} is a safetensors file, but no pnpd-torch model; "
                    "give a file that pnpd train or save_model wrote"
                )
            # Copies, so that the solver does not depend on the mapped file.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        header = json.loads(text)
    except safetensors.SafetensorError as error:
        raise ValueError(
            f"{path} is damaged or no model file ({error}); "
            "give a .safetensors file that pnpd train or save_model wrote"
        ) from error
    except json.JSONDecodeError as error:
        raise _damaged(path, "its settings are not JSON") from error
    return header if isinstance(header, dict) else {}, tensors


def _digest(settings: object, tensors: Mapping[str, Tensor]) -> str:
    """safetensors has no checksum of its own: a flipped bit would be a silently different model."""
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
    for name in sorted(tensors):
        digest.update(tensors[name].flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def _damaged(path: Path, reason: str) -> ValueError:
    return ValueError(f"{path} is damaged ({reason}); copy or train it again")
