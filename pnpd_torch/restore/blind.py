"""Pictures without a PSF: `estimate_psf`, and the route that `deblur` takes for them."""

import itertools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from pnpd_torch.blind.search import LARGEST
from pnpd_torch.blind.verdict import Estimate, estimate
from pnpd_torch.masks import split_mask
from pnpd_torch.operators.convolution import pad_psf
from pnpd_torch.operators.frame import fill
from pnpd_torch.operators.psfs import motion_psf
from pnpd_torch.psfs.arrays import in_kind_of
from pnpd_torch.restore import arrays
from pnpd_torch.restore.arrays import Array, check_array, is_lazy
from pnpd_torch.restore.choosing.job import Job, Restorer
from pnpd_torch.restore.choosing.plans import ModelPlan
from pnpd_torch.restore.guard import GuardedPlan
from pnpd_torch.restore.layout import Layout, find_layout
from pnpd_torch.restore.missing import count_unusable, read, refuse_unusable
from pnpd_torch.restore.psf import prepare_psf
from pnpd_torch.restore.survey import best_field, field_windows, scene_of
from pnpd_torch.restore.tiling.eager import restore_now
from pnpd_torch.restore.tiling.tiles import Tiling
from pnpd_torch.validation import check_count

NO_VOLUMES = (
    "a volume's blur cannot be estimated from the volume itself; measure its PSF on beads or "
    "compute it from the optics, with `pnpd psf`"
)
_BAND = 2**20  # pixels that are copied at once


def _fields(picture: Array | None, shape: Sequence[int]) -> list[Array]:
    windows = itertools.product(*field_windows(shape))
    return [None if picture is None else picture[:, *window] for window in windows]


def _estimate(
    fields: Sequence[Array],
    masks: Sequence[Array | None],
    nan_is_missing: bool,
    size: int | None = None,
) -> tuple[Estimate, int]:
    """The estimate, and which of the picture's fields it is from."""
    with torch.no_grad(), torch.autocast("cpu", enabled=False):
        best = best_field(fields, masks, nan_is_missing)
        scene = scene_of(fields[best], masks[best], nan_is_missing)
        with torch.autocast(scene.picture.device.type, enabled=False):
            return estimate(scene, size), best


def estimate_psf(
    image: ArrayLike | Tensor,
    channel_axis: int | None = None,
    size: int | None = None,
    *,
    report: Callable[[str], object] | None = None,
) -> Any:
    """Estimate the shake, motion, defocus or softness of a photograph from the photograph itself.

    A sharp picture gives a single point. An estimate that is not to be trusted comes with a
    warning; `deblur(image)` would not use it.

    Args:
        image: one picture, as a NumPy array, a tensor or a Dask array. NaN marks a pixel that was
            not observed, as does the mask of a masked array.
        channel_axis: the axis of the colour channels, which share the PSF.
        size: the PSF's height and width, which bounds the blur that is sought. By default it
            follows the blur, up to 127 pixels.
        report: called once, with a line that gives the kind of blur and its size.

    Returns:
        The PSF, square, without negative values and of sum 1: a tensor if `image` is one, and
        otherwise a NumPy array.
    """
    image, hidden = split_mask(image)
    array = check_array("image", image)
    layout = find_layout(array.shape, (1, 1, 1, 1), channel_axis)
    if any(count > 1 for count in layout.stack):
        raise ValueError(
            f"image has shape {tuple(array.shape)}; give one picture of a stack, and channel_axis "
            f"if it has colours. If it is a volume: {NO_VOLUMES}"
        )
    if size is not None and check_count("size", size) > min(layout.spatial):
        raise ValueError(f"size {size} is more than the picture's {layout.spatial}; lower it")
    if report is not None and not callable(report):
        raise TypeError(f"report must be a function such as print, not {report!r}")
    first = (0,) * len(layout.stack)
    fields, masks = (
        _fields(None if each is None else layout.arrange(each)[first], layout.spatial)
        for each in (array, hidden)
    )
    if is_lazy(array):
        import dask

        fields, masks = map(list, zip(*map(split_mask, dask.compute(*fields)), strict=True))
    found = _estimate(fields, masks, True, size)[0]
    if found.doubt:
        warnings.warn(f"this PSF is not to be trusted: {found.doubt}", stacklevel=2)
    if report is not None:
        report(found.summary)
    psf = found.psf if size is None else pad_psf(found.psf, (size, size))
    values = arrays.to_numpy(psf)
    return in_kind_of(image, values / values.sum())


@dataclass(frozen=True)
class Keeper:
    """Takes a `Restorer`'s place for a picture that is to stay as it is."""

    nan_is_missing: bool

    def restore(
        self, tile: Array, mask: Array | None, kept: Sequence[slice], target: Array
    ) -> None:
        """Missing pixels get the mean of their neighbours."""
        values, missing = read(tile, mask, self.nan_is_missing)
        refuse_unusable(*count_unusable(values), where="a part of image")
        if missing is None:
            target[...] = tile[:, *kept]
            return
        arrays.store(fill(values[None], missing[None])[0][:, *kept], target)
        seen = ~missing[:, *kept] if isinstance(target, Tensor) else ~missing[:, *kept].numpy()
        target[seen] = tile[:, *kept][seen]  # floats may have rounded wide integers


