"""The search for defects: what it takes from clean pictures, what it finds, and what it costs.

The clean pictures are those of `mismatch`. The marks are added to photographs under a random shake
or a disk, with 1% noise. One counts as found if nine in ten of its visible pixels are, and as
overrun if more than 30 pixels are taken further than 6 from it. The time is that of the search over
that of `deblur`, on a clean picture.
"""

import io
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image, ImageDraw
from scipy import ndimage

from benchmarks.mismatch import cases, photographs_in, random_shake, times_beside_deblur
from benchmarks.pictures import photograph
from benchmarks.progress import shown
from benchmarks.timing import table
from pnpd_torch import disk_psf
from pnpd_torch.defects.search import find
from pnpd_torch.defects.survey import survey

CLEAN, MARKED = 400, 50
_VISIBLE = 30


def _taken(picture: NDArray, psf: NDArray | None) -> NDArray:
    tile = torch.tensor(picture, dtype=torch.float32)[None]
    figures = survey(tile[None], None, None if psf is None else torch.tensor(psf)[None, None])
    masks = find(tile, None, figures, np.s_[:, :], picture.shape)
    return sum((mask[0].numpy() for mask in masks if mask is not None), np.zeros(picture.shape)) > 0


def _false_alarms(photographs: list[NDArray], count: int) -> str:
    taken: dict[str, list[int]] = {"right": [], "twice as wide": [], "unknown": []}
    for case in cases(photographs, count):
        for given, counts in taken.items():
            counts.append(int(_taken(case.picture, case.psfs.get(given)).sum()))
    rows = [
        [given, f"{np.count_nonzero(n)} of {count}", sum(each > 10 for each in n)]
        for given, n in taken.items()
    ]
    return table(["The PSF is", "Clean pictures with a pixel taken", "With more than 10"], rows)


def _marks(shape: tuple[int, ...], rng: np.random.Generator) -> Iterator[tuple]:
    """A name, how much of each pixel it covers, its value, and whether JPEG follows."""
    row, column = np.indices(shape)
    depth = np.minimum(row, row[::-1])
    yield "frame", np.minimum(depth, np.minimum(column, column[:, ::-1])) < 5, 255, False
    yield "letterbox, JPEG", depth < rng.integers(12, 40), 16, True
    angle = rng.uniform(2, 10)
    for name, order, jpeg in (
        ("", 0, False),
        (", smoothed", 1, False),
        (", smoothed, JPEG", 1, True),
    ):
        turned = ndimage.rotate(np.ones(shape), angle, (1, 0), False, None, order, "grid-constant")
        yield "wedges" + name, (1 - turned).round(6), 0, jpeg
        canvas, size = Image.new("L" if order else "1", shape[::-1]), int(rng.integers(12, 28))
        ImageDraw.Draw(canvas).text((20, 200), "2024-05-17 21:43", fill=255, font_size=size)
        yield "caption" + name, np.asarray(canvas.convert("L")) / 255, 255, jpeg
    yield "dead column", column == 100, 0, False
    yield "hot pixels", rng.random(shape) < 1e-3, 255, False


def _finds(photographs: list[NDArray], count: int) -> str:
    rng, found, overrun = np.random.default_rng(0), Counter(), Counter()
    for n in shown(range(count), "marked picture"):
        scene, psf = photographs[n % len(photographs)], random_shake(19, rng)
        psf = psf if n % 2 else disk_psf(4).numpy()
        top, left = (rng.integers(each - 280) for each in scene.shape)
        clean = 255 * photograph(scene[top : top + 280, left : left + 280], psf, 0.01, rng)[1]
        for name, cover, value, jpeg in _marks(clean.shape, rng):
            picture = np.round(clean + cover * (value - clean)).astype("u1")
            visible = np.abs(picture - clean) > _VISIBLE
            if jpeg:
                Image.fromarray(picture).save(stored := io.BytesIO(), "JPEG", quality=90)
                picture = np.asarray(Image.open(stored))
            for known in True, False:
                taken = _taken(picture, psf if known else None)
                found[name, known] += taken[visible].sum() >= 0.9 * visible.sum()
                overrun[name] += (taken & ~ndimage.maximum_filter(cover > 0, 13)).sum() > 30
    rows = [[name, found[name, True], found[name, False], n] for name, n in overrun.items()]
    return table([f"Of {count}", "Found with the PSF", "Without", "Overrun, in both"], rows)


def measure(data: Path | None, quick: bool) -> str:
    photographs = photographs_in(data)
    tables = (
        _false_alarms(photographs, 1 if quick else CLEAN),
        _finds(photographs, 1 if quick else MARKED),
        times_beside_deblur(_taken, photographs[0], quick),
    )
    return "\n\n".join(tables)
