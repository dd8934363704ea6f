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
from pnpd_torch.kernels.tv_plain import CASES, tv_plain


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


class _General:
    """The arrays of `tv_forward`, for images of (items, channels, height, *row_shape)."""

    def __init__(
        self,
        shape: Sequence[int],
        dtype: np.dtype,
        weights: Sequence[float],
        inner: int,
        *options: bool,
    ) -> None:
        (items, channels, height, *row_shape), (isotropic, split, bounded) = shape, options
        axes, length = len(weights), math.prod(row_shape)
        stride, workers = axes + bounded, count_workers(math.prod(shape))
        pad = whole_lines(1 if axes == 2 else row_shape[-1])
        self._workers = workers
        self._halo_rows = _halo_rows(items, channels * stride, height, workers, inner)
        self._no_map = np.empty((items, height, 0), dtype)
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

    def __call__(
        self, images: Sequence[NDArray], moved: NDArray, lam_map: Tensor | None, values: NDArray
    ) -> None:
        halos = images[1].reshape(-1, images[1].shape[-1]).take(self._halo_rows, axis=0)
        factors = self._no_map if lam_map is None else array(lam_map).reshape(*moved.shape, -1)
        tv_forward(self._workers, *images, halos, moved, factors, values, *self._constants)


@lru_cache(maxsize=32)
def _weights_and_reach(
    weights: tuple[float, ...], width: int, dtype: np.dtype
) -> tuple[NDArray, NDArray]:
    reach = lines([width + 1], dtype)
    reach[:] = weights[-1]
    reach[0] = reach[-1] = 0
    return np.array(weights, dtype), reach


class _Plain:
    """The same for `tv_plain`."""

    def __init__(
        self, shape: Sequence[int], dtype: np.dtype, weights: Sequence[float], inner: int
    ) -> None:
        _, channels, _, *row_shape = shape
        axes, length = len(weights), math.prod(row_shape)
        self._workers = workers = count_workers(math.prod(shape))
        halos = lines((2 * workers, channels * axes, inner + 1, length), dtype)
        halos[..., -1] = 0  # the neighbour of a row's first pixel, which has no weight
        self._constants = (
            *_weights_and_reach(tuple(weights), row_shape[-1], dtype),
            halos,
            scratch((workers, inner + 3, channels, length + 2), dtype),
            CASES.index((channels, axes)),
        )

    def __call__(
        self, images: Sequence[NDArray], moved: NDArray, lam_map: None, values: NDArray
    ) -> None:
        point, dual, current, mean, new_dual = images
        if new_dual is not dual:
            np.copyto(new_dual, dual)
        arrays = point, new_dual, current, mean, moved, values, *self._constants
        tv_plain(self._workers, *arrays, phases=min(self._workers, 2))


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
        bounded: bool,
        mapped: bool,
    ) -> None:
        batch, colours, height, *row_shape = like.shape
        channels, dtype = colours if coupled else 1, array_dtype(like.dtype)
        items = batch * colours // channels
        self._shape = items, -1, height, math.prod(row_shape)
        self._known: list[tuple[Tensor, NDArray]] = []
        """The dual and the two means, each with its array."""
        # One sum a row, added up in order, makes the norm independent of the threads.
        self._moved = np.empty((items, height))
        self._moved_by_image = self._moved.reshape(batch, -1)
        self._scalars = np.empty((5 if bounded else 3, batch), dtype)
        given = (items, channels, height, *row_shape), dtype, weights, inner
        is_plain = isotropic and not (split or bounded or mapped)
        self._kernel: Any = (
            _Plain(*given)
            if is_plain and (channels, len(weights)) in CASES
            else _General(*given, isotropic, split, bounded)
        )

    def _view(self, tensor: Tensor) -> NDArray:
        for known, view in self._known:
            if known is tensor:
                return view
        return array(tensor).reshape(self._shape)

    def __call__(
        self,
        point: Tensor,
        dual: Tensor,
        current: Tensor,
        lam_map: Tensor | None,
        scalars: Iterable[Scalar],
        new_dual: Tensor | None = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        new_dual, known, view = dual if new_dual is None else new_dual, self._known, self._view
        if len(known) < 3:
            mean = torch.empty_like(point, memory_format=torch.contiguous_format)
            known.append((mean, view(mean)))
            if len(known) == 1:
                known.insert(0, (new_dual, view(new_dual)))
        else:
            known[1:] = known[2], known[1]
        (mean, mean_view), values = known[-1], table(scalars, self._scalars)
        images = view(point), view(dual), view(current), mean_view, view(new_dual)
        self._kernel(images, self._moved, lam_map, values)
        change = np.sqrt(np.add.reduce(self._moved_by_image, 1)).astype(values.dtype)
        return mean, new_dual, torch.from_numpy(change)


def forward(
    point: Tensor, dual: Tensor, current: Tensor, lam_map: Tensor, scalars: Tensor, *options: Any
) -> tuple[Tensor, Tensor, Tensor]:
    weights, inner, coupled, isotropic, split = options
    step = Forward(
        point, weights, inner, coupled, isotropic, split, len(scalars) > 3, lam_map.numel() > 0
    )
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
