"""The course of `pnpd deblur`: check the paths, then read, restore and write each picture."""

import argparse
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

import pnpd_torch
from pnpd_torch.cli import messages, process
from pnpd_torch.cli.destinations import check_apart, pair_up
from pnpd_torch.cli.gaps import check_blanks
from pnpd_torch.cli.progress import progress_bar
from pnpd_torch.cli.restoring import generate_psf, name_depth, restore
from pnpd_torch.files.atomic import check_writable
from pnpd_torch.files.images import check_fit, check_output, read_image, write_image
from pnpd_torch.files.picture import MAX_BYTES
from pnpd_torch.files.psfs.reading import Psf, read_psf

_SECONDS_TO_CONNECT = 10
_PSF_OPTIONS = ("axes", "variable", "background", "centre", "flip")
_DEBLUR_OPTIONS = (
    *("prior", "strength", "noise", "lam", "nu", "iterations", "method"),
    *("boundary", "spacing", "missing", "memory"),
)


def _psf_source(arguments: argparse.Namespace) -> Callable[[], Psf]:
    """A file is read now. Generating needs torch, so it waits until a picture has been read."""
    options = {name: getattr(arguments, f"psf_{name}") for name in _PSF_OPTIONS}
    if isinstance(arguments.psf, Path):
        psf = read_psf(arguments.psf, max_bytes=arguments.max_size, **options)
        return lambda: psf
    if name := next(filter(options.get, options), None):
        raise ValueError(f"--psf-{name} is for a PSF from a file; leave it out")
    return cache(partial(generate_psf, arguments.psf))


def _deblur_options(arguments: argparse.Namespace) -> dict[str, Any]:
    options = {name: getattr(arguments, name) for name in _DEBLUR_OPTIONS}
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


def _deblur_file(
    source: Path,
    output: Path,
    get_psf: Callable[[], Psf],
    options: dict[str, Any],
    arguments: argparse.Namespace,
) -> None:
    picture = read_image(source, axes=arguments.axes, max_bytes=arguments.max_size)
    check_output(output, force=arguments.force)
    check_fit(picture, output, max_bytes=arguments.max_size)
    if arguments.missing is None:
        check_blanks(picture)
    process.import_numba_lightly()
    picture, psf = name_depth(picture, get_psf())
    if arguments.scheduler is not None:
        import dask.array

        picture = replace(picture, pixels=dask.array.asarray(picture.pixels))
    is_lazy = not isinstance(picture.pixels, np.ndarray)
    is_plain = picture.pixels.ndim == 2 + (picture.colour is not None)
    shown_axes = "" if is_plain else f" (axes {picture.axes})"

    def report(line: str) -> None:
        if not arguments.quiet:
            messages.say(f"{source}{shown_axes}: {line}")

    with progress_bar(source.name, lazy=is_lazy, hidden=arguments.quiet) as progress:
        result = restore(
            picture, psf, arguments.linear, progress=progress, report=report, **options
        )
        write_image(result, output, force=arguments.force)
    if arguments.compare is not None:
        from pnpd_torch.cli.figure import write_figure

        panels = {"Before": picture, "After": result}
        write_figure(panels, arguments.compare, force=arguments.force)


def run_batch(arguments: argparse.Namespace) -> int:
    """Restore all the pictures that can be. The status is 1 if any could not."""
    arguments.max_size = arguments.max_size or MAX_BYTES
    pairs, folder = _settle_paths(arguments)
    get_psf, options = _psf_source(arguments), _deblur_options(arguments)
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
        check_writable(folder / ".pnpd", force=True)
    failures = 0
    with _cluster(arguments.scheduler), messages.warnings_in_flags():
        for source, output in pairs.items():
            try:
                _deblur_file(source, output, get_psf, options, arguments)
            except Exception as error:
                if not messages.is_expected(error):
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
