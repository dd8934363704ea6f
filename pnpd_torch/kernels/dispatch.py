"""When a kernel may read tensors directly, and how numbers are handed to it."""

import torch
from torch import Tensor
from torch.autograd import forward_ad

from pnpd_torch.batches import Scalar
from pnpd_torch.validation import is_readable


def is_untracked(*values: object) -> bool:
    """Whether nothing records what is done to these: no autograd, no tracing, no `torch.func`.

    A kernel can then skip the dispatcher, which would cost a tenth of a small iteration.
    """
    if torch.compiler.is_compiling():
        return False
    recording = torch.is_grad_enabled()
    return all(
        type(value) in (Tensor, torch.nn.Parameter)
        and not (recording and value.requires_grad)
        and is_readable(value)
        and forward_ad.unpack_dual(value).tangent is None
        for value in values
        if isinstance(value, Tensor)
    )


def pack(values: tuple[Scalar, ...], like: Tensor) -> Tensor:
    """A tensor with a row for each value and a column for each image of the batch."""
    batch = like.shape[0]
    if not any(isinstance(value, Tensor) for value in values):
        return torch.tensor([[value] * batch for value in values], dtype=like.dtype, device="cpu")
    return torch.stack(
        [v.expand(batch) if isinstance(v, Tensor) else like.new_full((batch,), v) for v in values]
    )
