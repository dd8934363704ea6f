"""Previewing, restoring and saving one picture, with what was measured kept between them."""

import argparse
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pnpd_torch.files.destinations import check_apart
from pnpd_torch.files.images import check_fit, check_output, write_image
from pnpd_torch.files.picture import MAX_BYTES, Picture, rename_axes
from pnpd_torch.files.psfs.psf import Psf
from pnpd_torch.files.psfs.reading import read_psf
from pnpd_torch.files.records import record_of
from pnpd_torch.files.sampling import Sampling
from pnpd_torch.pictures import gaps, precision
from pnpd_torch.pictures.forms import FORMS, PsfShape, is_from_optics, parse_psf
from pnpd_torch.pictures.points import measured_psf
from pnpd_torch.pictures.preparing import matched
from pnpd_torch.pictures.restoring import PictureJob, prepare_picture
from pnpd_torch.restore.job import Result
from pnpd_torch.viewer.documents import Document
from pnpd_torch.viewer.regions import Region
from pnpd_torch.viewer.settings import Origin, Settings
from pnpd_torch.viewer.worker import PREVIEWING, Progress, collected_warnings

_KEPT_PLANS = 8


@dataclass(frozen=True, eq=False)
class Plan:
    """What was measured and decided under some settings, at any strength."""

    picture: Picture
    job: PictureJob
    psf: NDArray | None
    """To be looked at: that of the first channel or node."""
    notes: list[str]
    warnings: list[str]


class Restored(NamedTuple):
    plan: Plan
    start: list[int]
    """Where in the picture the result begins, along each axis of a layer."""
    result: Result
    strength: float
    misfit: float | None = None

    @property
    def notes(self) -> list[str]:
        """The plan's lines are those of a strength of 1."""
        factor = f"that strength is multiplied by {self.strength:g}"
        return self.plan.notes + [factor] * (self.strength != 1)


def _psf_file(settings: Settings) -> Path | None:
    if settings.origin is Origin.LAYER:
        return settings.layer.path if settings.layer else None
    is_named = settings.origin in (Origin.FILE, Origin.FORM) and settings.psf
    return Path(settings.psf) if is_named and Path(settings.psf).exists() else None


def _psf_of_layer(layer: Document | None) -> Psf:
    if layer is None:
        raise ValueError("no layer is chosen for the PSF; open the PSF as a layer, and choose it")
    values = layer.picture.pixels
    if layer.picture.colour is not None or values.ndim > 3:
        raise ValueError(f"the layer {layer.name} is no grey picture or volume; choose a PSF")
    return Psf(np.array(values, float), "ZYX"[-values.ndim :])


def _psf_source(picture: Picture, settings: Settings, notes: list[str]) -> Psf | PsfShape | None:
    if settings.origin is Origin.ESTIMATE:
        return None
    if settings.origin is Origin.POINTS:
        _check_memory(picture, "measure its points in a part of it, with pnpd psf --points")
        psf = measured_psf(picture, None, notes.append, False)
        # As the file of `pnpd psf` holds it.
        values = psf.values.astype(np.float32).astype(float)
        return replace(psf, values=values, sampling=Sampling.of(picture))
    if path := _psf_file(settings):
        return read_psf(path)
    if settings.origin is Origin.LAYER:
        return _psf_of_layer(settings.layer)
    if settings.origin is Origin.FILE:
        raise ValueError(f"there is no file {settings.psf!r}; choose the PSF's file")
    form = parse_psf(settings.psf) if settings.psf else None
    if not isinstance(form, PsfShape):
        raise ValueError(f"name the PSF as one of {FORMS}")
    return form


def _check_memory(picture: Picture, remedy: str) -> None:
    if _is_lazy(picture) and 4 * picture.pixels.size > MAX_BYTES:
        raise ValueError(f"the picture is too large to be held in memory; {remedy}")


def _is_lazy(picture: Picture) -> bool:
    return not isinstance(picture.pixels, np.ndarray)


def _computed(result: Result, show: Any) -> Result:
    """Dask's tasks are the steps."""
    import dask

    def after_task(key: object, value: object, graph: object, state: Any, worker: object) -> None:
        done = len(state["finished"])
        show(done, done + sum(len(state[name]) for name in ("ready", "waiting", "running")))

    callbacks = [(None, None, None, after_task, None)]
    both = dask.compute(result.image, result.misfit_map, scheduler="sync", callbacks=callbacks)
    return Result(*both)


