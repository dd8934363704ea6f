"""An `xarray.DataArray` is restored as its data, and gets its labels back."""

import sys
from typing import Any

from pnpd_torch.restore.arrays import Array


def is_labelled(value: object) -> bool:
    # Whoever has one has imported xarray, which is no dependency of ours.
    return isinstance(value, getattr(sys.modules.get("xarray"), "DataArray", ()))


def plain(value: Any, like: Any = None) -> Any:
    """Its data, which stays lazy. A mask is spread over the dimensions of the image `like`."""
    if not is_labelled(value):
        return value
    if is_labelled(like) and set(value.dims) <= set(like.dims):
        value = value.variable.set_dims({**like.sizes, **value.sizes})
    return value.data


def axis_number(image: Any, axis: Any, name: str = "channel_axis") -> Any:
    """A dimension may be given by its name."""
    if not (is_labelled(image) and isinstance(axis, str)):
        return axis
    if axis not in image.dims:
        raise ValueError(f"{name} {axis!r} is no dimension of image; give one of {image.dims}")
    return image.dims.index(axis)


def labelled(like: Any, image: Array, misfit_map: Array | None) -> tuple[Any, Any]:
    """The map has the coordinates alone, since a name, a unit and a packing are the image's."""
    result = like.copy(deep=False, data=image)
    if misfit_map is None:
        return result, None
    return result, type(like)(misfit_map, coords=like.coords, dims=like.dims, name="misfit")
