"""From the user's arrays to floating-point tensors, and back to their kind and dtype."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array = Any
"""A NumPy array or a tensor; until the work is split, a Dask array too."""


def is_lazy(value: object) -> bool:
    # Whoever has a Dask array has imported its module, and nobody else should pay for that.
    return isinstance(value, getattr(sys.modules.get("dask.array"), "Array", ()))


def check_array(name: str, value: Any) -> Array:
    """An array of real numbers that is not empty. Nothing is copied or computed."""
    array: Array
    if isinstance(value, Tensor):
        if value.layout != torch.strided or value.is_meta or value.is_quantized:
            raise TypeError(f"{name} must be a dense tensor that holds plain values; convert it")
        array, kind = value.detach(), "c" if value.is_complex() else "f"
    else:
        try:
            array = value if is_lazy(value) else np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} is not a rectangular array: {error}") from None
        kind = array.dtype.kind
    if kind == "c":
        raise TypeError(f"{name} is complex; pass its real part or its magnitude")
    if kind not in "biuf":
        found = f"an array of {array.dtype}" if array is value else type(value).__name__
        raise TypeError(
            f"{name} must be an array or a tensor of numbers, not {found}; read a file first"
        )
    if np.isnan(array.shape).any():
        raise ValueError(f"{name} has chunks of unknown size; call its compute_chunk_sizes()")
    if 0 in array.shape:
        raise ValueError(f"{name} is empty (shape {tuple(array.shape)}); pass at least one pixel")
    return array


def to_numpy(array: Array) -> NDArray:
    if not isinstance(array, Tensor):
        return np.asarray(array)
    array = array.cpu()
    return (array.double() if array.is_floating_point() else array).numpy(force=True)


def empty_like(array: Array, shape: Sequence[int], dtype: torch.dtype | None = None) -> Array:
    """Of the array's kind, and of its dtype unless one of floats is given."""
    if not isinstance(array, Tensor):
        return np.empty(shape, array.dtype if dtype is None else f"f{dtype.itemsize}")
    if tuple(shape) == array.shape:  # in its order in memory
        return torch.empty_like(array, dtype=dtype)
    return array.new_empty(tuple(shape), dtype=dtype)


def copy_where(source: Array, target: Array, where: Tensor | None) -> None:
    """Copy pixels bit for bit; all of them if `where` is None."""
    if where is None:
        target[...] = source
    elif isinstance(target, Tensor):
        # torch 2.9 has no `where` for unsigned integers of over 8 bits.
        bits = getattr(torch, f"int{8 * target.itemsize}")
        target.view(bits).copy_(source.to(target.dtype).view(bits).where(where, target.view(bits)))
    else:
        np.copyto(target, source, "unsafe", where.numpy())


def is_float(array: Array) -> bool:
    return array.is_floating_point() if isinstance(array, Tensor) else array.dtype.kind == "f"


def integer_range(array: Array) -> tuple[int, int]:
    if array.dtype == (torch.bool if isinstance(array, Tensor) else np.bool_):
        return 0, 1
    limits = torch.iinfo(array.dtype) if isinstance(array, Tensor) else np.iinfo(array.dtype)
    return limits.min, limits.max


def exact_dtype(array: Array) -> torch.dtype:
    """The smallest type with an FFT that holds the array's values."""
    if isinstance(array, Tensor) and array.is_mps:  # which has no float64
        return torch.float32
    narrow = array.dtype.itemsize <= (4 if is_float(array) else 2)
    return torch.float32 if narrow else torch.float64


def to_tensor(array: Array) -> Tensor:
    """A contiguous copy in `exact_dtype`, which the caller may overwrite."""
    dtype = exact_dtype(array)
    if isinstance(array, Tensor):
        return array.to(dtype, copy=True, memory_format=torch.contiguous_format)
    return torch.from_numpy(np.array(array, f"f{dtype.itemsize}", order="C"))


def store(values: Tensor, target: Array) -> None:
    """Write `values`, which are in `exact_dtype` and get overwritten, so that nothing wraps."""
    beyond = None
    if not is_float(target):
        least, most = integer_range(target)
        # The largest 64-bit integers round up as floats, and would wrap on the way back.
        below = torch.tensor(float(most + 1), dtype=values.dtype)
        ceiling = min(most, below.nextafter(torch.zeros_like(below)).item())
        if ceiling < most:
            beyond = values > ceiling
        values.round_().clamp_(float(least), float(ceiling))
    elif target.dtype.itemsize < 4:
        limits = (torch.finfo if isinstance(target, Tensor) else np.finfo)(target.dtype)
        values.clamp_(float(limits.min), float(limits.max))

    if isinstance(target, Tensor):
        target.copy_(values)
        if beyond is not None:
            # torch 2.9 has no `where` for unsigned integers of over 8 bits.
            bits = target.view(getattr(torch, f"int{8 * target.itemsize}"))
            bits.copy_(torch.where(beyond, torch.full_like(target, most).view(bits.dtype), bits))
    else:
        target[...] = values.numpy()
        if beyond is not None:
            target[beyond.numpy()] = most
