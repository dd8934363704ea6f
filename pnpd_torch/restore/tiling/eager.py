"""Restoring an array that is at hand, picture by picture and tile by tile."""

import itertools
from collections.abc import Callable, Iterable

import numpy as np

from pnpd_torch.restore import arrays
from pnpd_torch.restore.arrays import Array
from pnpd_torch.restore.choosing.job import Job
from pnpd_torch.restore.choosing.samples import sample_windows
from pnpd_torch.restore.layout import Layout
from pnpd_torch.restore.missing import count_unusable, read, refuse_unusable
from pnpd_torch.restore.tiling.tiles import Tiling, tiles_of


def restore_now(
    job: Job,
    image: Array,
    mask: Array | None,
    layout: Layout,
    tiling: Tiling,
    progress: Callable[[int, int], object] | None,
    report: Callable[[str], object] | None,
    result: Array | None = None,
) -> Array:
    result = arrays.empty_like(image) if result is None else result
    source, target = layout.arrange(image), layout.arrange(result)
    mask = None if mask is None else layout.arrange(mask)
    planes, tiles = list(np.ndindex(layout.stack)), tiles_of(tiling)
    samples = list(itertools.product(*sample_windows(layout.spatial, job.psf.shape[2:])))

    def part(array: Array | None, plane: tuple[int, ...], window: Iterable[slice]) -> Array:
        return None if array is None else array[(*plane, slice(None), *window)]

    if arrays.is_float(image):
        # A bad value in the last tile must not wait for all the others to be restored.
        counts = np.zeros(2, int)
        for plane, tile in itertools.product(planes, tiles):
            core = [span.core for span in tile]
            values = read(part(source, plane, core), part(mask, plane, core), job.nan_is_missing)[0]
            counts += count_unusable(values)
            del values
        refuse_unusable(*counts.tolist())

    tick = None
    for plane in planes:
        restorer = job.prepare(
            [part(source, plane, window) for window in samples],
            [part(mask, plane, window) for window in samples],
        )
        if plane == planes[0]:
            if report is not None:
                in_tiles = f"; in {len(tiles)} tiles" * (len(tiles) > 1)
                of_stack = f"; chosen anew for each of {len(planes)} pictures" * (len(planes) > 1)
                report(restorer.describe() + in_tiles + of_stack)
            if progress is not None:
                tick = _counter(progress, len(planes) * len(tiles) * restorer.plan.iterations)
        for tile in tiles:
            window, core = [span.window for span in tile], [span.core for span in tile]
            restorer.restore(
                part(source, plane, window),
                part(mask, plane, window),
                [span.kept for span in tile],
                part(target, plane, core),
                tick,
            )
    return result


def _counter(progress: Callable[[int, int], object], total: int) -> Callable[[], None]:
    done = itertools.count(1)

    def tick() -> None:
        progress(next(done), total)

    return tick
