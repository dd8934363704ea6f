"""Laying tensors out as the arrays that the TV kernels take."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pnpd_torch.kernels.compilation import array
from pnpd_torch.kernels.threads import count_workers
from pnpd_torch.kernels.tv_backward import tv_backward
from pnpd_torch.kernels.tv_forward import tv_forward


def _reach(shape: tuple[int, ...], weights: Sequence[float], dtype: np.dtype) -> NDArray:
    """For each trailing axis its weight at every pixel, zero where no neighbour lies ahead."""
    reach = np.empty((len(weights), *shape), dtype)
    for axis, weight in enumerate(weights):
        reach[axis] = weight
        if axis - len(weights) >= -len(shape):
            np.moveaxis(reach[axis], axis - len(weights), 0)[-1] = 0
    return reach.reshape(len(weights), -1)


_row_reach = lru_cache(maxsize=8)(_reach)


@lru_cache(maxsize=32)
def _groups(channels: int, axes: int, isotropic: bool) -> NDArray:
    """The components of the dual that are projected together, one group a row."""
    components = np.arange(channels * axes).reshape(channels, axes)
    return components.reshape(1, -1) if isotropic else components.T.copy()


def forward(
    point: Tensor,
    dual: Tensor,
    current: Tensor,
    scalars: Tensor,
    weights: Sequence[float],
    inner: int,
    coupled: bool,
    isotropic: bool,
    split: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    batch, colours, height, *row_shape = point.shape
    channels, axes = colours if coupled else 1, len(weights)
    items, length = batch * colours // channels, math.prod(row_shape)
    pad = 16 if axes == 2 else row_shape[-1]
    values, workers = array(scalars), count_workers(point.numel())
    outputs = point.new_empty(point.shape), point.new_empty(dual.shape)
    # One sum a row, added up in order, makes the norm independent of the threads.
    moved = np.zeros((items, height))
    tv_forward(
        workers,
        *[array(t).reshape(items, -1, height, length) for t in (point, dual, current, *outputs)],
        moved,
        values,
        _row_reach(tuple(row_shape), tuple(weights), values.dtype),
        _groups(channels, axes, isotropic),
        row_shape[-1],
        int(split),
        np.zeros((workers, inner + 1, 2, channels * axes, pad + length), values.dtype),
        np.zeros((workers, inner + 1, 2, channels, length + pad), values.dtype),
        np.empty((workers, length), values.dtype),
    )
    change = np.sqrt(moved.reshape(batch, -1).sum(axis=1)).astype(values.dtype)
    return *outputs, torch.from_numpy(change)


def backward(
    point: Tensor,
    dual: Tensor,
    grad_mean: Tensor,
    grad_new_dual: Tensor,
    scalars: Tensor,
    weights: Sequence[float],
    inner: int,
    coupled: bool,
    isotropic: bool,
    split: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    batch, colours, *spatial = point.shape
    channels, axes = colours if coupled else 1, len(weights)
    items, pixels = batch * colours // channels, math.prod(spatial)
    shifts = np.array([math.prod(spatial[axis + 1 :]) for axis in range(axes)])
    values, workers = array(scalars), min(count_workers(point.numel()), items)
    grads = point.new_empty(point.shape), point.new_empty(dual.shape)
    grad_scalars = np.zeros((items, 3))
    tv_backward(
        workers,
        *[
            array(tensor).reshape(items, -1, pixels)
            for tensor in (point, dual, grad_mean, grad_new_dual, *grads)
        ],
        grad_scalars,
        values,
        _reach(tuple(spatial), weights, values.dtype),
        shifts,
        _groups(channels, axes, isotropic),
        int(split),
        np.empty((workers, inner + 2, channels, pixels), values.dtype),
        np.zeros((workers, inner + 2, channels * axes, shifts[0] + pixels), values.dtype),
        np.zeros((workers, channels, pixels + shifts[0]), values.dtype),
        np.empty((workers, 2, pixels), values.dtype),
    )
    if split:
        grad_scalars[:, 0] = 0
    per_image = grad_scalars.reshape(batch, -1, 3).sum(axis=1).T
    return *grads, torch.from_numpy(per_image.astype(values.dtype, order="C"))
