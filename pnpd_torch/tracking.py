"""What watches a computation: autograd, a tracer, `torch.func`, or nothing."""

import torch
from torch import Tensor
from torch.autograd import forward_ad

_PLAIN = (Tensor, torch.nn.Parameter)


def is_tracing() -> bool:
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def is_exporting() -> bool:
    """Whether the call is being recorded as a program that will run without this package."""
    return torch.compiler.is_exporting() or torch.jit.is_tracing()


def is_free(size: int) -> bool:
    """Whether an exported program will take other values of this size."""
    return isinstance(size, torch.SymInt) and torch.compiler.is_exporting()


def _holds_values(tensor: Tensor) -> bool:
    return not tensor.is_meta and torch.func.debug_unwrap(tensor) is tensor


def is_readable(tensor: Tensor) -> bool:
    """Whether Python may look at the values: not while tracing, under `torch.func`, or on meta."""
    return not is_tracing() and _holds_values(tensor)


def is_eager(*values: object) -> bool:
    """Whether at most autograd's backward mode records what is done to these."""
    return not is_tracing() and all(
        type(value) in _PLAIN
        and _holds_values(value)
        and forward_ad.unpack_dual(value).tangent is None
        for value in values
        if isinstance(value, Tensor)
    )


def needs_gradient(*values: object) -> bool:
    return torch.is_grad_enabled() and any(
        value.requires_grad for value in values if isinstance(value, Tensor)
    )


def is_untracked(*values: object) -> bool:
    """Whether nothing records what is done to these, so that a kernel may use their memory."""
    return not needs_gradient(*values) and is_eager(*values)


def is_under_autocast(tensor: Tensor) -> bool:
    kind = tensor.device.type
    return torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)


def may_have_overflowed(tensor: Tensor) -> bool:
    """Whether a network made it. A gradient scaler must see its infinities, to skip the step."""
    from_a_layer = tensor.requires_grad or tensor.dtype.itemsize < 4
    return tensor.grad_fn is not None or (from_a_layer and is_under_autocast(tensor))
