"""A DataArray comes back as one."""

import dask
import numpy as np
import pytest
import xarray as xr

from pnpd_torch import deblur, gaussian_psf, prepare

PSF, FAST = gaussian_psf(1.0), {"lam": 0.01, "iterations": 2}


@pytest.fixture
def image():
    values = np.random.default_rng(0).integers(100, 900, (20, 2, 24), "u2")
    coords = {"y": ("y", np.arange(20) / 8, {"units": "µm"}), "band": ["g", "r"], "time": 3.5}
    return xr.DataArray(values, coords, ("y", "band", "x"), "cells", {"units": "counts"})


def test_it_keeps_its_names_coordinates_and_attributes(image):
    before, result = image.copy(), deblur(image, PSF, "band", **FAST)
    xr.testing.assert_identical(result, image.copy(data=deblur(image.values, PSF, 1, **FAST)))
    result.attrs["units"] = "changed"
    xr.testing.assert_identical(image, before)
    with pytest.raises(ValueError, match="'c' is no dimension"):
        deblur(image, PSF, "c")


def test_a_lazy_one_stays_lazy(image):
    lazy = image.chunk(y=10)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("it was computed")):
        result = deblur(lazy, PSF, 1, missing=lazy > 880, **FAST)
    assert result.chunks == lazy.chunks
    expected = deblur(image, PSF, 1, missing=image.values > 880, **FAST)
    xr.testing.assert_identical(result.compute(scheduler="sync"), expected)


def test_a_region_has_its_own_coordinates_and_so_has_the_misfit(image):
    job = prepare(image, PSF, "band", **FAST)
    whole, part = job.run().image, job.run(np.s_[4:12, 1], misfit=True)
    xr.testing.assert_identical(part.image, whole[4:12, 1])
    assert part.misfit_map.coords.equals(part.image.coords)
    assert not part.misfit_map.attrs
    assert part.misfit == pytest.approx(np.sqrt(np.mean(part.misfit_map.values**2)))


def test_a_mask_goes_by_the_names_of_its_dimensions(image):
    mask = image.sel(band="g") > 800
    expected = deblur(image, PSF, 1, missing=np.stack([mask.values] * 2, 1), **FAST)
    xr.testing.assert_identical(deblur(image, PSF, 1, missing=mask.T, **FAST), expected)
