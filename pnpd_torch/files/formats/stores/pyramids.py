"""One level of a pyramid from the level before, for any factor."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from pnpd_torch.files.formats.stores import ngff
from pnpd_torch.files.formats.stores.contents import Image


def _edges(whole: int, count: int, factor: float, shift: float) -> NDArray:
    """Of a level's pixels along one axis, in pixels of the finest level."""
    if not factor > 0 or abs(whole / factor - count) >= 2:  # the scale is absent or wrong
        factor, shift = whole / count, 0
    # A translation places the centre of the first pixel. Without one, writers align the corners.
    return (shift + (1 - factor) / 2 if shift else 0) + factor * np.arange(count + 1)


def steps(image: Image) -> Iterator[tuple[str, str, list[NDArray]]]:
    """Each smaller level's path, that of the level before, and its pixels' edges in that one."""
    finest = image.levels[0]
    for multiscale in image.multiscales:
        first, *others = multiscale["datasets"]
        scale, shift = ngff.placement(ngff.changes_of(first), image.node, finest.ndim)
        before, known = finest, [np.arange(size + 1.0) for size in finest.shape]
        for dataset in others:
            level = image.node[dataset["path"]]
            own = ngff.placement(ngff.changes_of(dataset), image.node, finest.ndim)
            with np.errstate(divide="ignore", invalid="ignore"):
                places = own[0] / scale, np.nan_to_num((own[1] - shift) / scale)
            edges = list(map(_edges, finest.shape, level.shape, *places))
            inner = [(e - k[0]) / (k[1] - k[0]) for e, k in zip(edges, known, strict=True)]
            yield level.path, before.path, inner
            before, known = level, edges


def _means(values: NDArray, edges: NDArray, axis: int) -> NDArray:
    """Between each two edges, from the integral of the values along an axis."""
    values = np.moveaxis(values, axis, -1)
    low = edges[:-1].clip(0, values.shape[-1] - 0.5)  # a pixel past the end gets the last value
    high = np.maximum(edges[1:], 0.5).clip(max=values.shape[-1])
    sums = np.cumsum(values, axis=-1) - values

    def integral(places: NDArray) -> NDArray:
        whole = np.minimum(places.astype(int), values.shape[-1] - 1)
        return sums[..., whole] + (places - whole) * values[..., whole]

    return np.moveaxis((integral(high) - integral(low)) / (high - low), -1, axis)


def _block(larger: Any, edges: Sequence[NDArray], block_info: Any = None) -> NDArray:
    place = block_info[None]["array-location"]
    edges = [each[start : stop + 1] for each, (start, stop) in zip(edges, place, strict=True)]
    starts = [int(np.clip(e[0], 0, size - 1)) for e, size in zip(edges, larger.shape, strict=True)]
    stops = [max(int(np.ceil(e[-1])), start + 1) for e, start in zip(edges, starts, strict=True)]
    values = larger[tuple(map(slice, starts, stops))].astype(np.float64)
    for axis, (each, start) in enumerate(zip(edges, starts, strict=True)):
        if not np.array_equal(each - start, np.arange(values.shape[axis] + 1)):
            values = _means(values, each - start, axis)
    return (values if larger.dtype.kind == "f" else values.round()).astype(larger.dtype)


def shrunk(larger: Any, edges: Sequence[NDArray], chunks: Sequence[int]) -> da.Array:
    """Each pixel is the mean of the area that it covers in the Zarr array `larger`."""
    shape = tuple(len(each) - 1 for each in edges)
    return da.map_blocks(
        partial(_block, larger, edges),
        chunks=da.core.normalize_chunks(tuple(chunks), shape),
        meta=np.empty((0,) * len(shape), larger.dtype),
        token="shrink",
    )
