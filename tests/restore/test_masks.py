"""A mask counts, whichever kind of array carries it."""

import dask.array as da
import numpy as np
import pytest
import torch
from astropy import units
from astropy.nddata import CCDData, NDData
from astropy.utils.masked import Masked

from pnpd_torch import deblur, gaussian_psf

QUICK = {"lam": 0.01, "iterations": 2}


@pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")
@pytest.mark.parametrize(
    "wrap",
    [
        lambda values, mask: da.ma.masked_array(da.from_array(values, 9), mask),
        # Only its chunks know of this mask.
        lambda values, mask: da.from_array(values, 9).map_blocks(
            np.ma.masked_greater, 1e3, meta=values
        ),
        lambda values, mask: Masked(values, mask),
        lambda values, mask: Masked(values * units.adu, mask),
        lambda values, mask: CCDData(values, unit="adu", mask=mask),
        lambda values, mask: NDData(values, mask=mask),
        lambda values, mask: list(np.ma.masked_array(values, mask)),
        lambda values, mask: torch.masked.masked_tensor(torch.tensor(values), torch.tensor(~mask)),
    ],
)
def test_hidden_pixels_are_not_taken_for_light(wrap):
    values = np.random.default_rng(0).random((20, 24))
    values[5:8, 7:11] = 1e6
    expected = deblur(values, gaussian_psf(1), missing=values > 1e3, **QUICK)
    found = deblur(wrap(values, values > 1e3), gaussian_psf(1), **QUICK)
    np.testing.assert_allclose(np.asarray(found), expected, atol=1e-9)
    assert expected.max() < 3
