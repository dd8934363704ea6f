"""The part of an image that is asked for, as NumPy would index it."""

import numbers
from collections.abc import Sequence
from typing import Any

from pnpd_torch.restore.tiles import Window

_FORMS = "region must be slices of the image's axes, such as numpy.s_[..., :200, 100:300]"


def check_region(region: object, shape: Sequence[int]) -> tuple[Window, tuple[int | slice, ...]]:
    """A slice for every axis, and the index that then drops the axes given by a whole number."""
    parts: list[Any] = (
        list(region) if isinstance(region, tuple) else [... if region is None else region]
    )
    if not all(part is ... or _is_index(part) or isinstance(part, slice) for part in parts):
        raise TypeError(f"{_FORMS}, not {region!r}")
    parts += [...] * (... not in parts)
    if parts.count(...) > 1 or len(parts) - 1 > len(shape):
        raise ValueError(f"region has too many axes for an image of shape {tuple(shape)}; {_FORMS}")
    at = parts.index(...)
    parts[at : at + 1] = [slice(None)] * (len(shape) - len(parts) + 1)
    window = []
    for axis, (part, size) in enumerate(zip(parts, shape, strict=True)):
        span = range(size)[part if isinstance(part, slice) else slice(part, part + 1 or None)]
        if span.step != 1 or not span:
            raise ValueError(
                f"region takes {part!r} of axis {axis}, whose size is {size}; give a part that "
                "holds at least one pixel, without a step"
            )
        window.append(slice(span.start, span.stop))
    return tuple(window), tuple(slice(None) if isinstance(p, slice) else 0 for p in parts)


def _is_index(part: object) -> bool:
    return isinstance(part, numbers.Integral) and not isinstance(part, bool)
