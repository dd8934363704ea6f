from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty

from pnpd_torch.files.images import read_image, read_images, write_image, write_images
from tests.files.samples import copied, noise, remarks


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


def test_a_colour_mosaic_is_refused_and_its_developed_picture_is_not(tmp_path):
    header = fits.Header({"BAYERPAT": "RGGB"})
    fits.writeto(tmp_path / "mosaic.fits", noise((6, 8)), header)
    fits.writeto(tmp_path / "rgb.fits", noise((3, 6, 8)), header)
    with pytest.raises(ValueError, match=r"colour mosaic \(BAYERPAT = RGGB\).*debayer"):
        read_image(tmp_path / "mosaic.fits")
    assert read_image(tmp_path / "rgb.fits").pixels.shape == (3, 6, 8)


@pytest.mark.parametrize("suffix", [".fits", ".fits.fz"])
def test_a_compressed_primary_unit_becomes_a_valid_extension(tmp_path, suffix):
    unit = fits.CompImageHDU(pixels := noise((6, 7), "u2"), fits.PrimaryHDU(pixels).header)
    unit.writeto(path := tmp_path / "a.fits.fz")
    assert fits.getheader(path, 1, disable_image_compression=True)["ZSIMPLE"]
    with fits.open(copied(path, suffix)) as units:
        units.verify("exception")
        assert isinstance(units[1], fits.CompImageHDU) == suffix.endswith("fz")
        np.testing.assert_array_equal(units[1].data, pixels)


def test_each_picture_is_taken_and_the_maps_beside_it_pass_through(tmp_path):
    names = [("ERR", 1), ("SCI", 1), ("DQ", 1), ("SCI", 2), ("VAR_POISSON", 2)]
    units = [
        fits.ImageHDU(np.full((6, 7), n, "f4"), name=a, ver=v) for n, (a, v) in enumerate(names)
    ]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto(path := tmp_path / "a.fits")
    with pytest.warns(UserWarning, match="not restored .0 ERR,1, 2 DQ,1, 4 VAR_POISSON"):
        pictures = read_images(path)
    write_images([replace(each, pixels=each.pixels + 10) for each in pictures], tmp_path / "b.fits")
    with fits.open(tmp_path / "b.fits") as found:
        assert [unit.data[0, 0] for unit in found[1:]] == [0, 11, 2, 13, 4]
    assert read_images(path, image="sci,2")[0].pixels[0, 0] == 3
    assert "FITS header and other FITS units" in remarks(path, ".tif", image="1")


@pytest.mark.filterwarnings("ignore:.*no pictures")
def test_astropys_mask_is_used_and_crosses_formats(tmp_path):
    mask, values = np.eye(6, 7, dtype=bool), noise((6, 7), "f4")
    frame = CCDData(values, unit="adu", mask=mask, uncertainty=StdDevUncertainty(abs(values)))
    frame.write(path := tmp_path / "a.fits")
    np.testing.assert_array_equal(read_image(path).mask, mask)
    back = copied(copied(path, ".tif"), ".fits")
    np.testing.assert_array_equal(CCDData.read(back, unit="adu").mask, mask)


def test_a_lone_image_is_a_picture_whatever_its_name_unless_it_is_a_mask(tmp_path):
    for name in ("EXPOSURE", "PSF", "MASK"):
        fits.writeto(tmp_path / name, noise((6, 7)), fits.Header({"EXTNAME": name}))
    assert [read_image(tmp_path / name).name for name in ("EXPOSURE", "PSF")] == ["EXPOSURE", "PSF"]
    with pytest.raises(ValueError, match="name it with --image"):
        read_image(tmp_path / "MASK")


def test_a_file_cut_or_damaged_in_a_later_unit_is_an_error(tmp_path):
    images = [fits.ImageHDU(noise((6, 7), "i2")) for _ in range(2)]
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=np.ones(9))])
    first = fits.PrimaryHDU(header=fits.Header({"NEXTEND": 3}))
    fits.HDUList([first, *images, table]).writeto(path := tmp_path / "a.fits")
    whole, block = path.read_bytes(), 2880
    cuts = [whole[: n * block + more] for n in (3, 5) for more in (3, 400, 2000, block, block + 30)]
    for data in [*cuts, whole[: 3 * block] + bytes(8) + whole[3 * block + 8 :]]:
        path.write_bytes(data)
        with pytest.raises(ValueError, match="truncated"):
            read_images(path)
    path.write_bytes(whole + bytes(100))
    assert len(read_images(path)) == 2
    for size, sign in {6 * block + 36: "within a block", 3 * block: "1 of the 3 ext"}.items():
        path.write_bytes(whole[:size])
        with pytest.warns(UserWarning, match=sign):
            read_images(path)
