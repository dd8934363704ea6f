"""The sheet of `pnpd psf --candidates`: restored crops, and the options that give them."""

import argparse
import itertools
import shlex
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from pnpd_torch.blind.verdict import Estimate
from pnpd_torch.cli.figure import Cell, write_sheet
from pnpd_torch.files.developing import developed
from pnpd_torch.files.picture import Picture
from pnpd_torch.files.psfs.psf import Psf
from pnpd_torch.files.psfs.reading import read_psf
from pnpd_torch.files.psfs.writing import write_psf
from pnpd_torch.files.records import spelled
from pnpd_torch.pictures.forms import PsfShape
from pnpd_torch.pictures.preparing import matched
from pnpd_torch.pictures.proposals import MOST_PROPOSALS, proposals
from pnpd_torch.pictures.restoring import prepare_picture
from pnpd_torch.restore.selection import Selection, check_selection

_SIDE, _PLACES, _STEP = 400, 5, 4


def psf_files(sheet: Path) -> list[Path]:
    """For each place on the sheet, where a candidate goes that no form gives."""
    return [sheet.with_name(f"{sheet.stem}-{n + 1}.tif") for n in range(MOST_PROPOSALS)]


def _starts(side: slice) -> list[int]:
    room = max(side.stop - side.start - _SIDE, 0)
    return sorted({side.start + room * n // (_PLACES - 1) for n in range(_PLACES)})


def _crop(picture: Picture, box: Sequence[slice]) -> dict[int, slice]:
    """The part of the box with the strongest edges, by the numbers of the axes."""
    axes = [picture.axes.index(name) for name in "YX"]

    def edges(crop: dict[int, slice]) -> float:
        few = tuple(
            slice(each.start, each.stop, _STEP if axis in axes else 1)
            for axis, each in enumerate(picture.window(crop))
        )
        values = np.asarray(picture.pixels[few], float)
        return min(float(np.nansum(np.abs(np.diff(values, axis=axis)))) for axis in axes)

    sides = [[slice(at, min(at + _SIDE, side.stop)) for at in _starts(side)] for side in box]
    return max(
        (dict(zip(axes, each, strict=True)) for each in itertools.product(*sides)), key=edges
    )


def _restored(
    picture: Picture, psf: Psf | PsfShape, only: Selection | None, crop: dict[int, slice]
) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # all candidates but one are expected not to fit
        job = prepare_picture(*matched(picture, psf, lambda _: None), missing="nan", only=only)
        return np.asarray(job.run(region=crop).image)


def write_candidates(
    picture: Picture, found: Estimate, region: object, arguments: argparse.Namespace, record: str
) -> list[str]:
    """The sheet, and the PSFs' files beside it. It gives a line for each candidate."""
    plane, given = (picture.length("Y"), picture.length("X")), arguments.estimate_from
    only = check_selection("estimate_from", region, plane)
    crop = _crop(picture, [slice(0, size) for size in plane] if only is None else only.box)
    limit = (
        []
        if only is None
        else ["--only", str(given) if isinstance(given, Path) else spelled(given)]
    )
    cells, listed = [], proposals(found)
    for n, (each, file) in enumerate(zip(listed, psf_files(arguments.candidates), strict=False)):
        if each.is_sharp:
            pixels, options = np.asarray(picture.pixels[picture.window(crop)]), "the input as it is"
        else:
            if each.shape is None:
                write_psf(Psf(each.psf), file, record, force=arguments.force)
            pixels = _restored(picture, each.shape or read_psf(file), only, crop)
            options = shlex.join(["--psf", str(each.shape or file), *limit])
        shown = developed(replace(picture, pixels=pixels), eight_bits=True)
        cells.append(Cell(f"{n + 1}. {each.title}", options, shown, each.psf))
    write_sheet(cells, arguments.candidates, record, force=arguments.force)
    lines = [f"{cell.title}: {cell.caption}" for cell in cells]
    return lines + ["for more candidates, give --kind or --estimate-from"] * (len(cells) == 1)
