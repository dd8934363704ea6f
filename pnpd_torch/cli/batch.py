"""The course of `pnpd deblur`: check the paths and the options, then go through the files."""

import argparse
import warnings
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import pnpd_torch
from pnpd_torch.cli import messages, process
from pnpd_torch.cli.one_file import Settings, deblur_file
from pnpd_torch.cli.reporting import Entry, earlier_entries, write_report
from pnpd_torch.files.atomic import check_writable
from pnpd_torch.files.destinations import check_apart, is_done, is_folder, pair_up
from pnpd_torch.files.images import check_output, read_image
from pnpd_torch.files.picture import MAX_BYTES
from pnpd_torch.files.psfs.psf import Psf
from pnpd_torch.files.psfs.reading import read_psf
from pnpd_torch.files.records import spelled_options
from pnpd_torch.files.slices import slices_in
from pnpd_torch.pictures.explaining import explain, in_flags, is_expected
from pnpd_torch.pictures.forms import FROM_OPTICS, PsfShape, is_from_optics
from pnpd_torch.pictures.selections import read_region

_SECONDS_TO_CONNECT = 10
_PSF_OPTIONS = ("axes", "variable", "background", "centre", "flip")
_DEBLUR_OPTIONS = (
    *("prior", "strength", "noise", "lam", "nu", "iterations", "method"),
    *("boundary", "spacing", "linear", "clipping", "memory", "device"),
    *("gain", "offset", "read_noise", "kind"),
)


def _psf_source(
    arguments: argparse.Namespace, psf: Path | PsfShape | None
) -> Psf | PsfShape | None:
    """A file is read now. Generating needs torch, so it waits until a picture has been read."""
    options = {name: getattr(arguments, f"psf_{name}") for name in _PSF_OPTIONS}
    if isinstance(psf, Path):
        return read_psf(psf, max_bytes=arguments.max_size, **options)
    options["oversampling"] = arguments.psf_oversampling
    if name := next(filter(options.get, options), None):
        raise ValueError(f"--psf-{name} is for a PSF from a file; leave it out")
    return psf


def _deblur_options(arguments: argparse.Namespace) -> dict[str, Any]:
    options = {name: getattr(arguments, name) for name in _DEBLUR_OPTIONS}
    options["series"] = arguments.series != "off"
    options["defects"] = arguments.defects != "off"
    options["guard"] = arguments.guard != "off"
    for name in ("only", "estimate_from"):
        options[name] = read_region(getattr(arguments, name), arguments.max_size)
    if is_from_optics(arguments.views[0] if arguments.views else arguments.psf):
        options["instrument"] = FROM_OPTICS
        del options["spacing"]  # it goes with the PSF, which any prior may have
    if arguments.model is not None:
        options["model"] = pnpd_torch.load_model(arguments.model)
    if arguments.device is not None:
        process.import_numba_lightly()
        from pnpd_torch.restore.devices import find_device

        try:
            options["device"] = find_device(arguments.device)
        except ValueError as error:
            raise ValueError(in_flags(str(error))) from None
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


def _check_views(arguments: argparse.Namespace) -> None:
    inputs, psfs = arguments.inputs, arguments.views
    if arguments.psf is not None:
        raise ValueError("--views gives each input its PSF; leave out --psf")
    if len(psfs) != len(inputs) or any(is_folder(path) != arguments.stack for path in inputs):
        raise ValueError(
            f"--views has {len(psfs)} PSFs for {len(inputs)} inputs; name each view's file, and "
            "give their PSFs in the same order"
        )


