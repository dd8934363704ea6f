"""Checks of single arguments, for use at the public edge."""

import math
import numbers
import warnings
from collections.abc import Collection, Iterable

from torch import Tensor

from pnpd_torch.tracking import is_free, is_readable, may_have_overflowed


def is_finite(tensor: Tensor) -> bool:
    # A sum is much faster than a test of each value, which is needed only if the sum overflows.
    return math.isfinite(tensor.detach().sum()) or bool(tensor.isfinite().all())


def check_count(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def check_number(name: str, value: object, *, zero: bool = False, most: float = math.inf) -> float:
    """A finite number above zero (or from zero on, with `zero`) and at most `most`."""
    if isinstance(value, Tensor) and value.numel() == 1:
        if value.requires_grad:
            raise ValueError(
                f"{name} requires a gradient, which would be cut here; detach it, or give a "
                "solver's call one tensor for all iterations, such as torch.stack(values)[None]"
            )
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}")
    number = float(value)
    if not 0 <= number < math.inf or (number == 0 and not zero) or number > most:
        limit = f" and at most {most:g}" if most < math.inf else ""
        raise ValueError(
            f"{name} must be a finite number {'of at least' if zero else 'above'} 0{limit}, "
            f"not {number:g}"
        )
    return number


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def refuse_field(name: str, value: object) -> None:
    """A `PSFField` lies in a higher layer, so it is known by what it holds."""
    if hasattr(value, "psfs") and hasattr(value, "nodes"):
        raise TypeError(f"{name} cannot be a PSFField here; give one of its psfs")


def check_tensor(name: str, value: object) -> Tensor:
    """A real floating-point tensor that is not empty."""
    if not isinstance(value, Tensor):
        refuse_field(name, value)
        raise TypeError(
            f"{name} must be a torch.Tensor, not {type(value).__name__}; "
            "convert it with torch.as_tensor, or call deblur(), which takes arrays"
        )
    if value.is_complex():
        raise TypeError(f"{name} is complex; pass its real part or its magnitude")
    if not value.is_floating_point():
        raise TypeError(
            f"{name} must be a floating-point tensor, not {value.dtype}; convert it with .float(), "
            "or call deblur(), which takes integers"
        )
    if value.numel() == 0:
        raise ValueError(f"{name} is empty (shape {tuple(value.shape)}); pass at least one pixel")
    return value


def has_overflowed(name: str, tensor: Tensor) -> bool:
    """Whether a network has left NaN or infinities in it. They pass, as through any layer."""
    if not (may_have_overflowed(tensor) and is_readable(tensor)) or is_finite(tensor):
        return False
    warnings.warn(
        f"{name} holds NaN or infinite values, and so will the result. A gradient scaler skips "
        "such a step; without one, look for their source in the layers before",
        RuntimeWarning,
        stacklevel=3,
    )
    return True


def check_finite(name: str, tensor: Tensor, fix: str, given: Tensor | None = None) -> None:
    """`given` is the argument itself, if `tensor` was made from it."""
    if not is_readable(tensor) or is_finite(tensor):
        return
    if not has_overflowed(name, tensor if given is None else given):
        count = int((~tensor.isfinite()).sum())
        raise ValueError(f"{name} holds {count} NaN or infinite values; {fix}")


def check_fixed_size(sizes: Iterable[int]) -> None:
    """ONNX would drop the condition on the size, and give other results without a word."""
    if any(map(is_free, sizes)):
        raise ValueError(
            "a shipped model is exported for one picture size; leave only the batch free, or "
            "export a solver, which takes any size"
        )
