"""Scheduling the work as a Dask graph: a task to choose for each picture, and one for a block."""

import itertools
import sys
import warnings
from collections.abc import Sequence
from functools import partial

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from pnpd_torch.masks import either, split_mask
from pnpd_torch.restore.choice import Choice
from pnpd_torch.restore.deciding import decide
from pnpd_torch.restore.progress import Progress
from pnpd_torch.restore.source import Source
from pnpd_torch.restore.tiles import Grid, Window, sizes, whole
from pnpd_torch.restore.work import Target, Work


def choose_later(work: Work, source: Source, uncropped: Source, warns: bool) -> da.Array:
    """The choices as an array of objects with the axes of `source`, and a chunk for each."""
    ndim, stack = source.pixels.ndim, work.layout.stack
    parts = _gather(source, work.samples, work, joined=True)
    parts += _gather(uncropped, work.fields, work, joined=True) if work.fields else []
    single = {
        "chunks": (1,) * ndim,
        "meta": np.empty((0,) * ndim, object),
        "token": "deblur-choose",
    }
    choices = da.map_blocks(partial(_choose, work, source.nan_is_missing, warns), *parts, **single)
    # Dask would fuse a series' one task into each that reads it, were this not between them.
    choices = da.broadcast_to(choices, (*stack, *choices.shape[len(stack) :]), chunks=(1,) * ndim)
    if not work.frame_samples:
        return choices
    parts = _gather(source, work.frame_samples, work, joined=True)
    choose = partial(_choose_for_frame, work, source.nan_is_missing)
    return da.map_blocks(choose, choices, *parts, **single)


def as_lazy(choices: Sequence[Choice], work: Work) -> da.Array:
    shape = (*work.layout.stack, 1, *[1] * len(work.layout.spatial))
    return da.from_array(np.array(choices, object).reshape(shape), 1, name=False)


def restore_later(
    work: Work, source: Source, choices: da.Array, region: Window, dtype: np.dtype, misfit: bool
) -> Target:
    """A region of each picture of `source`. The values do not depend on its chunks."""
    blocks, ndim = work.blocks(region), source.pixels.ndim
    both = np.dtype([("image", dtype), ("misfit", np.float32)]) if misfit else dtype
    restored = da.map_blocks(
        partial(_restore, work, source.nan_is_missing, blocks, both),
        choices,
        *_surroundings(work, source, region),
        chunks=(
            *choices.chunks[: -len(blocks) - 1],
            (work.layout.channels,),
            *(sizes(tuple(b)) for b in blocks),
        ),
        meta=np.empty((0,) * ndim, both),
        token="deblur",
    )
    return Target(restored["image"], restored["misfit"]) if misfit else Target(restored, None)


def set_into(pixels: da.Array, part: Target | None, window: Window, misfit: bool) -> Target:
    """The pixels, and a misfit of NaN, with a restored part in this window of them."""
    unknown = da.full(pixels.shape, np.nan, dtype="f4", chunks=pixels.chunks) if misfit else None
    target = Target(pixels.copy(), unknown)
    for around, inside in zip(target, part or (None, None), strict=True):
        if around is not None and inside is not None:
            around[..., *window] = inside
    return target


def count_later(work: Work, source: Source, choices: da.Array) -> da.Array:
    """The defects of each picture, as (*stack, 2)."""
    region, stack = whole(work.layout.spatial), work.layout.stack
    blocks = work.blocks(region)
    counts = da.map_blocks(
        partial(_count, work, source.nan_is_missing, blocks),
        choices,
        *_surroundings(work, source, region),
        chunks=(*[1] * len(stack), 2, *[1] * len(blocks)),
        meta=np.empty((0,) * choices.ndim, int),
        token="deblur-count",
    )
    return counts.sum(axis=tuple(range(-len(blocks), 0)))


def _surroundings(work: Work, source: Source, region: Window) -> list[da.Array | None]:
    """With a chunk for each block, which holds all that its task may read."""
    windows = [
        [work.reach((*region[:axis], core, *region[axis + 1 :]))[axis] for core in cores]
        for axis, cores in enumerate(work.blocks(region))
    ]
    return _gather(source, windows, work, joined=False)