def _settle_paths(arguments: argparse.Namespace) -> tuple[dict[Path, Path], Path | None]:
    """The output of each picture, and the folder for them if there is one."""
    psf = arguments.psf if isinstance(arguments.psf, Path) else None
    if views := arguments.views or []:
        _check_views(arguments)
    # The first view stands for them all.
    named = arguments.inputs[:1] if views else arguments.inputs
    pairs, in_folder = pair_up(named, arguments.output, psf, arguments.stack)
    outputs: list[tuple[object, Path]] = list(pairs.items())
    for name in ("compare", "misfit", "report"):
        if (path := getattr(arguments, name)) is not None:
            if len(pairs) > 1 and name != "report":
                raise ValueError(f"--{name} is for one picture; give one input, or leave it out")
            outputs.append((f"--{name}", path))
    masks = [arguments.missing, arguments.only, arguments.estimate_from]
    sources = arguments.inputs if views else list(pairs)
    inputs = [file for each in sources for file in slices_in(each)] if arguments.stack else sources
    inputs = [*inputs, *(each for each in views + masks if isinstance(each, Path))]
    check_apart(outputs, filter(None, [*inputs, psf, arguments.model]))
    if arguments.skip_existing and all(map(is_done, pairs.values())):
        for path in (arguments.compare, arguments.misfit):
            if path is not None and not is_done(path):
                warnings.warn(
                    f"{path} is not written, since the picture is skipped; to get it, give "
                    "--force in place of --skip-existing",
                    stacklevel=2,
                )
        return pairs, Path(arguments.output) if in_folder else None
    if arguments.misfit is not None:
        check_output(arguments.misfit, force=arguments.force)
    if arguments.compare is not None:
        from pnpd_torch.cli.figure import check_figure

        check_figure(arguments.compare, force=arguments.force)
    if not in_folder:
        check_output(Path(arguments.output), force=arguments.force)
    return pairs, Path(arguments.output) if in_folder else None


def _attempt(entry: Entry, settings: Settings, is_alone: bool) -> None:
    """A file that fails must not stop the others."""
    source = entry.input
    try:
        with messages.warnings_in_flags(entry.warnings, f"{source}: " * (not is_alone)):
            deblur_file(entry, settings)
    except Exception as error:
        if is_alone and not is_expected(error):
            raise
        cause = explain(error)
        is_named = cause.startswith((f"{source}:", f"{source} "))
        entry.error = cause if is_named else f"{source}: {in_flags(cause)}"
        messages.say(f"error: {entry.error}")


def run_batch(arguments: argparse.Namespace) -> int:
    """Restore all the pictures that can be. The status is 1 if any could not."""
    arguments.max_size = arguments.max_size or MAX_BYTES
    for name in ("kind", "estimate_from"):
        if getattr(arguments, name) is not None and (arguments.psf or arguments.views):
            raise ValueError(
                f"--{name.replace('_', '-')} is for estimating the blur, and a PSF is given; "
                "leave out one"
            )
    pairs, folder = _settle_paths(arguments)
    missing = arguments.missing
    missing = (
        read_image(missing, max_bytes=arguments.max_size) if isinstance(missing, Path) else missing
    )
    psf, *others = (_psf_source(arguments, each) for each in arguments.views or [arguments.psf])
    settings = Settings(arguments, psf, missing, _deblur_options(arguments), tuple(others))
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
        check_writable(folder / ".pnpd", force=True)
    earlier = (
        earlier_entries(arguments.report) if arguments.report and arguments.skip_existing else None
    )
    may_replace = arguments.force or earlier is not None
    if arguments.report is not None:  # which may lie in that folder
        check_writable(arguments.report, force=may_replace)
    entries: list[Entry] = []
    try:
        with _cluster(arguments.scheduler):
            for source, output in pairs.items():
                entry = Entry(source, output, skipped=arguments.skip_existing and is_done(output))
                if not entry.skipped:
                    _attempt(entry, settings, is_alone=len(pairs) == 1)
                entries.append(entry)
    finally:  # also after Ctrl-C, since the run that goes on will skip the finished files
        if arguments.report is not None and entries:
            options = " ".join(spelled_options(arguments))
            write_report(arguments.report, options, entries, earlier or {}, force=may_replace)
    failures = sum(entry.error is not None for entry in entries)
    skipped = sum(entry.skipped for entry in entries)
    if len(pairs) > 1 and (failures or not arguments.quiet):
        messages.say(
            f"wrote {len(pairs) - failures - skipped} of {len(pairs)} pictures to {folder}"
            + f"; {skipped} already there" * (skipped > 0)
            + f"; {failures} failed" * (failures > 0)
        )
    elif skipped and not arguments.quiet:
        messages.say(f"{entries[0].output} is already there")
    return int(failures > 0)
