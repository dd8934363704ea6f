"""`kernels_work` as `torch.compile` may call it. The decorator takes a second to import."""

import torch

from pnpd_torch.fused import availability


@torch.compiler.assume_constant_result
def kernels_work(dtype: torch.dtype, backward: bool, required: bool) -> bool:
    return availability.kernels_work(dtype, backward, required)
