import numpy as np
import pytest
import tifffile
from PIL import Image

from pnpd_torch.files.images import read_image, read_images
from tests.files.samples import copied, noise, remarks


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.TIF"


@pytest.mark.parametrize(
    ("shape", "dtype", "options", "axes"),
    [
        ((6, 7), ">u2", {"byteorder": ">", "compression": "lzw"}, "YX"),
        ((6, 7), "i2", {"compression": "zlib", "predictor": True}, "YX"),
        ((6, 7), "f4", {"bigtiff": True, "tile": (16, 16)}, "YX"),
        ((6, 7), "u2", {"photometric": "miniswhite"}, "YX"),
        ((6, 7), "u1", {"description": "notes", "metadata": None}, "YX"),
        ((6, 7, 2), "u1", {"photometric": "minisblack", "extrasamples": [2]}, "YX"),
        ((6, 7, 5), "u2", {"photometric": "minisblack", "planarconfig": "contig"}, "YXC"),
        ((3, 6, 7), "u2", {"photometric": "rgb", "planarconfig": "separate"}, "CYX"),
        ((4, 6, 7), "u1", {"photometric": "rgb", "planarconfig": "separate"}, "CYX"),
        ((6, 7, 4), "u2", {"photometric": "rgb", "extrasamples": [1]}, "YXC"),
        ((3, 6, 7), "u2", {"photometric": "minisblack"}, "QYX"),
        ((5, 6, 3), "u2", {"photometric": "minisblack", "metadata": {"axes": "TYX"}}, "TYX"),
        ((6, 7, 5), "u2", {"photometric": "minisblack", "metadata": {"axes": "YXZ"}}, "YXZ"),
        ((2, 6, 7, 3), "u1", {"imagej": True, "metadata": {"axes": "CYXS"}}, "CYXS"),
        ((6, 7), "u1", {"imagej": True, "colormap": noise((3, 256), "u2")}, "YX"),
        ((6, 7, 3), "u1", {"ome": True}, "YXC"),
    ],
)
def test_the_layout_survives(path, shape, dtype, options, axes):
    tifffile.imwrite(path, noise(shape, dtype), **options)
    assert read_image(path).axes == axes
    with tifffile.TiffFile(path) as old, tifffile.TiffFile(copied(path)) as new:
        np.testing.assert_array_equal(new.asarray(), old.asarray(), strict=True)
        for name in ("byteorder", "is_imagej", "is_ome"):
            assert getattr(new, name) == getattr(old, name)
        for name in ("photometric", "planarconfig", "extrasamples", "compression", "colormap"):
            np.testing.assert_equal(getattr(new.pages[0], name), getattr(old.pages[0], name))
        assert new.series[0].axes == old.series[0].axes
        assert ("notes" in new.pages[0].description) == ("description" in options)


def test_white_is_zero_is_read_as_seen(path):
    tifffile.imwrite(path, pixels := noise((6, 7)), photometric="miniswhite")
    np.testing.assert_array_equal(read_image(path).pixels, 255 - pixels)


def test_an_imagej_hyperstack_keeps_axes_and_voxel_size(path):
    metadata = {"axes": "TZCYX", "spacing": 0.5, "unit": "um", "finterval": 2.0, "Info": "notes"}
    pixels = noise((2, 3, 2, 6, 7), "u2")
    tifffile.imwrite(path, pixels, imagej=True, resolution=(10, 5), metadata=metadata)
    for picture in (read_image(path), read_image(copy := copied(path))):
        assert (picture.axes, picture.unit) == ("TZCYX", "µm")
        assert picture.spacing == pytest.approx({"Z": 0.5, "Y": 0.2, "X": 0.1})
    with tifffile.TiffFile(copy) as tiff:
        assert (tiff.imagej_metadata["finterval"], tiff.imagej_metadata["Info"]) == (2, "notes")
    assert read_image(copied(path, ".ome.tif")).spacing == picture.spacing


