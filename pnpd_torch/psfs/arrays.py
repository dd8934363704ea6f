"""From the user's arrays and tensors to NumPy, and back."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from pnpd_torch.masks import split_mask
from pnpd_torch.validation import refuse_field


def real_array(name: str, value: Any) -> NDArray:
    """A picture or a volume as a NumPy array. What a masked array hides becomes NaN."""
    refuse_field(name, value)
    value, hidden = split_mask(value.compute() if hasattr(value, "dask") else value)
    if isinstance(value, Tensor):
        value = value.detach().cpu()
        value = (value.double() if value.is_floating_point() else value).numpy(force=True)
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be an array or a tensor of real numbers; read a file first")
    if array.ndim not in (2, 3) or array.size == 0:
        raise ValueError(
            f"{name} has shape {array.shape}; give one channel of it, as (h, w) or (d, h, w)"
        )
    return array if hidden is None else np.where(hidden, np.nan, array)


def in_kind_of(given: object, psf: NDArray) -> Any:
    """A tensor on the same device for a tensor, and otherwise the array."""
    if not isinstance(given, Tensor):
        return psf
    return (given if given.is_floating_point() else given.new_empty(0).float()).new_tensor(psf)