@dataclass(frozen=True)
class EstimatedJob(Job):
    """With a PSF that may not hold everywhere. The paper's solvers and counts run unguarded."""

    def prepare(self, samples: Sequence[Array], masks: Sequence[Array | None]) -> Restorer:
        restorer = super().prepare(samples, masks)
        if not isinstance(restorer.plan, ModelPlan):
            return restorer
        parts = [read(*pair, self.nan_is_missing) for pair in zip(samples, masks, strict=True)]
        known = torch.cat([each.flatten() if gaps is None else each[~gaps] for each, gaps in parts])
        darkest, brightest = restorer.units.enter(torch.stack(known.aminmax())).tolist()
        if darkest == brightest:
            return restorer
        guarded: Any = GuardedPlan(restorer.plan, darkest, brightest)
        return replace(restorer, plan=guarded)


def _job_for(job: Job, found: Estimate, which: str = "") -> Job | None:
    """The job with the estimated PSF; none if the picture is to stay as it is."""
    if found.doubt:
        warnings.warn(
            f"no estimate of the blur{which} can be trusted, so the picture is left as it is: "
            f"{found.doubt}. If you know the PSF, give it",
            stacklevel=4,
        )
    if found.doubt or found.is_sharp:
        return None
    request = job.request
    if not request.keeps_units:
        request = replace(request, strength=request.strength * found.caution)
    return EstimatedJob(request, prepare_psf(found.psf), job.nan_is_missing)


@dataclass(frozen=True)
class BlindJob(Job):
    """For Dask, whose tiles are laid out before the PSF is known. `psf` stands in for it there."""

    @classmethod
    def like(cls, job: Job, shape: Sequence[int]) -> "BlindJob":
        """Its stand-in needs wide margins along both axes."""
        length = min(LARGEST // 2, min(shape) // 2 + 1)
        streak = motion_psf(torch.tensor(length, dtype=torch.float64, device="cpu"), 45)
        return cls(job.request, prepare_psf(streak), job.nan_is_missing)

    def prepare(  # type: ignore[override]
        self, samples: Sequence[Array], masks: Sequence[Array | None]
    ) -> Restorer | Keeper:
        found, best = _estimate(samples, masks, self.nan_is_missing)
        job = _job_for(self, found)
        if job is None:
            return Keeper(self.nan_is_missing)
        return job.prepare([samples[best]], [masks[best]])


def _keep(job: Job, picture: Array, mask: Array | None, target: Array) -> None:
    """In bands, so that a large picture takes little memory."""
    rows, everything = max(_BAND // picture.shape[2], 1), (slice(None),) * 2
    for top in range(0, picture.shape[1], rows):
        band = slice(None), slice(top, top + rows)
        gaps = None if mask is None else mask[band]
        Keeper(job.nan_is_missing).restore(picture[band], gaps, everything, target[band])


def restore_blind(
    job: Job,
    image: Array,
    mask: Array | None,
    layout: Layout,
    fitted: Callable[[Job], tuple[Job, Tiling]],
    progress: Callable[[int, int], object] | None,
    report: Callable[[str], object] | None,
) -> Array:
    """Estimate the PSF of each picture, and then restore each on the tiles `fitted` to its own."""
    result, alone = arrays.empty_like(image), Layout(0, (), layout.channels, layout.spatial)
    source, target = layout.arrange(image), layout.arrange(result)
    planes = list(np.ndindex(layout.stack))
    masks = {plane: None if mask is None else layout.arrange(mask)[plane] for plane in planes}
    work, summaries = {}, []
    for plane in planes:
        fields = (_fields(each, layout.spatial) for each in (source[plane], masks[plane]))
        found = _estimate(next(fields), next(fields), job.nan_is_missing)[0]
        which = f" of picture {', '.join(map(str, plane))}" * (len(planes) > 1)
        summaries.append(found.summary)
        if (own := _job_for(job, found, which)) is None:
            _keep(job, source[plane], masks[plane], target[plane])
        else:
            work[plane] = fitted(own)

    def say(line: str) -> None:
        of_stack = f"; estimated anew for each of {len(planes)} pictures" * (len(planes) > 1)
        if report is not None:
            report(f"{summaries[0]}; {line}{of_stack}")

    if planes[0] not in work:
        say("the picture is left as it is")
    ticks = itertools.count(1)

    def tick(pictures_to_come: int, own_done: int, own_total: int) -> None:
        """A picture's iterations depend on its PSF. Those to come are taken to be as many."""
        if progress is not None:
            done = next(ticks)
            progress(done, done - own_done + own_total * (1 + pictures_to_come))

    for number, (plane, (own, tiling)) in enumerate(work.items(), start=1):
        told = partial(tick, len(work) - number), say if plane == planes[0] else None
        restore_now(own, source[plane], masks[plane], alone, tiling, *told, target[plane])
    return result
