from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from pnpd_torch.files.images import read_image, write_image
from tests.files.samples import copied, noise


@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u2", "u4", "f4", "f8"])
@pytest.mark.parametrize("suffix", [".fits", ".fits.gz"])
def test_values_type_and_header_survive(tmp_path, dtype, suffix):
    pixels, path = noise((6, 7), dtype), tmp_path / f"a{suffix}"
    fits.writeto(path, pixels, fits.Header({"OBJECT": "M31", "CRPIX1": 3.5}), checksum=True)
    np.testing.assert_array_equal(read_image(path).pixels, pixels, strict=True)
    with fits.open(copied(path, suffix), checksum=True) as units:
        units.verify("exception")
        assert units[0].data.dtype.name == pixels.dtype.name
        np.testing.assert_array_equal(units[0].data, pixels)
        assert (units[0].header["OBJECT"], units[0].header["CRPIX1"]) == ("M31", 3.5)


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_the_other_units_pass_through(tmp_path, kind):
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1, 2])])
    primary, pixels = fits.PrimaryHDU(header=fits.Header({"TELESCOP": "T"})), noise((6, 7), "i2")
    fits.HDUList([primary, kind(pixels, name="SCI"), table]).writeto(tmp_path / "a.fits")
    with fits.open(copied(tmp_path / "a.fits")) as units:
        units.verify("exception")
        assert (units[0].header["TELESCOP"], list(units[2].data["flux"])) == ("T", [1, 2])
        np.testing.assert_array_equal(units["SCI"].data, pixels)


def test_scaled_integers_are_read_in_their_units_and_saturate_short_of_blank(tmp_path):
    unit = fits.PrimaryHDU(np.array([[-32768, 2], [4, 6]], "i2"))
    unit.header.update(BSCALE=0.5, BZERO=100, BLANK=-32768)
    unit.writeto(tmp_path / "a.fits")
    picture = read_image(tmp_path / "a.fits")
    np.testing.assert_array_equal(picture.pixels, [[np.nan, 101], [102, 103]])
    restored = replace(picture, pixels=np.array([[-1e9, 1e9], [102.4, 103]]))
    with pytest.warns(UserWarning, match=r"2 restored pixels saturated.*\.npy"):
        write_image(restored, tmp_path / "b.fits")
    stored = fits.getdata(tmp_path / "b.fits", do_not_scale_image_data=True)
    assert stored.tolist() == [[-32767, 32767], [5, 6]]
