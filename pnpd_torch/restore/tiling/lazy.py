"""The same work as a Dask graph: a task that chooses for each picture, and one for each tile."""

import itertools
import sys
from collections.abc import Sequence
from functools import partial

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from pnpd_torch.masks import either, split_mask
from pnpd_torch.restore.choosing.job import Job
from pnpd_torch.restore.choosing.samples import sample_windows
from pnpd_torch.restore.layout import Layout
from pnpd_torch.restore.tiling.tiles import Tiling


def restore_later(
    job: Job,
    image: da.Array,
    mask: da.Array | None,
    layout: Layout,
    tiling: Tiling,
    samples: Sequence[Sequence[slice]] | None = None,
) -> da.Array:
    """A lazy result with the chunks of `image`. Its values do not depend on them.

    `samples` are the windows along each axis that the job chooses from, if not the usual ones.
    """
    sources = [layout.arrange(array) for array in (image, mask) if array is not None]
    leading = (*[(1,) * size for size in layout.stack], (layout.channels,))

    samples = samples or sample_windows(layout.spatial, job.psf.shape[2:])
    mosaics = [_gather(array, samples, joined=True) for array in sources]
    restorers = da.map_blocks(
        partial(_prepare, job, [len(windows) for windows in samples]),
        *mosaics,
        chunks=(1,) * sources[0].ndim,
        meta=np.empty((0,) * sources[0].ndim, object),
        token="deblur-choose",
    )

    windows = [[span.window for span in spans] for spans in tiling]
    cores = [tuple(span.core.stop - span.core.start for span in spans) for spans in tiling]
    restored = da.map_blocks(
        partial(_restore, tiling),
        restorers,
        *[_gather(array, windows, joined=False) for array in sources],
        chunks=(*leading, *cores),
        meta=np.empty((0,) * sources[0].ndim, image.dtype),
        token="deblur",
    )
    return _rechunk(layout.put_back(restored), image.chunks)


def _gather(array: da.Array, windows: Sequence[Sequence[slice]], joined: bool) -> da.Array:
    """Lay a grid of windows side by side, with a chunk for each, or `joined` for each picture."""
    first = array.ndim - len(windows)
    for axis, parts in enumerate(windows, start=first):
        array = da.concatenate([array[(*[slice(None)] * axis, part)] for part in parts], axis)
    sides = [-1 if joined else parts[0].stop - parts[0].start for parts in windows]
    return _rechunk(array, (*[1] * (first - 1), -1, *sides))


def _rechunk(array: da.Array, chunks: tuple) -> da.Array:
    """Build each chunk straight from those that it overlaps.

    A shuffle, or steps in between, would tie distant chunks together and keep them in memory.
    """
    return array.rechunk(chunks, threshold=sys.maxsize, method="tasks")


def _picture(block: NDArray, dimensions: int) -> NDArray:
    return np.asarray(block).reshape(block.shape[-dimensions - 1 :])


def _prepare(
    job: Job, counts: Sequence[int], mosaic: NDArray, mask: NDArray | None = None
) -> NDArray:
    def split(block: NDArray) -> list[NDArray]:
        parts = [_picture(block, len(counts))]
        for axis, count in enumerate(counts, start=1):
            parts = list(itertools.chain(*(np.split(part, count, axis) for part in parts)))
        return parts

    samples, mask = split(mosaic), either(mask, split_mask(mosaic)[1])
    restorer = job.prepare(samples, [None] * len(samples) if mask is None else split(mask))
    return np.full((1,) * mosaic.ndim, restorer, object)


def _restore(
    tiling: Tiling,
    restorer: NDArray,
    tile: NDArray,
    mask: NDArray | None = None,
    *,
    block_id: tuple[int, ...] = (),
) -> NDArray:
    dimensions, mask = len(tiling), either(mask, split_mask(tile)[1])
    kept = [spans[n].kept for spans, n in zip(tiling, block_id[-dimensions:], strict=True)]
    core = [part.stop - part.start for part in kept]
    result = np.empty((*tile.shape[:-dimensions], *core), tile.dtype)
    restorer.item().restore(
        _picture(tile, dimensions),
        None if mask is None else _picture(mask, dimensions),
        kept,
        _picture(result, dimensions),
    )
    return result
