import itertools

import numpy as np
import pytest
from astropy.io import fits

from pnpd_torch.files.psfs.grids import Grid
from pnpd_torch.files.psfs.psf import Psf
from pnpd_torch.files.psfs.reading import read_psf
from pnpd_torch.files.psfs.writing import write_psf
from pnpd_torch.files.sampling import Sampling

ROWS, COLUMNS = (0.0, 99.0), (0.0, 70.0, 199.0)


@pytest.mark.parametrize(
    ("suffix", "axes"),
    [
        *itertools.product([".tif", ".fits", ".npy"], ["YX", "CYX", "ZYX", "CZYX"]),
        (".png", "YX"),
        (".ome.zarr", "CZYX"),
    ],
)
def test_a_written_field_is_read_back(tmp_path, suffix, axes):
    count = len(axes.removeprefix("C"))
    grid = Grid((2, 2, 13)[-count:], ((0.0, 9.5), ROWS, tuple(np.arange(13) * 8.25))[-count:])
    values = np.random.default_rng(0).random(
        (*[3] * ("C" in axes), *grid.nodes, *(3, 5, 4)[-count:])
    )
    psf = Psf(values / values.max(), axes, Sampling({"Y": 0.1, "X": 0.1}), grid=grid)
    write_psf(psf, tmp_path / f"field{suffix}", "pnpd-torch 1: psf", force=False)
    found = read_psf(tmp_path / f"field{suffix}")
    assert (found.axes, found.grid) == (axes, grid)
    np.testing.assert_allclose(found.values / found.values.max(), psf.values, atol=1e-5)


def spot(y, x, side, oversampling):
    """Its width tells the row, and its offset the column."""
    offsets = (np.arange(side) - (side - 1) / 2) / oversampling
    return np.exp(-(offsets[:, None] ** 2 + (offsets - x / 200) ** 2) / (2 + y / 50))


def write_grid(path, places, cards, side=40):
    psfs = np.array([spot(y, x, side, 4) for y, x in places], "f4")
    fits.writeto(path, psfs, fits.Header(list(cards.items())))
    return path


BY_ROWS = list(itertools.product(ROWS, COLUMNS))
BY_COLUMNS = sorted(BY_ROWS, key=lambda place: place[::-1])
STPSF = {f"DET_YX{n}": str(place) for n, place in enumerate(BY_COLUMNS)} | {"OVERSAMP": 4}
STDPSF = {"NXPSFS": 3, "NYPSFS": 2, "JPSFY01": 1, "JPSFY02": 100}
STDPSF |= {"IPSFX01": 1, "IPSFX02": 71, "IPSFX03": 200, "IPSFX04": 9999}


@pytest.mark.parametrize(
    ("stored", "cards", "side"),
    [
        (BY_COLUMNS, STPSF, 40),
        (BY_COLUMNS, STPSF | {"VERSION": "1.2.1", "DATAVERS": "1.2.1"}, 40),
        (BY_ROWS, STPSF | {"VERSION": "2.2.0", "DATAVERS": "2.2.0"}, 40),
        (BY_ROWS, STDPSF, 37),
    ],
)
def test_a_gridded_fits_file_is_a_field_on_the_detectors_pixels(tmp_path, stored, cards, side):
    found = read_psf(write_grid(tmp_path / "grid.fits", stored, cards, side))
    assert found.grid == Grid((2, 3), (ROWS, COLUMNS))
    assert found.oversampling is None
    expected = [[spot(y, x, 9, 1) for x in COLUMNS] for y in ROWS]
    np.testing.assert_allclose(found.values, expected, atol=1e-3)


@pytest.mark.parametrize(
    ("stored", "cards", "message"),
    [
        (BY_COLUMNS[:5], STPSF, "do not fill the grid"),
        (BY_COLUMNS, STPSF | {"DET_YX3": "middle"}, r"card DET_YX3 with \(y, x\)"),
        (BY_COLUMNS, STPSF | {"OVERSAMP": "fine"}, "card OVERSAMP"),
        (BY_ROWS * 15, STDPSF, "several detectors"),
    ],
)
def test_a_broken_grid_is_named(tmp_path, stored, cards, message):
    with pytest.raises(ValueError, match=message):
        read_psf(write_grid(tmp_path / "grid.fits", stored, cards))


def test_a_bare_array_is_a_field_when_the_axes_say_so(tmp_path):
    psfs = np.random.default_rng(0).random((2, 3, 5, 5))
    np.savez(tmp_path / "psfs.npz", psfs)
    found = read_psf(tmp_path / "psfs.npz", axes="field", flip=True)
    assert found.grid == Grid((2, 3))
    np.testing.assert_array_equal(found.values, psfs[..., ::-1, ::-1])
