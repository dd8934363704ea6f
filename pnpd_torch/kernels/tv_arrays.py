"""Laying tensors out as the arrays that the TV kernels take."""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pnpd_torch.batches import Scalar
from pnpd_torch.kernels.memory import array, array_dtype, lines, scratch, table, whole_lines
from pnpd_torch.kernels.threads import count_workers
from pnpd_torch.kernels.tv_backward import tv_backward
from pnpd_torch.kernels.tv_forward import tv_forward


def _reach(shape: tuple[int, ...], weights: Sequence[float], dtype: np.dtype) -> NDArray:
    """For each trailing axis its weight at every pixel, zero where no neighbour lies ahead."""
    size = len(weights) * math.prod(shape)
    reach = scratch([size], dtype)[:size].reshape(len(weights), *shape)
    for axis, weight in enumerate(weights):
        reach[axis] = weight
        if axis - len(weights) >= -len(shape):
            np.moveaxis(reach[axis], axis - len(weights), 0)[-1] = 0
    return reach.reshape(len(weights), -1)


_row_reach = lru_cache(maxsize=8)(_reach)


@lru_cache(maxsize=32)
def _groups(channels: int, axes: int, stride: int, isotropic: bool) -> NDArray:
    """The components of the dual that are projected together, one group a row."""
    components = np.arange(channels)[:, None] * stride + np.arange(axes)
    return components.reshape(1, -1) if isotropic else components.T.copy()


@lru_cache(maxsize=32)
def _halo_rows(items: int, components: int, height: int, workers: int, inner: int) -> NDArray:
    """The numbers of a dual's rows just outside each share: (workers, 2·inner + 1, components)."""
    cuts = items * height * np.arange(workers + 1)[:, None] // workers
    outside = np.hstack([cuts[:-1] + np.arange(-inner - 1, 0), cuts[1:] + np.arange(inner)])
    item, row = np.divmod(outside[..., None] % (items * height), height)
    return (item * components + np.arange(components)) * height + row


class Forward:
    """`tv_step` for images like `like`, with its memory laid out once.

    The means take turns in two tensors, so each holds until the next call but one. The dual is
    overwritten, unless a call gives a `new_dual`.
    """

    def __init__(
        self,
        like: Tensor,
        weights: Sequence[float],
        inner: int,
        coupled: bool,
        isotropic: bool,
        split: bool,
        bounded: bool = False,
    ) -> None:
        batch, colours, height, *row_shape = like.shape
        channels, axes = colours if coupled else 1, len(weights)
        stride = axes + bounded
        items, length = batch * colours // channels, math.prod(row_shape)
        workers, dtype = count_workers(like.numel()), array_dtype(like.dtype)
        pad = whole_lines(1 if axes == 2 else row_shape[-1])
        self._workers, self._shape = workers, (items, -1, height, length)
        self._halo_rows = _halo_rows(items, channels * stride, height, workers, inner)
        self._means: list[Tensor] = []
        self._no_map = np.empty((items, height, 0), dtype)
        self._views: dict[Tensor, NDArray] = {}
        # One sum a row, added up in order, makes the norm independent of the threads.
        self._moved = np.empty((items, height))
        self._moved_by_image = self._moved.reshape(batch, -1)
        self._scalars = np.empty((5 if bounded else 3, batch), dtype)
        self._constants = (
            _row_reach(tuple(row_shape), tuple(weights), dtype),
            _groups(channels, axes, stride, isotropic),
            row_shape[-1],
            pad,
            int(split),
            scratch((workers, inner + 1, 2, channels * stride, pad + length), dtype),
            scratch((workers, inner + 1, 2, channels, length + pad), dtype),
            scratch((workers, length), dtype),
        )

    def _view(self, tensor: Tensor) -> NDArray:
        known = self._views.get(tensor)
        return array(tensor).reshape(self._shape) if known is None else known

    def __call__(
        self,
        point: Tensor,
        dual: Tensor,
        current: Tensor,
        lam_map: Tensor | None,
        scalars: Iterable[Scalar],
        new_dual: Tensor | None = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        new_dual = dual if new_dual is None else new_dual
        if len(self._means) < 2:
            self._means.insert(0, point.new_empty(point.shape))
            self._views |= {tensor: self._view(tensor) for tensor in (self._means[0], new_dual)}
        else:
            self._means.reverse()
        mean, values = self._means[0], table(scalars, self._scalars)
        images = [self._view(tensor) for tensor in (point, dual, current, mean, new_dual)]
        halos = images[1].reshape(-1, self._shape[-1]).take(self._halo_rows, axis=0)
        factors = (
            self._no_map if lam_map is None else array(lam_map).reshape(*self._moved.shape, -1)
        )
        tv_forward(self._workers, *images, halos, self._moved, factors, values, *self._constants)
        change = np.sqrt(np.add.reduce(self._moved_by_image, 1)).astype(values.dtype)
        return mean, new_dual, torch.from_numpy(change)


def forward(
    point: Tensor, dual: Tensor, current: Tensor, lam_map: Tensor, scalars: Tensor, *options: Any
) -> tuple[Tensor, Tensor, Tensor]:
    weights, inner, coupled, isotropic, split = options
    step = Forward(point, weights, inner, coupled, isotropic, split, len(scalars) > 3)
    return step(
        point,
        dual,
        current,
        lam_map if lam_map.numel() else None,
        scalars,
        dual.new_empty(dual.shape),
    )


def backward(
    point: Tensor,
    dual: Tensor,
    grad_mean: Tensor,
    grad_new_dual: Tensor,
    lam_map: Tensor,
    scalars: Tensor,
    weights: Sequence[float],
    inner: int,
    coupled: bool,
    isotropic: bool,
    split: bool,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    batch, colours, *spatial = point.shape
    channels, axes = colours if coupled else 1, len(weights)
    stride = dual.shape[2]
    items, pixels = batch * colours // channels, math.prod(spatial)
    shifts = np.array([math.prod(spatial[axis + 1 :]) for axis in range(axes)])
    values, workers = array(scalars), min(count_workers(point.numel()), items)
    grads = point.new_empty(point.shape), point.new_empty(dual.shape)
    grad_map = point.new_zeros(lam_map.shape)
    grad_scalars = np.zeros((items, len(values)))
    duals = lines((workers, inner + 2, channels * stride, shifts[0] + pixels), values.dtype)
    primals = lines((workers, channels, pixels + shifts[0]), values.dtype)
    duals[..., : shifts[0]] = primals[..., pixels:] = 0
    tv_backward(
        workers,
        *[
            array(tensor).reshape(items, -1, pixels)
            for tensor in (point, dual, grad_mean, grad_new_dual, *grads)
        ],
        *[array(each).reshape(items, each.numel() // items) for each in (lam_map, grad_map)],
        grad_scalars,
        values,
        _reach(tuple(spatial), weights, values.dtype),
        shifts,
        _groups(channels, axes, stride, isotropic),
        int(split),
        lines((workers, inner + 2, channels, pixels), values.dtype),
        duals,
        primals,
        lines((workers, 2, pixels), values.dtype),
    )
    if split:
        grad_scalars[:, 0] = 0
    per_image = grad_scalars.reshape(batch, -1, len(values)).sum(axis=1).T
    return *grads, grad_map, torch.from_numpy(per_image.astype(values.dtype, order="C"))
