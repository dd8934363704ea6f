"""From a picture and a PSF with named axes to jobs, and from their results back to a picture."""

import itertools
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pnpd_torch.files.curves import other_curve
from pnpd_torch.files.picture import Picture
from pnpd_torch.files.psfs.psf import Psf
from pnpd_torch.masks import either
from pnpd_torch.pictures import gaps
from pnpd_torch.pictures.forms import FROM_OPTICS
from pnpd_torch.restore.choice import Choice
from pnpd_torch.restore.errors import NothingObservedError
from pnpd_torch.restore.job import Job, Result
from pnpd_torch.restore.opening import open_job
from pnpd_torch.restore.progress import Show
from pnpd_torch.restore.selection import check_selection
from pnpd_torch.restore.tally import Tally

_SPACED = ("auto", "tv", "hessian")
_AXIS_NAMES = {"C": "channel", "Q": "stack"}


class _Axes(NamedTuple):
    """A picture's axes by number, in the order in which the jobs take them."""

    apart: list[int]
    """Each index along these has a job of its own: two stains need not share edges or noise."""
    colours: list[int]
    stack: list[int]
    spatial: list[int]
    series: bool

    @classmethod
    def of(cls, picture: Picture, spatial: str, series: bool) -> "_Axes":
        """With `series`, frames in time and the planes of a stack share one choice."""
        names, channel = picture.axes, picture.channel_axis
        picked = names.index("C") if picture.passing else None
        colours = [channel] if picture.colour and channel is not None and channel != picked else []
        others = [n for n, name in enumerate(names) if name not in spatial and n not in colours]
        series = series and any(names[n] in "TZ" and picture.pixels.shape[n] > 1 for n in others)
        apart = [n for n in others if n in (channel, picked) or (series and names[n] not in "TZ")]
        stack = [n for n in others if n not in apart]
        return cls(apart, colours, stack, [names.index(name) for name in spatial], series)

    @property
    def order(self) -> list[int]:
        return [*self.apart, *self.colours, *self.stack, *self.spatial]


@dataclass(frozen=True)
class PictureJob:
    """`prepare` for a picture with named axes."""

    picture: Picture
    axes: _Axes
    jobs: dict[tuple[int, ...], Job]
    """By their index along the axes `apart`. A channel that passes has none."""
    kept: Any
    """True where a pixel is to come back as it is, or None."""

    def choices(self) -> Iterator[tuple[dict[int, int], Choice]]:
        """Each with its picture's index along the axes other than the PSF's and the colours."""
        stack = [self.picture.pixels.shape[axis] for axis in self.axes.stack]
        for outer, job in self.jobs.items():
            for inner, choice in zip(np.ndindex(*stack), job.choices, strict=True):
                yield (
                    dict(zip(self.axes.apart + self.axes.stack, outer + inner, strict=True)),
                    choice,
                )

    def count_defects(self) -> tuple[Tally, ...]:
        """In the order of the `choices`, by a search apart from any run."""
        return tuple(Tally(*counts) for job in self.jobs.values() for counts in job.defects)

    def _label(self, index: tuple[int, ...]) -> str:
        names = (_AXIS_NAMES[self.picture.axes[axis]] for axis in self.axes.apart)
        return "".join(f"{name} {n}: " for name, n in zip(names, index, strict=True))

    def lines(self) -> Iterator[str]:
        """What was chosen, for each job."""
        for index, job in self.jobs.items():
            job.choices  # noqa: B018 (Dask computes them now, and not again with the result)
            yield self._label(index) + job.describe()

    def remarks(self, tallies: Iterable[Tally]) -> Iterator[str]:
        """What a run of the whole has counted, for each job that has anything to say."""
        left = iter(tallies)
        for index, job in self.jobs.items():
            if said := Tally.total(itertools.islice(left, len(job.choices))).remarks():
                yield self._label(index) + "; ".join(said)

    def run(
        self,
        strength: float | None = None,
        misfit: bool = False,
        *,
        region: Mapping[int, slice] | None = None,
        progress: Show | None = None,
    ) -> Result:
        """With the picture's own axes; in floats if it is `unrounded`.

        `region` has slices by the numbers of the axes. `progress` counts all jobs as one.
        """
        window = self.picture.window(region or {})
        arranged = tuple(window[axis] for axis in self.axes.order)
        count, pixels = len(self.axes.apart), self.picture.pixels.transpose(self.axes.order)
        indices = list(itertools.product(*(range(s.start, s.stop) for s in arranged[:count])))
        results = []
        for number, index in enumerate(indices):
            if index in self.jobs:
                share = progress and partial(_as_part, progress, number, len(indices))
                result = self.jobs[index].run(
                    arranged[count:] if region else None,
                    strength=strength,
                    misfit=misfit,
                    progress=share,
                )
                image = gaps.avoid_no_data(result.image, self.picture.no_data)
                results.append(replace(result, image=image))
            else:  # stacking makes floats of it, if the others are floats
                part = pixels[(*index, *arranged[count:])]
                results.append(
                    Result(part, np.full_like(part, np.nan, dtype="f4") if misfit else None)
                )
        shape = [each.stop - each.start for each in arranged]
        image = self._joined([result.image for result in results], shape)
        if self.kept is not None:
            image = np.where(self.kept[window], self.picture.pixels[window], image)
        maps = [result.misfit_map for result in results]
        tallies = tuple(tally for result in results for tally in result.tallies)
        return Result(image, self._joined(maps, shape) if misfit else None, tallies)

    def _joined(self, parts: list[Any], shape: list[int]) -> Any:
        whole = parts[0] if len(parts) == 1 else np.stack(parts)
        return whole.reshape(shape).transpose(np.argsort(self.axes.order).tolist())


