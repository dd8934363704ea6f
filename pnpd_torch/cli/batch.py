"""The course of `pnpd deblur`: check the paths, then read, restore and write each picture."""

import argparse
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import pnpd_torch
from pnpd_torch.cli import messages, process
from pnpd_torch.cli.destinations import check_apart, pair_up
from pnpd_torch.cli.progress import progress_bar
from pnpd_torch.cli.records import record_of
from pnpd_torch.files import formats
from pnpd_torch.files.atomic import check_writable
from pnpd_torch.files.developing import developed
from pnpd_torch.files.images import check_fit, check_output, read_images, write_images
from pnpd_torch.files.picture import MAX_BYTES, Picture
from pnpd_torch.files.psfs.reading import Psf, read_psf
from pnpd_torch.pictures import matching, precision
from pnpd_torch.pictures.estimating import refuse_volume, shown_psf
from pnpd_torch.pictures.forms import MICROSCOPES, PsfShape
from pnpd_torch.pictures.gaps import check_blanks
from pnpd_torch.pictures.generating import generate_psf
from pnpd_torch.pictures.restoring import name_depth, restore

Report = Callable[[str], None]

_SECONDS_TO_CONNECT = 10
_PSF_OPTIONS = ("axes", "variable", "background", "centre", "flip")
_DEBLUR_OPTIONS = (
    *("prior", "strength", "noise", "lam", "nu", "iterations", "method"),
    *("boundary", "spacing", "missing", "clipping", "memory"),
    *("gain", "offset", "read_noise"),
)


def _psf_source(arguments: argparse.Namespace) -> Psf | PsfShape | None:
    """A file is read now. Generating needs torch, so it waits until a picture has been read."""
    options = {name: getattr(arguments, f"psf_{name}") for name in _PSF_OPTIONS}
    if isinstance(arguments.psf, Path):
        return read_psf(arguments.psf, max_bytes=arguments.max_size, **options)
    options["oversampling"] = arguments.psf_oversampling
    if name := next(filter(options.get, options), None):
        raise ValueError(f"--psf-{name} is for a PSF from a file; leave it out")
    return arguments.psf


def _is_from_optics(psf: object) -> bool:
    return isinstance(psf, PsfShape) and psf.name in MICROSCOPES


def _matched(
    picture: Picture, source: Psf | PsfShape | None, arguments: argparse.Namespace, report: Report
) -> tuple[Picture, Psf | None]:
    """The picture and its PSF, with the same axes and on the same grid."""
    if source is None:
        refuse_volume(picture)
        return picture, None
    spacing = arguments.spacing
    if isinstance(source, Psf):
        picture, psf = name_depth(picture, source)
        factors = arguments.psf_oversampling
        psf = matching.resampled(psf, picture, factors, report, doubt_headers=spacing is not None)
    else:
        picture, psf = name_depth(picture, generate_psf(source, picture, spacing, report))
    return picture, matching.cropped(psf, picture, arguments.boundary == "periodic", report)


def _deblur_options(arguments: argparse.Namespace) -> dict[str, Any]:
    options = {name: getattr(arguments, name) for name in _DEBLUR_OPTIONS}
    if _is_from_optics(arguments.psf):
        del options["spacing"]  # it goes with the PSF, which any prior may have
    if arguments.model is not None:
        options["model"] = pnpd_torch.load_model(arguments.model)
    return {name: value for name, value in options.items() if value is not None}


def _cluster(address: str | None) -> AbstractContextManager[object]:
    if address is None:
        return nullcontext()
    from distributed import Client

    try:
        return Client(address, timeout=_SECONDS_TO_CONNECT)
    except (OSError, ValueError) as error:
        raise OSError(
            f"no Dask scheduler answers at {address} ({error}); give --scheduler the address that "
            "`dask scheduler` prints"
        ) from error


def _settle_paths(arguments: argparse.Namespace) -> tuple[dict[Path, Path], Path | None]:
    """The output of each picture, and the folder for them if there is one."""
    psf = arguments.psf if isinstance(arguments.psf, Path) else None
    pairs, in_folder = pair_up(arguments.inputs, arguments.output, psf)
    outputs: list[tuple[object, Path]] = list(pairs.items())
    if arguments.compare is not None:
        if len(pairs) > 1:
            raise ValueError("--compare draws one picture; give one input, or leave it out")
        outputs.append(("the figure", arguments.compare))
    check_apart(outputs, filter(None, [*pairs, psf, arguments.model]))
    if arguments.compare is not None:
        from pnpd_torch.cli.figure import check_figure

        check_figure(arguments.compare, force=arguments.force)
    if not in_folder:
        check_output(Path(arguments.output), force=arguments.force)
    return pairs, Path(arguments.output) if in_folder else None


