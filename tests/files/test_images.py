"""Pictures come back from a write as they were read, checked with each format's own library."""

import struct
import zlib

import imagecodecs
import numpy as np
import pytest
from PIL import Image, ImageCms, ImageOps

from pnpd_torch.files.images import check_fit, read_image, write_image
from pnpd_torch.files.picture import Picture
from tests.files.samples import copied, noise

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


@pytest.mark.parametrize("dtype", ["u1", "u2"])
@pytest.mark.parametrize(("samples", "axes"), [(1, "YX"), (2, "YX"), (3, "YXC"), (4, "YXC")])
def test_png_keeps_every_bit_and_sets_alpha_apart(tmp_path, dtype, samples, axes):
    pixels, path = noise((6, 7, samples), dtype).squeeze(), tmp_path / "мой снимок 写真.PNG"
    path.write_bytes(imagecodecs.png_encode(pixels))
    picture = read_image(path)
    assert picture.axes == axes
    assert (picture.alpha is not None) == (samples in (2, 4))
    np.testing.assert_array_equal(
        imagecodecs.png_decode(copied(path).read_bytes()), pixels, strict=True
    )


@pytest.mark.parametrize("suffix", [".png", ".tif"])
@pytest.mark.parametrize(("mode", "seen"), [("P", "RGB"), ("1", "L")])
def test_palette_and_one_bit_are_read_as_seen_and_their_widening_is_told(
    tmp_path, suffix, mode, seen
):
    image, path = Image.fromarray(noise((6, 7, 3))).convert(mode), tmp_path / f"a{suffix}"
    image.save(path)
    picture = read_image(path)
    np.testing.assert_array_equal(picture.pixels, np.asarray(image.convert(seen)), strict=True)
    with pytest.warns(UserWarning, match="gets 8 bits"):
        check_fit(picture, path)
    np.testing.assert_array_equal(np.asarray(Image.open(copied(path))), picture.pixels)


def test_a_transparent_palette_entry_becomes_alpha(tmp_path):
    Image.fromarray(noise((6, 7, 3))).quantize(4).save(tmp_path / "a.png", transparency=1)
    expected = np.asarray(Image.open(tmp_path / "a.png").convert("RGBA"))
    np.testing.assert_array_equal(np.asarray(Image.open(copied(tmp_path / "a.png"))), expected)


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_is_applied_once(tmp_path, suffix, orientation):
    exif, path = Image.Exif(), tmp_path / f"a{suffix}"
    exif.update({274: orientation, 271: "Maker"})
    Image.fromarray(noise((6, 9, 3))).save(path, exif=exif, dpi=(100, 200))
    seen = np.asarray(ImageOps.exif_transpose(Image.open(path)))
    np.testing.assert_array_equal(read_image(path).pixels, seen)
    written = Image.open(copied(path))
    assert written.size == seen.shape[1::-1]
    assert (written.getexif().get(274, 1), written.getexif()[271]) == (1, "Maker")
    dpi = (200, 100) if orientation > 4 else (100, 200)
    assert tuple(map(float, written.info["dpi"])) == pytest.approx(dpi, abs=0.02)


@pytest.mark.parametrize("source", [".png", ".jpg", ".tif"])
@pytest.mark.parametrize("target", [".png", ".jpg", ".tif"])
def test_profile_and_resolution_cross_formats(tmp_path, source, target):
    path = tmp_path / f"a{source}"
    Image.fromarray(noise((6, 7, 3))).save(path, icc_profile=PROFILE, dpi=(300, 300))
    info = Image.open(copied(path, target)).info
    assert info["icc_profile"] == PROFILE
    assert float(info["dpi"][0]) == pytest.approx(300, abs=0.02)


@pytest.mark.parametrize("suffix", [".jpg", ".tif"])
def test_cmyk_stays_cmyk(tmp_path, suffix):
    Image.new("CMYK", (8, 8), (10, 60, 120, 200)).save(tmp_path / f"a{suffix}")
    written = Image.open(copied(tmp_path / f"a{suffix}"))
    assert written.mode == "CMYK"
    assert written.getpixel((3, 3)) == pytest.approx((10, 60, 120, 200), abs=1)


@pytest.mark.parametrize("dtype", [">f4", "<f8", ">i2", "f2", "u4"])
def test_npy_keeps_its_type_and_byte_order(tmp_path, dtype):
    np.save(tmp_path / "a.npy", pixels := noise((6, 7), dtype))
    assert read_image(tmp_path / "a.npy").pixels.dtype.isnative
    np.testing.assert_array_equal(np.load(copied(tmp_path / "a.npy")), pixels, strict=True)


