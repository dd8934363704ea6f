"""Fields of PSFs in files: our own mosaics, and the gridded FITS files of STPSF and photutils.

The cards of those are as STPSF's `psf_grid` writes them, and as photutils reads STScI's STDPSF.
"""

import itertools
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import pnpd_torch
from pnpd_torch.files.picture import Picture
from pnpd_torch.operators.nodes import Positions

_NOTE = re.compile(r"; mosaic of (\d+(?: x \d+){1,2}) PSFs(?: at ([-+\d.e /]+))?$")
_STDPSF_OVERSAMPLING = 4
# photutils tells the files that hold several detectors by their number of PSFs.
_OF_SEVERAL_DETECTORS = (36, 56, 90, 200)
# From this release on, WebbPSF and STPSF store the PSFs row by row, whatever their cards' order.
_SORTING_RELEASE = (1, 3)


class Grid(NamedTuple):
    """The nodes of a field."""

    nodes: tuple[int, ...]
    positions: Positions | None = None
    """In the pixels of the picture; None if they run from the first to the last of any picture."""

    def __str__(self) -> str:
        return " x ".join(map(str, self.nodes))

    def field(self, psfs: NDArray) -> "pnpd_torch.PSFField":
        return pnpd_torch.PSFField(psfs, positions=self.positions)

    @property
    def note(self) -> str:
        """For the end of a mosaic's record."""
        axes = (" ".join(f"{place:.10g}" for place in axis) for axis in self.positions or ())
        return f"; mosaic of {self} PSFs" + f" at {' / '.join(axes)}" * bool(self.positions)


def mosaic(psfs: NDArray, dimensions: int) -> NDArray:
    """(..., *nodes, *extents) PSFs side by side, each where its node lies."""
    lead = psfs.ndim - 2 * dimensions
    order = [lead + axis + n * dimensions for axis in range(dimensions) for n in (0, 1)]
    sides = np.multiply(psfs.shape[lead:-dimensions], psfs.shape[-dimensions:])
    return psfs.transpose(*range(lead), *order).reshape(*psfs.shape[:lead], *sides)


def grid_of_mosaic(picture: Picture) -> Grid | None:
    if not picture.records or (found := _NOTE.search(picture.records[-1])) is None:
        return None
    axes = (tuple(map(float, axis.split())) for axis in (found[2] or "").split("/"))
    return Grid(tuple(map(int, found[1].split("x"))), tuple(axes) if found[2] else None)


def from_mosaic(values: NDArray, grid: Grid) -> NDArray:
    """The inverse of `mosaic`."""
    count = len(grid.nodes)
    lead, sides = values.ndim - count, values.shape[-count:]
    if lead not in (0, 1) or any(np.remainder(sides, grid.nodes)):
        raise ValueError(
            f"its record says that it holds {grid} PSFs, which its shape {values.shape} cannot; "
            "write it again with `pnpd psf`, and do not crop it"
        )
    split = itertools.chain(*((n, side // n) for n, side in zip(grid.nodes, sides, strict=True)))
    order = [lead + 2 * axis + n for n in (0, 1) for axis in range(count)]
    return values.reshape(*values.shape[:lead], *split).transpose(*range(lead), *order)


def _numbers(header: Any, key: str, count: int) -> list[float]:
    try:
        numbers = [float(each) for each in re.split(r"[\s,]+", str(header[key]).strip("() "))]
    except (KeyError, ValueError):
        numbers = []
    if len(numbers) != count or not math.isfinite(sum(numbers)):
        wanted = "(y, x)" if count == 2 else "a number"
        raise ValueError(f"its grid of PSFs needs the card {key} with {wanted}; mend the header")
    return numbers


def _stpsf_places(header: Any, count: int) -> list[tuple[float, ...]]:
    places = [tuple(_numbers(header, f"DET_YX{n}", 2)) for n in range(count)]
    release = tuple(map(int, re.findall(r"\d+", str(header.get("VERSION", "")))[:2]))
    is_theirs = "DATAVERS" in header  # the release of their reference data
    return sorted(places) if is_theirs and release >= _SORTING_RELEASE else places


def _stdpsf_places(header: Any, count: int) -> list[tuple[float, ...]]:
    if count in _OF_SEVERAL_DETECTORS:
        raise ValueError(
            "it holds the PSFs of several detectors; take one with photutils' GriddedPSFModel.read("
            "..., detector_id=...), and give its PSFs to PSFField"
        )

    def along(size: str, key: str) -> list[float]:
        numbers = range(1, int(_numbers(header, size, 1)[0]) + 1)
        return [_numbers(header, f"{key}{n:02d}", 1)[0] - 1 for n in numbers]  # FITS counts from 1

    return list(itertools.product(along("NYPSFS", "JPSFY"), along("NXPSFS", "IPSFX")))


def _on_detector_pixels(psfs: NDArray, oversampling: float) -> NDArray:
    """These PSFs are already summed over a pixel, so they are sampled, around their middle."""
    from scipy.interpolate import CubicSpline

    if not 1 <= oversampling <= min(psfs.shape[-2:]) / 2:
        raise ValueError(
            f"its PSFs of {psfs.shape[-2:]} cannot be {oversampling:g} times oversampled"
        )
    for axis in (-2, -1):
        offsets = np.arange(psfs.shape[axis]) - (psfs.shape[axis] - 1) / 2
        radius = math.floor(offsets[-1] / oversampling)
        psfs = CubicSpline(offsets, psfs, axis)(np.arange(-radius, radius + 1) * oversampling)
    return psfs


def _arranged(psfs: NDArray, places: Sequence[tuple[float, ...]]) -> tuple[NDArray, Grid]:
    rows, columns = (tuple(sorted(set(axis))) for axis in zip(*places, strict=True))
    if not len(psfs) == len(places) == len(set(places)) == len(rows) * len(columns):
        raise ValueError(
            f"its {len(psfs)} PSFs do not fill the grid of {len(rows)} rows and {len(columns)} "
            "columns that its header gives; make one with a PSF at each crossing"
        )
    order, nodes = sorted(range(len(places)), key=places.__getitem__), (len(rows), len(columns))
    return psfs[order].reshape(*nodes, *psfs.shape[1:]), Grid(nodes, (rows, columns))


def gridded_fits(picture: Picture) -> tuple[NDArray, Grid] | None:
    """Its (rows, columns, h, w) PSFs on the detector's pixels, if it is such a file."""
    header = getattr(picture.metadata.get("fits"), "header", ())
    if picture.pixels.ndim != 3 or not ("DET_YX0" in header or "NXPSFS" in header):
        return None
    psfs = np.asarray(picture.pixels, np.float64)
    if not np.isfinite(psfs).all():
        raise ValueError("its PSFs hold NaN or infinite values; replace them with 0")
    if "DET_YX0" in header:
        places = _stpsf_places(header, len(psfs))
        oversampling = picture.oversampling or _numbers(header, "OVERSAMP", 1)[0]
    else:
        places, oversampling = _stdpsf_places(header, len(psfs)), _STDPSF_OVERSAMPLING
    return _arranged(_on_detector_pixels(psfs, oversampling), places)