def _read(source: Path, output: Path, arguments: argparse.Namespace) -> list[Picture]:
    """The file's pictures, if they can be restored and then written."""
    pictures = read_images(
        source,
        axes=arguments.axes,
        image=arguments.image,
        several=(formats.by_name(output) or formats.TIFF).several,
        max_bytes=arguments.max_size,
    )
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


@contextmanager
def _naming(label: str) -> Iterator[None]:
    """Say which of a file's pictures an error is about."""
    try:
        yield
    except ValueError as error:
        if not label:
            raise
        raise ValueError(f"{label}: {messages.in_flags(str(error))}; --image takes one") from error


def _prepared(
    picture: Picture, label: str, psf_source: Psf | PsfShape | None, arguments: argparse.Namespace
) -> _Task:
    notes: list[str] = []
    with _naming(label):
        if arguments.missing is None:
            check_blanks(picture)
        process.import_numba_lightly()
        return _Task(*_matched(picture, psf_source, arguments, notes.append), label, notes)


def _restored(
    task: _Task, source: Path, options: dict[str, Any], arguments: argparse.Namespace
) -> Picture:
    picture, psf, notes = task.picture, task.psf, list[str]()
    work = picture
    # The optics' voxel size serves the solver; the file keeps its own.
    if psf is not None and _is_from_optics(arguments.psf):
        work = replace(work, spacing=psf.sampling.steps)
    if arguments.scheduler is not None:
        import dask.array

        work = replace(work, pixels=dask.array.asarray(work.pixels))
    is_plain = picture.pixels.ndim == 2 + (picture.colour is not None)
    shown = f", {task.label}" * bool(task.label) + f" (axes {picture.axes})" * (not is_plain)

    def report(line: str) -> None:
        notes.append(line)
        if not arguments.quiet:
            messages.say(f"{source}{shown}: {line}")

    for note in task.notes:
        report(note)
    with _naming(task.label):
        result = restore(work, psf, arguments.linear, report=report, **options)
    record = record_of("deblur", source, arguments, notes)
    return replace(picture, pixels=result.pixels, record=record)


def _deblur_file(
    source: Path,
    output: Path,
    psf_source: Psf | PsfShape | None,
    options: dict[str, Any],
    arguments: argparse.Namespace,
) -> None:
    pictures = _read(source, output, arguments)
    labels = [each.name or f"picture {n + 1} of {len(pictures)}" for n, each in enumerate(pictures)]
    tasks = [
        _prepared(picture, label * (len(pictures) > 1), psf_source, arguments)
        for picture, label in zip(pictures, labels, strict=True)
    ]
    is_lazy = arguments.scheduler is not None or not isinstance(pictures[0].pixels, np.ndarray)
    with progress_bar(source.name, lazy=is_lazy, hidden=arguments.quiet) as progress:
        options = options | {"progress": progress}
        results = [_restored(task, source, options, arguments) for task in tasks]
        results = _write(results, output, arguments)
    precision.warn_of_saturation(pictures, results, output)
    if arguments.compare is not None:
        from pnpd_torch.cli.figure import write_figure

        pair = (developed(each, eight_bits=True) for each in (tasks[0].picture, results[0]))
        panels = dict(zip(("Before", "After"), pair, strict=True))
        shown = None if psf_source is not None else shown_psf(tasks[0].picture)
        write_figure(panels, arguments.compare, force=arguments.force, psf=shown)


def run_batch(arguments: argparse.Namespace) -> int:
    """Restore all the pictures that can be. The status is 1 if any could not."""
    arguments.max_size = arguments.max_size or MAX_BYTES
    pairs, folder = _settle_paths(arguments)
    psf_source, options = _psf_source(arguments), _deblur_options(arguments)
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
        check_writable(folder / ".pnpd", force=True)
    failures = 0
    with _cluster(arguments.scheduler), messages.warnings_in_flags():
        for source, output in pairs.items():
            try:
                _deblur_file(source, output, psf_source, options, arguments)
            except Exception as error:
                if len(pairs) == 1 and not messages.is_expected(error):
                    raise
                failures += 1
                cause = messages.explain(error)
                is_named = cause.startswith((f"{source}:", f"{source} "))
                messages.say(
                    "error: " + (cause if is_named else f"{source}: {messages.in_flags(cause)}")
                )
    if len(pairs) > 1 and (failures or not arguments.quiet):
        failed = f"; {failures} failed" * (failures > 0)
        messages.say(f"wrote {len(pairs) - failures} of {len(pairs)} pictures to {folder}{failed}")
    return int(failures > 0)
