"""A call that has been measured and decided, and the results of running it."""

import inspect
import itertools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

from pnpd_torch.restore import arrays, labels
from pnpd_torch.restore.arrays import Array
from pnpd_torch.restore.choice import Choice, describe
from pnpd_torch.restore.deciding import decide
from pnpd_torch.restore.eager import choose_now, restore_now
from pnpd_torch.restore.progress import Progress, Show
from pnpd_torch.restore.regions import check_region
from pnpd_torch.restore.selection import overlap
from pnpd_torch.restore.source import Source
from pnpd_torch.restore.tally import Tally
from pnpd_torch.restore.tiles import Window, sizes, whole, within
from pnpd_torch.restore.work import Target, Work


@dataclass(frozen=True, eq=False)
class Result:
    """What `Job.run` gives. For a Dask array, both arrays and the number are lazy.

    Attributes:
        image: the restored image or region.
        misfit_map: on request, for each of its pixels: the observed value less the blurred result,
            over the noise's standard deviation. It is NaN where nothing was observed.
        tallies: for each picture that was restored, what was counted in it. With Dask, none.
    """

    image: Any
    misfit_map: Any = None
    tallies: tuple[Tally, ...] = ()

    @property
    def guard_kept(self) -> float | None:
        """The share of the result that the guard let stand; None if it was off, and with Dask."""
        return Tally.total(self.tallies).guard_kept

    @property
    def misfit(self) -> Any:
        """The root mean square of `misfit_map`: about 1 if the result explains the data."""
        if self.misfit_map is None:
            return None
        if arrays.is_lazy(values := labels.plain(self.misfit_map)):
            return np.sqrt(np.nanmean(np.square(values, dtype=float)))
        return float(torch.as_tensor(values).square().nanmean().sqrt())


def warn(text: str) -> None:
    """At the line of the caller, however deep in the package this is."""
    frame, level, package = inspect.currentframe(), 1, str(Path(__file__).parents[1])
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, stacklevel=level)


