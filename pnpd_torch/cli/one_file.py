"""What `pnpd deblur` does with one file: read, restore and write its pictures."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pnpd_torch.cli import messages, process
from pnpd_torch.cli.progress import progress_bar
from pnpd_torch.cli.reporting import Entry
from pnpd_torch.files import formats
from pnpd_torch.files.developing import developed
from pnpd_torch.files.images import check_fit, check_output, read_images, read_slices, write_images
from pnpd_torch.files.picture import Picture
from pnpd_torch.files.psfs.psf import Psf
from pnpd_torch.files.records import record_of
from pnpd_torch.pictures import channels, gaps, precision
from pnpd_torch.pictures.estimating import middle_plane, overview
from pnpd_torch.pictures.explaining import in_flags
from pnpd_torch.pictures.forms import PsfShape, is_from_optics
from pnpd_torch.pictures.preparing import matched

if TYPE_CHECKING:
    from pnpd_torch.pictures.restoring import PictureJob


class Settings(NamedTuple):
    """What all files share."""

    arguments: argparse.Namespace
    psf: Psf | PsfShape | None
    missing: str | float | Picture | None
    options: dict[str, Any]
    """Those of `deblur`."""
    other_views: tuple[Psf | PsfShape | None, ...] = ()
    """With --views, the PSFs of the inputs after the first."""


def _read(source: Path, output: Path, arguments: argparse.Namespace) -> list[Picture]:
    """The file's pictures, if they can be restored and then written."""
    options = {"axes": arguments.axes, "image": arguments.image, "max_bytes": arguments.max_size}
    several = (formats.by_name(output) or formats.TIFF).several
    if arguments.stack:
        pictures = [read_slices(source, **options)]
    else:
        pictures = read_images(source, several=several, **options)
    pictures = [replace(picture, unrounded=arguments.float) for picture in pictures]
    check_output(output, force=arguments.force)
    written = list(map(precision.as_floats, pictures)) if arguments.float else pictures
    check_fit(written, output, max_bytes=arguments.max_size)
    return pictures


def _write(results: list[Picture], output: Path, arguments: argparse.Namespace) -> list[Picture]:
    """Write the results, and give them back in a form that need not be computed again."""
    if formats.by_name(output) is formats.ZARR and "zarr" in results[0].metadata:
        write_images(results, output, force=arguments.force)
        return [formats.ZARR.load().read_back(result, output) for result in results]
    results = [replace(result, pixels=np.asarray(result.pixels)) for result in results]
    write_images(results, output, force=arguments.force)
    return results


@dataclass(frozen=True)
class _Task:
    """One picture of a file, ready to be restored."""

    picture: Picture
    psf: Psf | None
    label: str  # empty if the file has no other
    notes: list[str]
    noise: float | None = None
    """That of merged views, in place of the one given for each."""


@contextmanager
def _naming(label: str) -> Iterator[None]:
    """Say which of a file's pictures an error is about."""
    try:
        yield
    except ValueError as error:
        if not label:
            raise
        raise ValueError(f"{label}: {in_flags(str(error))}; --image takes one") from error


def _task(picture: Picture, label: str, settings: Settings) -> _Task:
    arguments, notes = settings.arguments, list[str]()
    with _naming(label):
        if arguments.channels is not None:
            picture = channels.picked(picture, arguments.channels)
        if settings.missing is None:
            gaps.check_blanks(picture)
        process.import_numba_lightly()
        pair = matched(
            picture,
            settings.psf,
            notes.append,
            spacing=arguments.spacing,
            oversampling=arguments.psf_oversampling,
            periodic=arguments.boundary == "periodic",
        )
    return _Task(*pair, label, notes)


def _with_other_views(tasks: list[_Task], output: Path, settings: Settings) -> list[_Task]:
    """Each picture of the first input, merged with the same one of the others."""
    from pnpd_torch.pictures.views import merged

    arguments, views = settings.arguments, [[task] for task in tasks]
    for source, psf in zip(arguments.inputs[1:], settings.other_views, strict=True):
        if len(pictures := _read(source, output, arguments)) != len(tasks):
            raise ValueError(f"{source} has {len(pictures)} images, not {len(tasks)}; use --image")
        for own, picture in zip(views, pictures, strict=True):
            own.append(_task(picture, own[0].label, settings._replace(psf=psf)))
    results = []
    for own in views:
        pairs = [(task.picture, task.psf) for task in own if task.psf is not None]
        with _naming(own[0].label):
            picture, kernel, noise = merged(pairs, settings.missing, **settings.options)
        notes = [note for task in own for note in task.notes] + [f"merged {len(own)} views"]
        results.append(_Task(picture, kernel, own[0].label, notes, noise))
    return results