def _as_part(show: Show, number: int, count: int, done: int, total: int) -> object:
    return show(number * total + done, count * total)


def _instrument(picture: Picture) -> str:
    """What the file shows of the instrument that made it; empty if nothing."""
    if picture.colour is not None:
        return ""
    if "fits" in picture.metadata:
        return "it is a FITS file"
    return "the file is a microscope's" * (any(picture.optics) or picture.notes is not None)


def _jobs(
    picture: Picture, psf: Psf | None, axes: _Axes, missing: Any, options: dict[str, Any]
) -> dict[tuple[int, ...], Job]:
    pixels, jobs = picture.pixels.transpose(axes.order), {}
    is_mask = not isinstance(missing, str | None)
    missing = missing.transpose(axes.order) if is_mask else missing
    for index in np.ndindex(pixels.shape[: len(axes.apart)]):
        place = dict(zip(axes.apart, index, strict=True))
        if place.get(picture.axes.find("C")) in picture.passing:
            continue
        channel = None if axes.colours else place.get(picture.channel_axis or 0)
        kernel = None if psf is None else psf.for_deblur(channel)
        own, channel_axis = missing[index] if is_mask else missing, 0 if axes.colours else None
        jobs[index] = open_job(pixels[index], kernel, channel_axis, missing=own, **options)
    return jobs


def _blanks_outside(picture: Picture, options: dict[str, Any]) -> Any:
    """The no-data pixels that lie outside the region to restore, and must stay blank."""
    if picture.no_data is None:
        return None
    plane = picture.length("Y"), picture.length("X")
    if (only := check_selection("only", options.get("only"), plane)) is None:
        return None
    outside = ~only.as_mask()[(..., *[None] * (picture.pixels.ndim - 2))]
    return gaps.blanks(picture) & np.moveaxis(outside, [0, 1], list(map(picture.axes.index, "YX")))


def prepare_picture(
    picture: Picture,
    psf: Psf | None,
    *,
    missing: Any = None,
    series: bool = True,
    from_optics: bool = False,
    **options: Any,
) -> PictureJob:
    """`options` are those of `deblur`. `missing` is "nan" for the blank pixels, or a mask."""
    if from_optics and psf is not None:
        # The optics' voxel size serves the solver; the file keeps its own.
        picture = replace(picture, spacing=psf.sampling.steps)
        options["instrument"] = FROM_OPTICS
    spatial = psf.spatial_axes if psf else "YX"
    axes = _Axes.of(picture, spatial, series)
    if options.get("linear") and picture.colour == "cmyk":
        raise ValueError("--linear is for sRGB and grey, and this is CMYK; leave it out")
    if options.get("linear") and (curve := other_curve(picture)):
        if curve != "linear":
            raise ValueError(f"--linear is for sRGB's curve, and this has {curve}; leave it out")
        options["linear"] = False  # its light is linear already
    if picture.sensor is not None:
        options = {"clipping": (-np.inf, picture.sensor.white)} | options
    spaced = options.get("model") is None and options.get("prior", "auto") in _SPACED
    if spaced and "Z" in spatial and all(picture.spacing.get(name) for name in spatial):
        options.setdefault("spacing", [picture.spacing[name] for name in spatial])
    options = {"instrument": _instrument(picture)} | options
    options |= {"series": axes.series, "floats": picture.unrounded}

    hidden, spared = gaps.transparent(picture, spatial), _blanks_outside(picture, options)
    if isinstance(missing, str) and (hidden is not None or picture.no_data is not None):
        missing = gaps.blanks(picture)
    if hidden is None:
        return PictureJob(picture, axes, _jobs(picture, psf, axes, missing, options), spared)
    try:
        jobs = _jobs(picture, psf, axes, either(hidden, missing), options)
    except NothingObservedError:
        warnings.warn(
            "too little of the picture is visible to leave its transparent pixels out, so "
            "their colour may ring into the rest; crop it to what is visible",
            stacklevel=2,
        )
        jobs = _jobs(picture, psf, axes, missing, options)
    is_filled = missing is not None and picture.mask is not None
    return PictureJob(
        picture, axes, jobs, either(spared, hidden & ~missing if is_filled else hidden)
    )
