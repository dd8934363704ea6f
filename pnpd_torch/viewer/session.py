"""Previewing, restoring and saving one picture, with what was measured kept between them."""

import argparse
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pnpd_torch.blind.verdict import Estimate
from pnpd_torch.files.destinations import check_apart
from pnpd_torch.files.images import check_fit, check_output, write_image
from pnpd_torch.files.picture import MAX_BYTES, Picture, rename_axes
from pnpd_torch.files.psfs.psf import Psf
from pnpd_torch.files.psfs.reading import read_psf
from pnpd_torch.files.records import record_of
from pnpd_torch.files.sampling import Sampling
from pnpd_torch.pictures import gaps, precision
from pnpd_torch.pictures.estimating import overview
from pnpd_torch.pictures.forms import FORMS, PsfShape, is_from_optics, parse_psf
from pnpd_torch.pictures.points import measured_psf
from pnpd_torch.pictures.preparing import matched
from pnpd_torch.pictures.restoring import PictureJob, prepare_picture
from pnpd_torch.restore.job import Result
from pnpd_torch.restore.progress import Show
from pnpd_torch.restore.selection import Selection
from pnpd_torch.restore.tally import Tally
from pnpd_torch.viewer.documents import Document
from pnpd_torch.viewer.estimates import Estimates, no_blur
from pnpd_torch.viewer.settings import Origin, Settings, fingerprint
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
    estimate: Estimate | None
    """If one was made, and serves the whole picture."""


class Restored(NamedTuple):
    plan: Plan
    start: list[int]
    """Where in the picture the result begins, along each axis of a layer."""
    result: Result
    strength: float
    remarks: list[str]
    """What the run has counted."""
    misfit: float | None = None

    @property
    def notes(self) -> list[str]:
        """The plan's lines are those of a strength of 1."""
        factor = f"that strength is multiplied by {self.strength:g}"
        return self.plan.notes + [factor] * (self.strength != 1) + self.remarks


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


def _psf_source(
    picture: Picture, settings: Settings, notes: list[str], steps: "_Steps"
) -> Psf | PsfShape | None:
    if settings.origin is Origin.ESTIMATE:
        if picture.length("Z") > 1:
            raise ValueError(
                "a volume's blur cannot be estimated from the volume itself; set PSF to "
                f'"{Origin.FORM}" with a form such as widefield, or to "{Origin.POINTS}"'
            )
        if (chosen := settings.candidate) is None or chosen.is_sharp:
            return None
        notes.append(f"the PSF is a candidate of the estimate: {chosen.title}")
        return chosen.shape or Psf(chosen.psf)
    if settings.origin is Origin.POINTS:
        _check_memory(picture, "measure its points in a part of it, with pnpd psf --points")
        if _is_lazy(picture):
            picture = replace(picture, pixels=steps.computed(picture.pixels)[0])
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


class _Steps:
    """Progress for a lazy picture. Its tasks call this at each step, so they can be cancelled."""

    def __init__(self) -> None:
        self._show: Show = lambda done, total: None
        self._count = 0, 0

    def begin(self, show: Show) -> None:
        self._show, self._count = show, (0, 0)
        self()

    def __call__(self) -> None:
        self._show(*self._count)

    def computed(self, *arrays: Any) -> Any:
        """Dask's tasks are counted."""
        import dask

        def after_task(key: object, value: object, graph: object, state: Any, _: object) -> None:
            left = sum(len(state[name]) for name in ("ready", "waiting", "running"))
            self._count = len(state["finished"]), len(state["finished"]) + left
            self()

        callbacks = [(None, None, None, after_task, None)]
        return dask.compute(*arrays, scheduler="sync", callbacks=callbacks)