class Job:
    """What `prepare` gives. It reads its image again in each run, so leave that as it is."""

    def __init__(
        self, work: Work, image: Array, source: Source, progress: Show | None, like: Any
    ) -> None:
        self._like = like  # the DataArray whose labels the results get, or None
        self._work, self._image, self._whole, self._show = work, image, source, progress
        self._box, self._source = whole(work.layout.spatial), source
        if (only := work.request.only) is not None:  # the work sees it as a picture by itself
            self._box, self._source = only.placed(self._box), source[..., *only.box]
            self._source = self._source if only.mask is None else self._source.without(~only.mask)
        self._choices: tuple[Choice, ...] | None = None
        self._unfinished: Progress | None = Progress(progress)
        if arrays.is_lazy(image):
            self._check_lazy(progress)
            work.blocks(whole(work.layout.spatial))  # too little memory is named by the call
        else:
            self._keep(choose_now(work, self._source, source, self._unfinished))

    @property
    def choices(self) -> tuple[Choice, ...]:
        """One for each picture, in the stack's order. For a Dask array, asking computes them."""
        if self._choices is not None:
            return self._choices
        from pnpd_torch.restore.lazy import choose_later

        choices = choose_later(self._work, self._source, self._whole, warns=False)
        return self._keep(list(choices.compute().ravel()))

    def _keep(self, choices: list[Choice]) -> tuple[Choice, ...]:
        self._choices, named = tuple(choices), len(choices) > 1 and not self._work.is_measured_once
        for index, choice in zip(
            np.ndindex(self._work.layout.stack), choices if named else choices[:1], strict=False
        ):
            for warning in choice.warnings:
                warn(f"picture {', '.join(map(str, index))}: " * named + warning)
        return self._choices

    @cached_property
    def defects(self) -> list[tuple[int, int]]:
        """For each picture, how many pixels are kept as they are, and how many filled in.

        It searches all of the image. A run counts the same, in its result's `tallies`.
        """
        work, choices, region = self._work, self.choices, whole(self._work.layout.spatial)
        if arrays.is_lazy(self._image) and any(each.measured.survey for each in choices):
            from pnpd_torch.restore import lazy

            counts = lazy.count_later(work, self._source, lazy.as_lazy(choices, work)).compute()
        else:
            blocks = list(itertools.product(*work.blocks(region)))
            counts = [
                sum(work.count_defects(choice, self._source[index], region, b) for b in blocks)
                for index, choice in zip(np.ndindex(work.layout.stack), choices, strict=True)
            ]
        return [(kept, filled) for kept, filled in np.reshape(counts, (-1, 2)).tolist()]

    def describe(self) -> str:
        """What was chosen, in one line."""
        work = self._work
        blocks = list(itertools.product(*work.blocks(whole(work.layout.spatial))))
        if self._choices is None:
            tasks = math.prod(work.layout.stack) * len(blocks)
            return (
                f"{tasks} tile{'s' * (tasks > 1)}; the parameters are chosen as Dask computes them"
            )
        tiles = sum(len(work.tiles(self._choices[0], block)) for block in blocks)
        device = f"; on {work.request.device}" * (work.request.device.type != "cpu")
        line = describe(self._choices, work.is_measured_once)
        line += f"; only in {work.request.only}" * (work.request.only is not None)
        return line + device + f"; in {tiles} tiles" * (tiles > 1)

    def run(
        self,
        region: object = None,
        *,
        strength: float | None = None,
        misfit: bool = False,
        progress: Callable[[int, int], object] | None = None,
    ) -> Result:
        """Restore the image, or a part of it. A job can be run any number of times.

        Args:
            region: slices of the image's own axes, such as `numpy.s_[..., :200, :300]`. The result
                agrees with that part of the whole one, as closely as tiles do.
            strength: in place of the one that `prepare` was given. Nothing is estimated again;
                with Dask, once `choices` has been read.
            misfit: also give `misfit_map` and `misfit`, which say how well the data is explained.
            progress: in place of the one that `prepare` was given.
        """
        work, (window, dropping) = self._work, check_region(region, self._image.shape)
        if strength is not None:
            work = replace(work, request=replace(work.request, strength=strength))
        if progress is not None and not callable(progress):
            raise TypeError(f"progress must be a function such as print, not {progress!r}")
        like = None if self._like is None else self._like[window][dropping]
        stack, channels, part = work.layout.split(window)
        if (axis := work.layout.channel_axis) is not None:  # they are restored together
            window = (*window[:axis], slice(0, work.layout.channels), *window[axis + 1 :])
            picked = channels if isinstance(dropping[axis], slice) else channels.start
            dropping = (*dropping[:axis], picked, *dropping[axis + 1 :])
        if arrays.is_lazy(self._image):
            self._check_lazy(progress)
            target, tallies = self._run_later(work, window, stack, part, misfit), list[Tally]()
        else:
            counter = self._unfinished if progress is None else None
            self._unfinished = None  # only the first run goes on with the count of `prepare`
            counter = counter or Progress(progress or self._show)
            target, tallies = self._run_now(work, window, stack, part, misfit, counter)
        target = target if region is None else target.part(*dropping)
        image, misfit_map = target if like is None else labels.labelled(like, *target)
        return Result(image, misfit_map, tuple(tallies))

    def _run_now(
        self,
        work: Work,
        window: Window,
        stack: Window,
        part: Window,
        misfit: bool,
        progress: Progress,
    ) -> tuple[Target, list[Tally]]:
        image = arrays.empty_like(
            self._image, sizes(window), work.dtype if work.request.floats else None
        )
        target = Target(
            image, arrays.empty_like(image, image.shape, torch.float32) if misfit else None
        )
        numbers = np.arange(len(self.choices)).reshape(work.layout.stack)[stack].ravel()
        choices = [self.choices[number] for number in numbers]
        if work is not self._work:
            choices = [decide(work.request, each.measured) for each in choices]
        arranged = Target(*(each if each is None else work.layout.arrange(each) for each in target))
        if (inner := overlap(part, self._box)) != part:
            arranged.image[...] = self._whole[stack].pixels[..., *part]
            if arranged.misfit is not None:
                arranged.misfit[...] = math.nan
        if min(sizes(inner)) <= 0:
            return target, []
        region, into = within(inner, self._box), arranged.part(..., *within(inner, part))
        return target, restore_now(work, self._source[stack], choices, region, into, progress)

    def _run_later(
        self, work: Work, window: Window, stack: Window, part: Window, misfit: bool
    ) -> Target:
        from pnpd_torch.restore import lazy

        if self._choices is None:
            choices = lazy.choose_later(self._work, self._source, self._whole, warns=True)
        else:
            choices = lazy.as_lazy(self._choices, work)
        dtype = np.dtype(f"f{work.dtype.itemsize}") if work.request.floats else self._image.dtype
        inner, target = overlap(part, self._box), None
        if min(sizes(inner)) > 0:
            source, region = self._source[stack], within(inner, self._box)
            target = lazy.restore_later(work, source, choices[stack], region, dtype, misfit)
        if target is None or inner != part:
            rest = self._whole[stack].pixels[..., *part].astype(dtype)
            target = lazy.set_into(rest, target, within(inner, part), misfit)
        chunks = self._image[window].chunks
        return Target(
            *(t if t is None else lazy.rechunk(work.layout.put_back(t), chunks) for t in target)
        )

    @staticmethod
    def _check_lazy(progress: object) -> None:
        if progress is not None:
            raise ValueError(
                "progress cannot follow a Dask array, which is computed later; leave it out, and "
                "use dask.diagnostics.ProgressBar or distributed.progress"
            )
