"""The work that arrays and Dask share: choosing for a picture, and restoring a block of it.

Dask must lay out its tasks before a pixel is read. So a picture is first cut into *blocks*, by its
shape and the request alone. Once its method is chosen, a block is one *tile*, or is cut into
several if the method needs more room than was foreseen. Arrays go the same way, so both agree.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import EllipsisType
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pnpd_torch.defects.search import Defects, find
from pnpd_torch.masks import either
from pnpd_torch.operators.field import PlacedField
from pnpd_torch.restore import arrays
from pnpd_torch.restore.arrays import Array
from pnpd_torch.restore.choice import Choice
from pnpd_torch.restore.deciding import WIDEST_ESTIMATED_MARGIN, decide
from pnpd_torch.restore.guard import Shot
from pnpd_torch.restore.layout import Layout
from pnpd_torch.restore.measurements import measure, measure_frame
from pnpd_torch.restore.methods import Tile, footprint_of
from pnpd_torch.restore.misfit import misfit_of
from pnpd_torch.restore.progress import Progress
from pnpd_torch.restore.request import Request
from pnpd_torch.restore.samples import Sample, sample_windows
from pnpd_torch.restore.source import Source
from pnpd_torch.restore.tally import Tally
from pnpd_torch.restore.tiles import (
    Footprint,
    Grid,
    Window,
    check_memory,
    cut,
    least_memory,
    sizes,
    widened,
    within,
)

# A smaller tile is searched with its surroundings, as far as it falls short of this side.
_SEARCHED = 384


class Target(NamedTuple):
    """Where the results go, as (..., C, *spatial)."""

    image: Array
    misfit: Array | None

    def part(self, *index: int | slice | EllipsisType) -> "Target":
        return Target(self.image[index], None if self.misfit is None else self.misfit[index])


@dataclass(frozen=True)
class Work:
    """A call without its pixels. With `only`, its picture is the box around that region."""

    request: Request
    layout: Layout
    psf: NDArray | None
    dtype: torch.dtype
    """That in which the pixels are read."""
    field: PlacedField | None = None
    """The given blur, if it varies over the picture. `psf` is then the mean of its PSFs."""
    on_step: Callable[[], None] | None = None
    """Called within Dask's tasks, which it stops by raising. It serves in one process only."""

    def step(self, *_: int) -> None:
        if self.on_step is not None:
            self.on_step()

    @property
    def samples(self) -> Grid:
        """Of a picture; or along all axes but the channels', of a series."""
        return self._samples(self.layout.stack * self.request.series)

    @property
    def frame_samples(self) -> Grid | None:
        """Of each picture of a series, if its own darkness counts."""
        return self._samples(()) if self.request.series and not self.request.keeps_units else None

    def _samples(self, stack: tuple[int, ...]) -> Grid:
        extents = (1, 1) if self.psf is None else self.psf.shape[2:]
        grid = sample_windows((*stack, *self.layout.spatial), extents)
        return grid if self.request.only is None else self.request.only.aimed(grid)

    @property
    def fields(self) -> Grid | None:
        """Where in the uncropped picture the blur is sought, if it is."""
        return self.request.search.fields(self.layout.spatial) if self.psf is None else None

    @property
    def is_measured_once(self) -> bool:
        """For all pictures. Without a PSF each has its own blur, even in a series."""
        return self.request.series and self.psf is not None

    @cached_property
    def _needs(self) -> dict[Footprint, str]:
        """Of each prior that the request leaves open."""
        request, shape = self.request, self.layout.spatial
        return {
            footprint_of(
                request, prior, (self.layout.channels, *shape), self.dtype, self.psf, self.field
            ): prior
            for prior in request.priors(len(shape))
        }

    @cached_property
    def foreseen(self) -> Footprint:
        """That of the most demanding method that the request leaves open and the memory allows."""
        request, shape, needs = self.request, self.layout.spatial, self._needs
        if self.psf is None:
            return max(needs)
        least = min(needs, key=lambda each: least_memory(shape, each))
        check_memory(shape, least, request.memory, f"the {needs[least]} prior")
        return max(each for each in needs if least_memory(shape, each) <= request.memory.limit)

    def blocks(self, region: Window) -> Grid:
        shape, memory = self.layout.spatial, self.request.memory
        grid, uncut = cut(region, shape, self.foreseen, memory), [[part] for part in region]
        # Tiles of a volume overlap much, so a method that can take it whole is given the chance.
        fitting = (each for each in self._needs if least_memory(shape, each) <= memory.limit)
        if len(shape) == 3 and any(cut(region, shape, each, memory) == uncut for each in fitting):
            return uncut
        return grid

    def reach(self, region: Window) -> Window:
        """All that any method may read in order to restore a region."""
        footprint = self.foreseen._replace(aligned=True)
        if self.psf is None and footprint.margins is not None:
            footprint = footprint._replace(margins=(WIDEST_ESTIMATED_MARGIN,) * 2)
        window = footprint.window(region, self.layout.spatial)
        return widened(window, self.layout.spatial, [_SEARCHED * self.request.finds_defects] * 2)

    def _defects(self, choice: Choice, source: Source, held: Window, window: Window) -> Defects:
        if (survey := choice.measured.survey) is None:
            return Defects(None, None)
        # A bad column shows only over some length, and a region must agree with the whole.
        wide = widened(
            window, self.layout.spatial, [_SEARCHED - side for side in sizes(window)[-2:]]
        )
        found = find(*source[:, *within(wide, held)].read(), survey, wide, self.layout.spatial)
        return Defects(
            *(None if mask is None else mask[:, *within(window, wide)] for mask in found)
        )

    def tiles(self, choice: Choice, block: Window) -> list[Window]:
        grid = cut(block, self.layout.spatial, choice.method.footprint, self.request.memory)
        return list(itertools.product(*grid))

    def choose(
        self, samples: Sequence[Source], fields: Sequence[Source], tick: Callable[[], None]
    ) -> Choice:
        shape = (self.layout.channels, *self.layout.spatial)
        placed = self._placed(samples, self.samples), self._placed(fields, self.fields)
        measured = measure(self.request, shape, self.psf, self.field, *placed, tick)
        return decide(self.request, measured)

    def _placed(self, parts: Sequence[Source], grid: Grid | None) -> list[Sample]:
        """Each with its window of the grid. The pictures of a series repeat those."""
        windows = itertools.product(*(grid or [])[-len(self.layout.spatial) :])
        return list(map(Sample, parts, itertools.cycle(windows)))

    def choose_for_frame(self, series: Choice, samples: Sequence[Source]) -> Choice:
        measured = measure_frame(series.measured, self._placed(samples, self.frame_samples))
        return series if measured is series.measured else decide(self.request, measured)

    def count_defects(self, choice: Choice, source: Source, held: Window, block: Window) -> NDArray:
        """How many pixels of a block are kept as they are, and how many filled in."""
        counts = np.zeros(2, int)
        for core in self.tiles(choice, block):
            window = choice.method.footprint.window(core, self.layout.spatial)
            counts += _counted(self._defects(choice, source, held, window), within(core, window))
        return counts

    def restore(
        self,
        choice: Choice,
        source: Source,
        held: Window,
        block: Window,
        target: Target,
        progress: Progress,
    ) -> Tally:
        """Restore a `block` of a picture into `target`. `source` is the part `held` of it."""
        tallies, only = [], self.request.only
        for core in self.tiles(choice, block):
            window = choice.method.footprint.window(core, self.layout.spatial)
            part, into = source[:, *within(window, held)], target.part(..., *within(core, block))
            with progress.part(choice.method.steps) as tick:
                if only is None or only.inside(core).any():
                    defects = self._defects(choice, source, held, window)
                    tallies.append(
                        self._restore_tile(choice, part, defects, window, core, into, tick)
                    )
                    continue
                into.image[...] = part.pixels[:, *within(core, window)]
                if into.misfit is not None:
                    into.misfit[...] = math.nan
        return Tally.total(tallies)

    def _field(self, choice: Choice, window: Window) -> PlacedField | None:
        only, field = self.request.only, choice.measured.psf_field
        return field and field.window(window if only is None else only.placed(window))

    @torch.no_grad()
    def _restore_tile(
        self,
        choice: Choice,
        source: Source,
        defects: Defects,
        window: Window,
        placed_core: Window,
        target: Target,
        tick: Callable[[], None],
    ) -> Tally:
        (values, missing), units, device = source.read(), choice.measured.units, self.request.device
        core, only = within(placed_core, window), self.request.only
        kept = ~missing if choice.prior is None and missing is not None else defects.kept
        missing = either(missing, either(*defects))
        home, values, (black, white) = values.device, units.enter(values), choice.levels
        low, high = values.aminmax()
        clipping = (black, white) if low <= black or high >= white else None
        gaps = None if missing is None else missing[None].to(device)
        tile = Tile(values[None].to(device), gaps, clipping, window, self._field(choice, window))
        with torch.autocast(device.type, enabled=False):
            restored, reverted = _guarded(choice, tile, choice.method.restore(tile, tick))
            if target.misfit is not None:
                misfit = misfit_of(restored, tile, self.request, choice, tick)
                arrays.store(misfit[0][:, *core].to(home), target.misfit)
        result, weights = restored[0][:, *core].to(home), values.new_ones(())
        kept = None if kept is None else kept[:, *core]
        if only is not None:
            weights = torch.from_numpy(only.weights(placed_core)).to(result)
            blend = values[:, *core].lerp(result, weights)
            result = blend if missing is None else result.where(missing[:, *core], blend)
            if kept is not None or choice.prior is not None:
                kept = either(kept, (weights == 0).expand_as(result))
        arrays.store(units.leave(result, self.dtype), target.image)
        if kept is not None or choice.prior is None:  # floats may have rounded wide integers
            arrays.copy_where(source.pixels[:, *core], target.image, kept)
        if reverted is None:
            return Tally(*_counted(defects, core))
        reverted = reverted[0, 0][core].to(home)
        shares = float(weights.expand_as(reverted).sum()), float((weights * reverted).sum())
        return Tally(*_counted(defects, core), *shares)


def _counted(defects: Defects, core: Window) -> tuple[int, int]:
    kept, filled = (0 if m is None else int(m[:, *core].any(dim=0).sum()) for m in defects)
    return kept, filled


def _guarded(choice: Choice, tile: Tile, restored: Tensor) -> tuple[Tensor, Tensor | None]:
    """And the share of the input in each pixel, if there is a guard."""
    if choice.guard is None or choice.measured.psf is None:
        return restored, None
    field = tile.field and tile.field.to(tile.observed)
    white = math.inf if tile.clipping is None else tile.clipping[1]
    shot = Shot(tile.observed, tile.missing, tile.psf(choice.measured.psf), field, white)
    return choice.guard(shot, restored)
