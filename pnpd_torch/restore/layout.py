"""Which axes of the user's array are the stack, the channels and the picture."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from pnpd_torch.restore.arrays import Array

# Grey with alpha, RGB and RGBA: a last axis this short is not the width of a picture.
_MOST_COLOURS = 4


@dataclass(frozen=True)
class Layout:
    """The way between the user's axes and (*stack, C, *spatial)."""

    channel_axis: int | None
    stack: tuple[int, ...]
    channels: int
    spatial: tuple[int, ...]

    def arrange(self, array: Array) -> Array:
        """A view as (*stack, C, *spatial)."""
        if self.channel_axis is None:
            return array[(*[slice(None)] * len(self.stack), None)]
        move = Tensor.movedim if isinstance(array, Tensor) else np.moveaxis
        return move(array, self.channel_axis, len(self.stack))

    def split(self, index: Sequence[slice]) -> tuple[tuple[slice, ...], slice, tuple[slice, ...]]:
        """A window along the user's axes, as those of the stack, the channels and the picture."""
        rest = list(index)
        channels = slice(0, 1) if self.channel_axis is None else rest.pop(self.channel_axis)
        return tuple(rest[: len(self.stack)]), channels, tuple(rest[len(self.stack) :])

    def put_back(self, array: Array) -> Array:
        """The inverse of `arrange`, for NumPy and Dask."""
        if self.channel_axis is None:
            return array.squeeze(len(self.stack))
        return np.moveaxis(array, len(self.stack), self.channel_axis)


def find_layout(shape: Sequence[int], psf_shape: Sequence[int], channel_axis: object) -> Layout:
    """The layout of an image, if a PSF of (1, 1|C, *spatial) fits it."""
    shape, extents = tuple(shape), tuple(psf_shape[2:])
    axis = _check_channel_axis(channel_axis, shape)
    others = tuple(size for index, size in enumerate(shape) if index != axis)
    channels = 1 if axis is None else shape[axis]
    if len(others) < len(extents):
        besides = "" if axis is None else f" besides channel_axis={channel_axis}"
        fix = (
            "give a 2D PSF as (h, w), or one for each channel as (1, C, h, w)"
            if len(others) == 2
            else "give it rows and columns, and channel_axis only if it has channels too"
        )
        raise ValueError(
            f"image has shape {shape}, but a {len(extents)}D psf needs {len(extents)} axes"
            f"{besides}; {fix}"
        )
    if psf_shape[1] not in (1, channels):
        found = "channel_axis is not given" if axis is None else f"image has {channels}"
        raise ValueError(
            f"psf has {psf_shape[1]} channels, but {found}; give one PSF, or one for each channel "
            "along channel_axis"
        )
    stack, spatial = others[: -len(extents)], others[-len(extents) :]
    return Layout(axis, stack, channels, spatial)


def _check_channel_axis(axis: object, shape: tuple[int, ...]) -> int | None:
    if axis is None:
        if len(shape) > 2 and shape[-1] <= _MOST_COLOURS < max(shape[-3:-1]):
            raise ValueError(
                f"image has shape {shape}, whose last axis looks like channels; pass "
                "channel_axis=-1 (if that axis is the width, pass image[..., None] with it)"
            )
        return None
    if isinstance(axis, bool) or not isinstance(axis, numbers.Integral):
        raise TypeError(f"channel_axis must be a whole number such as -1, or None, not {axis!r}")
    if not -len(shape) <= int(axis) < len(shape):
        raise ValueError(
            f"channel_axis is {axis}, but image has shape {shape}; name one of its axes, "
            "or leave channel_axis out for a grey picture"
        )
    return int(axis) % len(shape)