class Session:
    """All methods but `check_output` may take long, and are for the worker's thread."""

    def __init__(self, document: Document) -> None:
        self.document = document
        self._plans: dict[object, Plan] = {}
        self._last: tuple[object, Restored] | None = None

    def _picture(self, settings: Settings) -> Picture:
        picture = replace(self.document.picture, unrounded=settings.floats)
        renamed = rename_axes(picture, settings.axes) if settings.axes else picture
        if renamed.pixels.shape != picture.pixels.shape:
            raise ValueError(f"open the file anew for these axes: pnpd view --axes {settings.axes}")
        return renamed

    def plan(self, settings: Settings, progress: Progress) -> Plan:
        path, layer = _psf_file(settings), settings.layer
        # A PSF's file or layer may have been changed since.
        if path is not None:
            stamp: object = path.stat().st_mtime_ns
        else:
            stamp = layer and hash(np.asarray(layer.picture.pixels).tobytes())
        key = replace(settings, strength=1, layer=None), path, stamp
        if key not in self._plans:
            self._plans[key] = self._new_plan(settings, progress)
            if len(self._plans) > _KEPT_PLANS:
                del self._plans[next(iter(self._plans))]
        return self._plans[key]

    def _new_plan(self, settings: Settings, progress: Progress) -> Plan:
        is_blind = settings.origin is Origin.ESTIMATE
        show = partial(progress, "Estimating the blur" if is_blind else "Measuring")
        show(0, 0)
        notes, said = list[str](), list[str]()
        with collected_warnings(said):
            picture = self._picture(settings)
            if not settings.fills_blanks:
                gaps.check_blanks(picture)
            source = _psf_source(picture, settings, notes)
            picture, psf = matched(picture, source, notes.append)
            job = prepare_picture(
                picture,
                psf,
                missing="nan" if settings.fills_blanks else None,
                from_optics=is_from_optics(source),
                prior=settings.prior,
                progress=None if _is_lazy(picture) else show,
            )
            first, *others = (choice for _, choice in job.choices())
            if _is_lazy(picture):  # its lines count the defects, for which all would be read
                notes.append(f"the first of {len(others) + 1}: " * bool(others) + first.summary)
            else:
                notes += job.lines()
        shown = first.psf if psf is None else psf.listed[0]
        return Plan(picture, job, shown, notes, list(dict.fromkeys(said)))

    def _run(
        self, plan: Plan, strength: float, part: Mapping[int, slice], misfit: bool, show: Any
    ) -> Result:
        show(0, 0)
        if _is_lazy(plan.picture):
            return _computed(plan.job.run(strength, misfit, region=part), show)
        return plan.job.run(strength, misfit, region=part, progress=show)

    def preview(
        self, settings: Settings, region: Region, plane: list[int], progress: Progress
    ) -> Restored:
        """The region's box in all channels, at these indices along a layer's other axes."""
        plan, slices = self.plan(settings, progress), [slice(n, n + 1) for n in plane]
        part = dict(zip(self.document.layer_axes, [*slices, *region.box], strict=True))
        result = self._run(plan, settings.strength, part, False, partial(progress, PREVIEWING))
        return Restored(plan, [each.start for each in part.values()], result, settings.strength)

    def restore(self, settings: Settings, region: Region | None, progress: Progress) -> Restored:
        """All of the picture, in which only the `region` of each plane is changed, if given."""
        _check_memory(self.document.picture, "restore it with the command, into a .zarr")
        plan, axes = self.plan(settings, progress), self.document.layer_axes
        key = plan, settings.strength, region and (region.box, region.mask.tobytes())
        if self._last is None or self._last[0] != key:
            part = dict(zip(axes[-2:], region.box, strict=True)) if region else {}
            result = self._run(plan, settings.strength, part, True, partial(progress, "Restoring"))
            if region is not None:
                result = _set_into(plan.picture, result, region, axes[-2:])
            self._last = (
                key,
                Restored(plan, [0] * len(axes), result, settings.strength, result.misfit),
            )
        return self._last[1]

    def check_output(self, settings: Settings, output: Path) -> None:
        """Quick. It refuses what may not be written even with the user's consent."""
        check_apart(
            [("the result", output)], filter(None, [self.document.path, _psf_file(settings)])
        )
        check_output(output, force=True)

    def save(
        self,
        settings: Settings,
        region: Region | None,
        output: Path,
        replaces: bool,
        progress: Progress,
    ) -> Restored:
        """Restore, unless that was the last thing done, and write the result."""
        self.check_output(settings, output)
        check_output(output, force=replaces)
        picture = self._picture(settings)
        check_fit(precision.as_floats(picture) if settings.floats else picture, output)
        restored = self.restore(settings, region, progress)
        progress("Saving", 0, 0)
        document, picture = self.document, restored.plan.picture
        notes = restored.notes + ["only a drawn region is restored"] * (region is not None)
        options = argparse.Namespace(**settings.options(document))
        record = record_of("view", document.path or document.name, options, notes)
        result = replace(picture, pixels=restored.result.image, record=record)
        write_image(result, output, force=replaces)
        precision.warn_of_saturation([picture], [result], output)
        return restored


def _set_into(picture: Picture, part: Result, region: Region, axes: list[int]) -> Result:
    image = np.array(picture.pixels, part.image.dtype)
    misfit_map = np.full(image.shape, np.nan, np.float32)
    for whole, values in ((image, part.image), (misfit_map, part.misfit_map)):
        target = np.moveaxis(whole, axes, [-2, -1])[..., *region.box]
        np.copyto(target, np.moveaxis(values, axes, [-2, -1]), where=region.mask)
    return Result(image, misfit_map)


def psf_thumbnail(psf: NDArray) -> NDArray[np.uint8]:
    """In 8 bits, by its root so that the wings show. A volume is seen from above and from aside."""
    views = [psf] if psf.ndim == 2 else [psf.max(axis=0), psf.max(axis=1)]
    plane = np.concatenate(views).clip(0)
    return np.ascontiguousarray(255 * np.sqrt(plane / plane.max()), np.uint8)