def rechunk(array: da.Array, chunks: tuple) -> da.Array:
    """Build each chunk straight from those that it overlaps.

    A shuffle, or steps in between, would tie distant chunks together and keep them in memory.
    """
    return array.rechunk(chunks, threshold=sys.maxsize, method="tasks")


def _gather(source: Source, grid: Grid, work: Work, joined: bool) -> list[da.Array | None]:
    """The pixels and the mask under a grid, side by side: a chunk for each window, or `joined`."""
    dimensions = len(work.layout.spatial)
    axes = [
        axis for axis in range(source.pixels.ndim) if axis != source.pixels.ndim - dimensions - 1
    ]
    chunks: list[object] = [*[1] * (len(axes) - dimensions), *[-1] * (dimensions + 1)]
    gathered = [source.pixels, source.mask]
    for axis, parts in zip(axes[-len(grid) :], grid, strict=True):
        chunks[axis], before = -1 if joined else sizes(tuple(parts)), [slice(None)] * axis
        gathered = [
            a if a is None else da.concatenate([a[*before, p] for p in parts], axis)
            for a in gathered
        ]
    return [None if each is None else rechunk(each, tuple(chunks)) for each in gathered]


def _source(pixels: NDArray, mask: NDArray | None, nan_is_missing: bool, ndim: int) -> Source:
    """A chunk with only its last axes. It may have a mask of its own."""
    pixels, hidden = split_mask(pixels)
    whole = Source(np.asarray(pixels), either(mask, hidden), nan_is_missing)
    return whole[(0,) * (pixels.ndim - ndim)]


def _apart(
    work: Work, nan_is_missing: bool, grid: Grid | None, pair: Sequence[NDArray]
) -> list[Source]:
    """The windows of a grid, from the pixels and the mask that were gathered under it."""
    if grid is None:
        return []
    ends = (itertools.accumulate(sizes(tuple(parts)), initial=0) for parts in grid)
    packed = [[slice(*each) for each in itertools.pairwise(axis)] for axis in ends]
    mosaic = _source(pair[0], pair[1], nan_is_missing, len(grid) + 1)
    return mosaic.parts(packed, len(work.layout.spatial))


def _choose_for_frame(
    work: Work, nan_is_missing: bool, chosen: NDArray, *mosaic: NDArray
) -> NDArray:
    work.step()
    samples = _apart(work, nan_is_missing, work.frame_samples, mosaic)
    return np.full(chosen.shape, work.choose_for_frame(chosen.item(), samples), object)


def _choose(work: Work, nan_is_missing: bool, warns: bool, *mosaics: NDArray) -> NDArray:
    apart = partial(_apart, work, nan_is_missing)
    work.step()
    choice = work.choose(apart(work.samples, mosaics), apart(work.fields, mosaics[2:]), work.step)
    for warning in choice.warnings * warns:
        warnings.warn(warning, stacklevel=1)
    return np.full((1,) * mosaics[0].ndim, choice, object)


def _restore(
    work: Work,
    nan_is_missing: bool,
    blocks: Grid,
    dtype: np.dtype,
    chosen: NDArray,
    pixels: NDArray,
    mask: NDArray | None,
    *,
    block_id: tuple[int, ...] = (),
) -> NDArray:
    block = tuple(cores[n] for cores, n in zip(blocks, block_id[-len(blocks) :], strict=True))
    result = np.empty((work.layout.channels, *sizes(block)), dtype)
    target = Target(result["image"], result["misfit"]) if dtype.names else Target(result, None)
    source = _source(pixels, mask, nan_is_missing, result.ndim)
    choice = decide(work.request, chosen.item().measured)  # the strength may be another
    work.restore(choice, source, work.reach(block), block, target, Progress(work.step))
    return result[(None,) * (pixels.ndim - result.ndim)]


def _count(
    work: Work,
    nan_is_missing: bool,
    blocks: Grid,
    chosen: NDArray,
    pixels: NDArray,
    mask: NDArray | None,
    *,
    block_id: tuple[int, ...] = (),
) -> NDArray:
    block = tuple(cores[n] for cores, n in zip(blocks, block_id[-len(blocks) :], strict=True))
    source = _source(pixels, mask, nan_is_missing, len(blocks) + 1)
    counts = work.count_defects(chosen.item(), source, work.reach(block), block)
    return counts.reshape(*[1] * len(work.layout.stack), 2, *[1] * len(blocks))
