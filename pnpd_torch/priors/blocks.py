"""Pictures as the U-Nets take them: in blocks of 2 × 2 pixels, and in their precision."""

from functools import cache

import torch
from torch import Tensor
from torch.nn import functional

from pnpd_torch.tracking import is_exporting


@cache
def has_bfloat16() -> bool:
    """Whether the processor multiplies bfloat16 faster than float32. An older torch cannot tell.

    Intel's AVX-512 does so at half the speed. Only AMD's processors have SSE4a.
    """
    if torch.backends.cpu.get_cpu_capability() != "AVX512":  # torch may be held to less
        return False
    found: dict[str, object] = getattr(torch.cpu, "get_capabilities", dict)()
    return bool(found.get("amx_bf16") or (found.get("avx512_bf16") and found.get("sse4a")))


def network_dtype(image: Tensor) -> torch.dtype:
    # A program may run on any processor.
    fast = image.is_cpu and image.dtype == torch.float32 and not is_exporting() and has_bfloat16()
    return torch.bfloat16 if fast else image.dtype


def padded(image: Tensor) -> Tensor:
    """To sides that are multiples of 4."""
    below, right = (-side % 4 for side in image.shape[2:])
    return (
        functional.pad(image, [0, right, 0, below], mode="replicate") if below or right else image
    )


def blocks(plane: Tensor) -> Tensor:
    """`pixel_unshuffle`, as a copy that torch makes in half the time."""
    split = plane[:, 0].unflatten(2, (-1, 2)).unflatten(1, (-1, 2))
    return split.permute(0, 2, 4, 1, 3).flatten(1, 2)


def slopes(means: Tensor) -> list[Tensor]:
    """Down and across."""
    longer = functional.pad(means, [0, 1, 0, 1], mode="replicate")
    return [longer.diff(dim=2)[..., :-1], longer.diff(dim=3)[..., :-1, :]]


def joined(maps: list[Tensor], dtype: torch.dtype) -> Tensor:
    """With the channels last in memory. `vmap` refuses that as a `memory_format`."""
    stacked = torch.cat([each.to(dtype) for each in maps], dim=1)
    return stacked.permute(0, 2, 3, 1).contiguous().permute(0, 3, 1, 2)
