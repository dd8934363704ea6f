"""The masks that arrays carry themselves: those of NumPy, astropy and torch."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def _is_from(value: object, package: str) -> bool:
    return any(kind.__module__.startswith(package) for kind in type(value).__mro__)


def _has_masks(value: object) -> bool:
    """Whether it is a list of masked planes, whose masks NumPy would drop."""
    return isinstance(value, list | tuple) and any(hasattr(each, "mask") for each in value)


def split_mask(value: Any) -> tuple[Any, NDArray | None]:
    """The plain values, and True where they are hidden; None if that is nowhere.

    A Dask array passes as it is, since only its chunks can tell.
    """
    mask: Any
    if _has_masks(value):
        parts = list(map(split_mask, value))
        masks = [np.broadcast_to(False if m is None else m, np.shape(part)) for part, m in parts]
        value, mask = np.stack([np.asarray(part) for part, _ in parts]), np.stack(masks)
    elif isinstance(value, np.ma.MaskedArray):
        value, mask = value.data, value.mask
    elif _is_from(value, "astropy.utils.masked"):
        value, mask = value.unmasked, value.mask
    elif _is_from(value, "astropy.nddata") and hasattr(value, "mask"):
        value, mask = value.data, False if value.mask is None else value.mask
    elif _is_from(value, "torch.masked"):  # whose mask is True for the valid pixels
        value, mask = value.get_data(), ~value.get_mask().numpy(force=True)
    else:
        return value, None
    mask = np.asarray(mask)
    is_used = mask.dtype.names is None and mask.any()
    return value, np.broadcast_to(mask.astype(bool, copy=False), value.shape) if is_used else None


def either(first: Any, second: Any) -> Any:
    """The union of two masks, each of which may be None."""
    return first if second is None else second if first is None else first | second