def test_axes_are_guessed_where_the_file_is_silent_and_can_be_named(tmp_path):
    np.save(tmp_path / "colour.npy", noise((6, 7, 3)))
    np.save(path := tmp_path / "stack.npy", noise((5, 6, 7)))
    assert read_image(tmp_path / "colour.npy").colour == "rgb"
    assert (read_image(path).axes, read_image(path, axes="yxz").axes) == ("QYX", "YXZ")
    for axes, cause in [("YX", "one letter an axis"), ("ZZX", "must have Y and X")]:
        with pytest.raises(ValueError, match=cause):
            read_image(path, axes=axes)


def test_content_decides_the_format_not_the_name(tmp_path):
    Image.fromarray(pixels := noise((6, 7))).save(tmp_path / "a.jpg", "PNG")
    np.testing.assert_array_equal(read_image(tmp_path / "a.jpg").pixels, pixels)


@pytest.mark.parametrize(
    ("picture", "name", "cause"),
    [
        (Picture(noise((4, 4), "f4"), "YX"), "a.png", "float32"),
        (Picture(noise((4, 4), "i2"), "YX"), "a.png", "int16"),
        (Picture(noise((4, 4), "u2"), "YX"), "a.jpg", "uint16"),
        (Picture(noise((5, 4, 4)), "ZYX"), "a.png", "5 planes"),
        (Picture(noise((4, 4, 4)), "YXC", "cmyk"), "a.png", "CMYK"),
        (Picture(noise((4, 4)), "YX", alpha=noise((4, 4, 1))), "a.jpg", "its alpha"),
    ],
)
def test_a_format_that_cannot_hold_the_data_is_refused(tmp_path, picture, name, cause):
    with pytest.raises(ValueError, match=f"cannot hold {cause}"):
        write_image(picture, tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_metadata_that_a_format_drops_is_named(tmp_path):
    with pytest.warns(UserWarning, match="without the ICC profile"):
        check_fit(Picture(noise((4, 4)), "YX", icc=PROFILE), tmp_path / "a.npy")


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".npy", ".fits"])
@pytest.mark.parametrize("share", [0, 0.002, 0.1, 0.6, 0.95])
def test_a_truncated_file_gets_one_clear_line(tmp_path, suffix, share):
    write_image(Picture(noise((120, 120)), "YX"), path := tmp_path / f"a{suffix}")
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match=rf"^\S+a\{suffix} is (empty|truncated)[^\n]*$"):
        read_image(path)


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".npy", ".fits"])
def test_the_size_limit_is_adjustable(tmp_path, suffix):
    write_image(Picture(noise((40, 50)), "YX"), path := tmp_path / f"a{suffix}")
    assert read_image(path, max_bytes=2000).pixels.shape == (40, 50)
    with pytest.raises(ValueError, match=r"claims 40 x 50.*--max-size"):
        read_image(path, max_bytes=1999)


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".npy", ".fits", ".zarr"])
def test_a_write_that_runs_out_of_room_is_told_and_leaves_nothing(tmp_path, suffix):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (5000, limits[1]))
    try:
        with pytest.raises(OSError, match=rf"cannot write \S+a\{suffix}"):
            write_image(Picture(noise((120, 120)), "YX"), tmp_path / f"a{suffix}")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(tmp_path.iterdir())


def test_a_lying_header_is_refused_by_default(tmp_path):
    header = b"IHDR" + struct.pack(">IIBBBBB", 100_000, 100_000, 8, 0, 0, 0, 0)
    chunk = (13).to_bytes(4) + header + zlib.crc32(header).to_bytes(4)
    (tmp_path / "a.png").write_bytes(b"\x89PNG\r\n\x1a\n" + chunk)
    with pytest.raises(ValueError, match="over the limit of 8 GiB"):
        read_image(tmp_path / "a.png")


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.ones((4, 4), complex), "complex"),
        (np.array([[{}]]), "objects"),
        (np.ones((0, 4)), "rows"),
    ],
)
def test_arrays_that_are_no_pictures_are_named(tmp_path, array, cause):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(ValueError, match=cause):
        read_image(tmp_path / "a.npy")


def test_jpeg_keeps_its_xmp_and_is_not_turned_twice(tmp_path):
    exif, xmp = Image.Exif(), b'<x:xmpmeta tiff:Orientation="%d">rights</x:xmpmeta>'
    exif[274] = 6
    Image.fromarray(noise((6, 9, 3))).save(tmp_path / "a.jpg", exif=exif, xmp=xmp % 6)
    assert Image.open(copied(tmp_path / "a.jpg")).info["xmp"] == xmp % 1