class Session:
    """All methods but `check_output` may take long, and are for the worker's thread."""

    def __init__(self, document: Document) -> None:
        self.document = document
        self._plans: dict[object, Plan] = {}
        self._last: Restored | None = None
        self._estimates, self._steps = Estimates(), _Steps()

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
        regions = fingerprint(settings.estimate_from), fingerprint(settings.only)
        plain = replace(settings, strength=1, layer=None, estimate_from=None, only=None)
        key = plain, regions, path, stamp
        if key not in self._plans:
            self._plans[key] = self._new_plan(settings, progress)
            if len(self._plans) > _KEPT_PLANS:
                del self._plans[next(iter(self._plans))]
        return self._plans[key]

    def _new_plan(self, settings: Settings, progress: Progress) -> Plan:
        show = partial(progress, "Estimating the blur" if settings.estimates else "Measuring")
        self._steps.begin(show)
        notes, said = list[str](), list[str]()
        with collected_warnings(said):
            picture = self._picture(settings)
            if not settings.fills_blanks:
                gaps.check_blanks(picture)
            source = _psf_source(picture, settings, notes, self._steps)
            picture, psf = matched(picture, source, notes.append)
            job = prepare_picture(
                picture,
                psf,
                missing="nan" if settings.fills_blanks else None,
                from_optics=is_from_optics(source),
                prior=settings.prior,
                kind=settings.kind if settings.estimates else None,
                estimate_from=settings.estimate_from if settings.estimates else None,
                only=settings.only,
                guard=settings.guard,
                estimator=self._estimates if settings.estimates else no_blur,
                progress=None if _is_lazy(picture) else show,
                on_step=self._steps,
            )
            notes += job.lines()
            first, *others = (choice for _, choice in job.choices())
        shown = first.measured.psf[0, 0] if first.measured.psf is not None else None
        if (estimate := first.measured.estimate) is not None and estimate.field is not None:
            shown = overview(estimate)
        found = None if others else first.measured.estimate
        said = list(dict.fromkeys(said))
        return Plan(picture, job, shown if psf is None else psf.listed[0], notes, said, found)

    def _run(
        self, plan: Plan, strength: float, part: Mapping[int, slice], misfit: bool, show: Show
    ) -> Result:
        self._steps.begin(show)
        if not _is_lazy(plan.picture):
            return plan.job.run(strength, misfit, region=part, progress=show)
        result = plan.job.run(strength, misfit, region=part)
        return Result(*self._steps.computed(result.image, result.misfit_map))

    def preview(
        self, settings: Settings, region: Selection, plane: list[int], progress: Progress
    ) -> Restored:
        """The region's box in all channels, at these indices along a layer's other axes."""
        plan, slices = self.plan(settings, progress), [slice(n, n + 1) for n in plane]
        part = dict(zip(self.document.layer_axes, [*slices, *region.box], strict=True))
        result = self._run(plan, settings.strength, part, False, partial(progress, PREVIEWING))
        remarks = [f"in the preview: {each}" for each in Tally.total(result.tallies).remarks()]
        start = [each.start for each in part.values()]
        return Restored(plan, start, result, settings.strength, remarks)

    def restore(self, settings: Settings, progress: Progress) -> Restored:
        """All of the picture."""
        _check_memory(self.document.picture, "restore it with the command, into a .zarr")
        plan, last = self.plan(settings, progress), self._last
        if last is not None and (last.plan, last.strength) == (plan, settings.strength):
            return last
        result = self._run(plan, settings.strength, {}, True, partial(progress, "Restoring"))
        start, remarks = [0] * len(self.document.layer_axes), list(plan.job.remarks(result.tallies))
        self._last = Restored(plan, start, result, settings.strength, remarks, result.misfit)
        return self._last

    def check_output(self, settings: Settings, output: Path) -> None:
        """Quick. It refuses what may not be written even with the user's consent."""
        check_apart(
            [("the result", output)], filter(None, [self.document.path, _psf_file(settings)])
        )
        check_output(output, force=True)

    def save(
        self, settings: Settings, output: Path, replaces: bool, progress: Progress
    ) -> Restored:
        """Restore, unless that was the last thing done, and write the result.

        The files that its command needs go beside it.
        """
        self.check_output(settings, output)
        check_output(output, force=replaces)
        picture = self._picture(settings)
        check_fit(precision.as_floats(picture) if settings.floats else picture, output)
        restored = self.restore(settings, progress)
        progress("Saving", 0, 0)
        document, picture = self.document, restored.plan.picture
        options = argparse.Namespace(**settings.options(document, output))
        record = record_of("view", document.path or document.name, options, restored.notes)
        result = replace(picture, pixels=restored.result.image, record=record)
        write_image(result, output, force=replaces)
        precision.warn_of_saturation([picture], [result], output)
        for path, values in settings.side_files(document, output).values():
            if not path.exists():
                stored = values * np.uint8(255) if values.dtype == bool else values.astype("f4")
                write_image(Picture(stored, "YX", record=record), path)
        return restored