def _job(task: _Task, settings: Settings, progress: object) -> "PictureJob":
    from pnpd_torch.pictures.restoring import prepare_picture

    picture, missing = task.picture, settings.missing
    if settings.arguments.scheduler is not None:
        import dask.array

        picture = replace(picture, pixels=dask.array.asarray(picture.pixels))
    missing = missing if isinstance(missing, str | None) else gaps.marked(picture, missing)
    options: dict[str, Any] = settings.options | (
        {} if task.noise is None else {"noise": task.noise}
    )
    options["from_optics"] = is_from_optics(settings.psf)
    return prepare_picture(picture, task.psf, missing=missing, progress=progress, **options)


class _Outcome(NamedTuple):
    picture: Picture
    job: "PictureJob"
    misfit_map: Picture | None


def _restore(task: _Task, entry: Entry, settings: Settings, progress: object) -> _Outcome:
    picture, arguments, notes = task.picture, settings.arguments, list[str]()
    is_plain = picture.pixels.ndim == 2 + (picture.colour is not None)
    shown = f", {task.label}" * bool(task.label) + f" (axes {picture.axes})" * (not is_plain)

    def report(line: str) -> None:
        notes.append(line)
        if not arguments.quiet:
            messages.say(f"{entry.input}{shown}: {line}")

    for note in task.notes:
        report(note)
    with _naming(task.label):
        job = _job(task, settings, progress)
        for line in job.lines():
            report(line)
        result = job.run(misfit=arguments.misfit is not None or arguments.compare is not None)
        # Dask's result is computed as it is written, by when the record must be complete.
        tallies = result.tallies or job.count_defects()
        for line in job.remarks(tallies):
            report(line)
    record = record_of("deblur", entry.input, arguments, notes)
    misfit_map = None
    if result.misfit_map is not None:
        misfit_map = precision.as_map(picture, result.misfit_map, record)
    entry.add_image(picture, notes, job.choices(), tallies)
    return _Outcome(replace(picture, pixels=result.image, record=record), job, misfit_map)


def _write_misfit(maps: list[Picture], entry: Entry, arguments: argparse.Namespace) -> None:
    from pnpd_torch.restore.job import Result

    for image, written in zip(entry.images, _write(maps, arguments.misfit, arguments), strict=True):
        misfit = float(Result(None, written.pixels).misfit)
        image["misfit"] = misfit if np.isfinite(misfit) else None  # JSON has no NaN
        if not arguments.quiet:
            messages.say(f"{entry.input}: the misfit is {misfit:.2f} times the noise")


def _draw(
    before: Picture, after: Picture, outcome: _Outcome, arguments: argparse.Namespace
) -> None:
    from pnpd_torch.cli.figure import write_figure

    panels = {
        "Before": developed(before, eight_bits=True),
        "After": developed(after, eight_bits=True),
    }
    middle = middle_plane(before).items()
    shown = (choice for index, choice in outcome.job.choices() if index.items() <= middle)
    estimate = next((choice.measured.estimate for choice in shown), None)
    psf = None if estimate is None else (estimate.summary, overview(estimate))
    write_figure(
        panels, arguments.compare, force=arguments.force, misfit=outcome.misfit_map, psf=psf
    )


def deblur_file(entry: Entry, settings: Settings) -> None:
    arguments = settings.arguments
    pictures = _read(entry.input, entry.output, arguments)
    if arguments.misfit is not None:
        maps = [precision.as_map(each, precision.as_floats(each).pixels, None) for each in pictures]
        check_fit(maps, arguments.misfit)
    labels = [each.name or f"picture {n + 1} of {len(pictures)}" for n, each in enumerate(pictures)]
    tasks = [
        _task(picture, label * (len(pictures) > 1), settings)
        for picture, label in zip(pictures, labels, strict=True)
    ]
    if settings.other_views:
        tasks = _with_other_views(tasks, entry.output, settings)
    is_lazy = arguments.scheduler is not None or not isinstance(pictures[0].pixels, np.ndarray)
    with progress_bar(entry.input.name, lazy=is_lazy, hidden=arguments.quiet) as progress:
        outcomes = [_restore(task, entry, settings, progress) for task in tasks]
        results = _write([each.picture for each in outcomes], entry.output, arguments)
    precision.warn_of_saturation(pictures, results, entry.output)
    if arguments.misfit is not None:
        _write_misfit([each.misfit_map for each in outcomes if each.misfit_map], entry, arguments)
    if arguments.compare is not None:
        _draw(tasks[0].picture, results[0], outcomes[0], arguments)
