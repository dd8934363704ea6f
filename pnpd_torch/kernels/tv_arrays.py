"""Laying tensors out as the arrays that the TV kernels take."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pnpd_torch.kernels.compilation import array, launch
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
    shape = (batch * colours // channels, -1, height, math.prod(row_shape))
    outputs = point.new_empty(point.shape), point.new_empty(dual.shape), point.new_empty(batch)
    values = array(scalars)
    launch(
        tv_forward,
        point.numel(),
        *(array(tensor).reshape(shape) for tensor in (point, dual, current, *outputs[:2])),
        array(outputs[2]),
        values,
        split,
        inner,
        _row_reach(tuple(row_shape), tuple(weights), values.dtype),
        row_shape[-1],
        _groups(channels, axes, isotropic),
    )
    return outputs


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
    shape = (batch * colours // channels, -1, math.prod(spatial))
    grads = point.new_empty(point.shape), point.new_empty(dual.shape)
    values, grad_scalars = array(scalars), np.zeros((shape[0], 3))
    launch(
        tv_backward,
        point.numel(),
        *(array(t).reshape(shape) for t in (point, dual, grad_mean, grad_new_dual, *grads)),
        grad_scalars,
        values,
        split,
        inner,
        _reach(tuple(spatial), weights, values.dtype),
        np.array([math.prod(spatial[axis + 1 :]) for axis in range(axes)]),
        _groups(channels, axes, isotropic),
    )
    if split:
        grad_scalars[:, 0] = 0
    per_image = grad_scalars.reshape(batch, -1, 3).sum(axis=1).T
    return *grads, torch.from_numpy(per_image.astype(values.dtype, order="C"))