def test_ome_keeps_axes_voxel_size_and_channel_names(path):
    sizes = {"PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1, "PhysicalSizeZ": 300}
    metadata = {"axes": "CZYX", "PhysicalSizeZUnit": "nm", "Channel": {"Name": ["DAPI", "GFP"]}}
    tifffile.imwrite(path, noise((2, 5, 6, 7), "u2"), ome=True, metadata=metadata | sizes)
    picture = read_image(copy := copied(path))
    assert picture.axes == "CZYX"
    assert picture.spacing == pytest.approx({"Z": 0.3, "Y": 0.1, "X": 0.1})
    assert 'Name="GFP"' in tifffile.tiffcomment(copy)


def test_pages_written_one_by_one_are_a_stack(path):
    for plane in (pixels := noise((5, 6, 7))):
        tifffile.imwrite(path, plane, append=True)
    np.testing.assert_array_equal(read_image(path).pixels, pixels)


def test_a_second_image_is_not_dropped_in_silence(path):
    for shape in ((6, 7), (8, 9)):
        tifffile.imwrite(path, noise(shape), append=True)
    with pytest.warns(UserWarning, match="holds 2 images"):
        assert read_image(path).pixels.shape == (6, 7)


def test_named_axes_undo_a_stack_that_was_saved_as_colour(path):
    tifffile.imwrite(path, pixels := noise((4, 6, 7)), photometric="rgb", planarconfig="separate")
    picture = read_image(copied(path, axes="ZYX"))
    assert (picture.axes, picture.colour) == ("ZYX", None)
    np.testing.assert_array_equal(picture.pixels, pixels)


@pytest.mark.parametrize(
    "options", [{}, {"imagej": True}, {"ome": True}, {"compression": "zlib", "metadata": None}]
)
def test_a_stack_cut_short_is_not_taken_for_a_smaller_one(path, options):
    tifffile.imwrite(path, noise((6, 40, 40)), **options)
    path.write_bytes(path.read_bytes()[:5500])
    with pytest.raises(ValueError, match="truncated"):
        read_image(path)


@pytest.mark.parametrize("dtype", ["f4", "i2"])
def test_white_is_zero_measurements_keep_their_values(path, dtype):
    tifffile.imwrite(path, pixels := noise((6, 7), dtype), photometric="miniswhite")
    np.testing.assert_array_equal(np.load(copied(path, ".npy")), pixels)
    with tifffile.TiffFile(copied(path)) as tiff:
        assert tiff.pages[0].photometric == tifffile.PHOTOMETRIC.MINISWHITE
        np.testing.assert_array_equal(tiff.asarray(), pixels)


def test_a_16_bit_palette_keeps_its_precision(path):
    pixels, table = noise((6, 7), "u2") >> 4, np.tile(np.arange(2**16, dtype="u2"), (3, 1))
    tifffile.imwrite(path, pixels, photometric="palette", colormap=table)
    np.testing.assert_array_equal(tifffile.imread(copied(path)), pixels, strict=True)
    table[0] = 0
    tifffile.imwrite(path, pixels, photometric="palette", colormap=table)
    np.testing.assert_array_equal(read_image(path).pixels[..., 1], pixels, strict=True)


def test_gdal_tags_are_carried_without_the_old_statistics(path):
    xml = '<GDALMetadata><Item name="SCALE">0.01</Item>{}</GDALMetadata>'
    stale = xml.format('<Item name="STATISTICS_MEAN" sample="0">3</Item>')
    tags = [(42112, "s", 0, stale, True), (42113, "s", 0, "-9999", True)]
    tifffile.imwrite(path, noise((6, 7), "f4"), extratags=tags)
    with tifffile.TiffFile(copied(path)) as tiff:
        assert tiff.pages[0].tags.valueof(42112) == xml.format("")
        assert tiff.pages[0].nodata == -9999


def test_exif_is_carried(path):
    exif = Image.Exif()
    exif.get_ifd(0x8769)[36867] = "2020:01:01 00:00:00"
    Image.fromarray(noise((6, 7))).save(path, exif=exif.tobytes())
    for suffix in (".tif", ".jpg"):
        found = Image.open(copied(path, suffix)).getexif().get_ifd(0x8769)
        assert found[36867] == "2020:01:01 00:00:00"


def test_imagej_units_are_converted(path):
    metadata = {"axes": "ZYX", "spacing": 300, "unit": "um", "zunit": "nm"}
    tifffile.imwrite(path, noise((5, 6, 7)), imagej=True, resolution=(10, 10), metadata=metadata)
    assert read_image(path).spacing == pytest.approx({"Z": 0.3, "Y": 0.1, "X": 0.1})
    tifffile.imwrite(
        path, noise((6, 7)), imagej=True, resolution=(100, 100), metadata={"unit": "inch"}
    )
    assert read_image(copied(path, ".ome.tif")).spacing["X"] == pytest.approx(254)


def test_ome_keeps_a_name_that_only_one_channel_has(path):
    metadata = {"axes": "CYX", "Channel": [{"Name": "DAPI"}, {"Color": 255}]}
    tifffile.imwrite(path, noise((2, 6, 7)), ome=True, metadata=metadata)
    assert read_image(copied(path)).channel_names == ("DAPI", None)


@pytest.mark.parametrize("flag", [{"subfiletype": 1}, {}])
def test_a_thumbnail_is_never_taken(path, flag):
    with tifffile.TiffWriter(path) as writer:
        writer.write(noise((12, 16, 3)), metadata=None, **flag)
        writer.write(noise((48, 64), "u2"), metadata=None)
    with pytest.warns(UserWarning, match="no pictures"):
        assert [each.pixels.shape for each in read_images(path)] == [(48, 64)]


@pytest.mark.parametrize("metadata", [None, {}])
@pytest.mark.parametrize("shape", [(6, 7), (6, 7, 3)])
def test_a_mask_is_no_second_image_and_is_carried(path, shape, metadata):
    seen = noise((6, 7)) > 60
    with tifffile.TiffWriter(path) as writer:
        writer.write(noise(shape), metadata=metadata)
        writer.write(seen, photometric="mask", subfiletype=4, metadata=metadata)
    [picture] = read_images(path)
    np.testing.assert_array_equal(picture.mask.squeeze(), ~seen)
    with tifffile.TiffFile(copied(path)) as tiff:
        assert tiff.pages[1].is_mask
        np.testing.assert_array_equal(tiff.pages[1].asarray(), seen)
    assert (remarks(path), "without the mask" in remarks(path, ".ome.tif")) == ("", True)


@pytest.mark.parametrize("ome", [False, True])
@pytest.mark.parametrize("shapes", [[(5, 6, 7)] * 2, [(6, 7)] * 2, [(16, 20), (8, 10)]])
def test_several_images_stay_apart(path, shapes, ome):
    with tifffile.TiffWriter(path, ome=ome) as writer:
        for value, shape in enumerate(shapes):
            writer.write(np.full(shape, value, "u2"), photometric="minisblack")
    with tifffile.TiffFile(copied(path)) as tiff:
        found = [(series.shape, series.asarray().max()) for series in tiff.series]
    assert found == [(shapes[0], 0), (shapes[1], 1)]


def test_ome_keeps_all_that_it_says_of_the_chosen_image(path):
    with tifffile.TiffWriter(path, ome=True) as writer:
        for name, step in (("left", 0.1), ("right", 0.2)):
            planes = {"DeltaT": [0, step], "PositionX": [40, 40], "PositionXUnit": ["mm"] * 2}
            details = {"Name": name, "PhysicalSizeX": step, "Plane": planes, "axes": "TYX"}
            writer.write(noise((2, 6, 7)), metadata=details | {"MapAnnotation": {"side": name}})
    assert "other OME metadata" in remarks(path, ".zarr")
    [picture] = read_images(copy := copied(path, image="Right"))
    assert (picture.name, picture.spacing, picture.origin) == ("right", {"X": 0.2}, {"X": 40000})
    assert 'DeltaT="0.2"' in tifffile.tiffcomment(copy)
    assert '<M K="side">right</M>' in tifffile.tiffcomment(copy)
    with pytest.raises(ValueError, match=r"no image called 'top'.*0 left, 1 right"):
        read_images(path, image="top")


def test_white_is_zero_in_12_bits_keeps_its_brightness(path):
    tifffile.imwrite(path, np.full((8, 8), 0x3AE3, "u2"), photometric="miniswhite", byteorder=">")
    with tifffile.TiffFile(path, mode="r+") as tiff:
        tiff.pages[0].tags[258].overwrite(12)
        tiff.pages[0].tags[279].overwrite(96)
    brightness = 1 - tifffile.imread(path) / 4095
    np.testing.assert_allclose(1 - tifffile.imread(copied(path)) / 65535, brightness, atol=1e-5)


def test_tags_are_carried_or_named(path):
    fei = "[Scan]\r\nPixelWidth=2.5e-009\r\nPixelHeight=2.5e-009\r\n"
    tags = [(50844, "d", 92, [1.5] * 92), (34682, "s", 0, fei), (65000, "s", 0, "é".encode())]
    tifffile.imwrite(path, noise((6, 7)), metadata=None, extratags=[*tags, (65001, "I", 1, 8)])
    with tifffile.TiffFile(copy := copied(path)) as tiff:
        assert (tiff.pages[0].tags[50844].value, tiff.pages[0].tags[65000].value) == (
            (1.5,) * 92,
            "é",
        )
    assert read_image(copy).spacing == {"Y": 0.0025, "X": 0.0025}
    assert remarks(path).endswith("without the TIFF tag 65001")
    assert "pixel size and microscope's settings and georeferencing" in remarks(path, ".png")


def test_the_slips_of_other_writers_do_not_stop_the_output(path):
    tifffile.imwrite(path, pixels := noise((5, 6, 7)), truncate=True)
    np.testing.assert_array_equal(read_image(copied(path, ".tiff")).pixels, pixels)
    text = "ImageJ=1.47v\nunit=µm".encode()
    tifffile.imwrite(path, pixels[0], description=text, metadata=None, resolution=(4, 4))
    assert read_image(copied(path, ".tif")).spacing == {"Y": 0.25, "X": 0.25}
    tifffile.imwrite(path, pixels := noise((6, 7, 2)), photometric="minisblack", extrasamples=[2])
    with tifffile.TiffFile(path, mode="r+") as tiff:
        tiff.pages[0].tags[338].overwrite(999)
    np.testing.assert_array_equal(read_image(copied(path, ".btf")).alpha, pixels[..., 1:])


@pytest.mark.parametrize("orientation", [1, 3, 6, 8])
def test_ycbcr_is_read_as_rgb(path, orientation):
    image = Image.fromarray(pixels := noise((6, 8, 3)))
    tags = [(274, "H", 1, orientation)]
    tifffile.imwrite(
        path,
        np.asarray(image.convert("YCbCr")),
        photometric="ycbcr",
        planarconfig="contig",
        extratags=tags,
    )
    upright = np.rot90(pixels, {1: 0, 3: 2, 6: -1, 8: 1}[orientation])
    np.testing.assert_allclose(tifffile.imread(copied(path)).astype(int), upright, atol=3)


def test_a_mosaic_that_is_marked_as_grey_is_refused(path):
    tifffile.imwrite(path, noise((6, 8)), extratags=[(33422, "B", 4, b"\0\1\1\2")])
    with pytest.raises(ValueError, match="debayer"):
        read_image(path)


def test_the_caption_and_rights_of_a_bigtiff_cross_formats(path):
    notes = {"description": "A quay", "extratags": [(33432, "s", 0, "Harbour")]}
    tifffile.imwrite(path, noise((6, 7)), bigtiff=True, **notes)
    found = Image.open(copied(path, ".png")).getexif()
    assert (found[270], found[33432]) == ("A quay", "Harbour")
    assert "<Description>A quay<" in tifffile.tiffcomment(copied(path, ".ome.tif"))
