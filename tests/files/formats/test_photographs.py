"""The formats of phones and cameras, and the rights and captions that travel with a photograph."""

import io
import struct

import imagecodecs
import numpy as np
import pi_heif
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps, IptcImagePlugin, PngImagePlugin

from pnpd_torch.files.curves import other_curve
from pnpd_torch.files.formats import captions
from pnpd_torch.files.images import read_image, write_image
from pnpd_torch.files.picture import Picture
from tests.files.formats.makers import box, save_dng, save_heif
from tests.files.samples import copied, noise, remarks

SUFFIXES = [".jpg", ".png", ".tif", ".webp", ".avif"]
RAMP = np.dstack([*np.indices((16, 24)) * 9, np.full((16, 24), 99)]).astype("u1")
XMP = (
    b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-'
    b'syntax-ns#"><rdf:Description rdf:about="" title="%s"/></rdf:RDF></x:xmpmeta>'
)
IPTC = b"\x1c\x02\x74\x00\x09Harbour C"  # the copyright notice


def jpeg_with(path, *segments):
    Image.fromarray(RAMP).save(buffer := io.BytesIO(), "JPEG")
    extra = b"".join(bytes([0xFF, m]) + (len(text) + 2).to_bytes(2) + text for m, text in segments)
    path.write_bytes(buffer.getvalue()[:2] + extra + buffer.getvalue()[2:])
    return path


@pytest.mark.parametrize("second", SUFFIXES)
@pytest.mark.parametrize("first", SUFFIXES)
def test_rights_and_captions_survive_any_two_formats(tmp_path, first, second):
    exif = Image.Exif()
    exif.update({270: "A quay", 33432: "Harbour"})
    exif.get_ifd(0x8825)[1] = "N"
    picture = Picture(RAMP, "YXC", "rgb", xmp=XMP % b"Dawn", iptc=IPTC, exif=exif.tobytes()[6:])
    write_image(picture, path := tmp_path / f"a{first}")
    assert remarks(path, second) == ""
    found, seen = read_image(copy := copied(path, second)), Image.open(copy).getexif()
    assert b'title="Dawn"' in found.xmp
    assert (
        found.iptc == IPTC or b'"x-default">Harbour C</rdf:li></rdf:Alt></dc:rights>' in found.xmp
    )
    assert (seen[33432], seen.get_ifd(0x8825)[1]) == ("Harbour", "N")
    assert b"A quay" in found.exif
    np.testing.assert_allclose(found.pixels.astype(int), RAMP, atol=8)


def test_jpeg_keeps_its_segments_and_others_name_them(tmp_path):
    resources = b"Photoshop 3.0\0" + captions.as_resources(IPTC)
    path = jpeg_with(tmp_path / "a.jpg", (0xED, resources), (0xFE, b"a remark"))
    copy = Image.open(copied(path))
    assert IptcImagePlugin.getiptcinfo(copy)[2, 116] == b"Harbour C"
    assert (copy.info["comment"], remarks(path)) == (b"a remark", "")
    assert "without the JPEG comment" in remarks(path, ".png")
    assert "IPTC data" in remarks(path, ".bmp")


def test_xmp_too_long_for_one_segment_comes_back(tmp_path):
    write_image(Picture(RAMP, "YXC", "rgb", xmp=XMP % (b"a" * 70000)), path := tmp_path / "a.jpg")
    for each in (path, copied(path), copied(path, ".png")):
        assert read_image(each).xmp.count(b"a" * 70000) == 1


def test_exif_changes_only_in_its_orientation_so_a_makers_offsets_hold(tmp_path):
    def block(orientation):
        first = struct.pack("<HHHIIHHIII", 2, 274, 3, 1, orientation, 34665, 4, 1, 50, 0)
        settings = struct.pack("<HHHIII", 1, 37500, 7, 8, 80, 0)
        return (
            b"Exif\0\0II*\0\x08\0\0\0"
            + first
            + b"out of reach"
            + settings
            + bytes(12)
            + b"at 38..."
        )

    path = jpeg_with(tmp_path / "a.jpg", (0xE1, block(6)))
    copy = Image.open(copied(path))
    assert (copy.info["exif"], copy.size) == (block(1), (16, 24))
    assert "camera maker's notes" in remarks(path, ".tif")


@pytest.mark.parametrize("suffix", [".webp", ".avif"])
def test_a_web_picture_is_turned_once_whatever_its_name(tmp_path, suffix):
    exif, path = Image.Exif(), tmp_path / f"a{suffix}"
    exif[274] = 6
    Image.fromarray(RAMP).save(path, exif=exif, quality=100)
    seen = np.asarray(ImageOps.exif_transpose(Image.open(path)))
    copy = ImageOps.exif_transpose(Image.open(copied(path.rename(tmp_path / "a.jpg"), suffix)))
    np.testing.assert_allclose(np.asarray(copy).astype(int), seen, atol=10)


def test_a_deep_avif_is_read_in_16_bits(tmp_path):
    pixels = noise((8, 8, 3), "u2") >> 6
    (path := tmp_path / "a.avif").write_bytes(
        imagecodecs.avif_encode(pixels, 100, bitspersample=10)
    )
    np.testing.assert_allclose(read_image(path).pixels / 65535, pixels / 1023, atol=3e-3)
    assert "gets 8 bits a channel, where the input has 10-bit" in remarks(path)


def test_an_animation_is_not_cut_to_its_first_frame(tmp_path):
    frames = [Image.fromarray(RAMP), Image.fromarray(RAMP[::-1])]
    for name in ("a.webp", "a.png"):
        frames[0].save(tmp_path / name, save_all=True, append_images=frames[1:])
        with pytest.raises(ValueError, match="animat"):
            read_image(tmp_path / name)


@pytest.mark.parametrize("name", ["a.dng", "a.tif"])
def test_raw_is_linear_in_16_bits_and_srgb_in_8(tmp_path, name):
    light = np.full((48, 64, 3), [0.5, 0.2, 0.05])
    save_dng(path := tmp_path / name, light, tags=[(274, "H", 1, 6), (33432, "s", 0, "Harbour")])
    with tifffile.TiffFile(copied(path, ".tif")) as tiff:
        assert (tiff.pages[0].shape, tiff.pages[0].tags[33432].value) == ((64, 48, 3), "Harbour")
        np.testing.assert_allclose(tiff.asarray()[30, 20] / 65535, light[0, 0], atol=0.005)
    srgb = Image.open(copied(path, ".jpg"))
    np.testing.assert_allclose(srgb.getpixel((20, 30)), (188, 124, 63), atol=2)
    assert "icc_profile" not in srgb.info


def test_a_real_heic(shared_data):
    picture = read_image(path := shared_data / "formats" / "sample.heif")
    assert (picture.axes, picture.colour, picture.pixels.dtype) == ("YXC", "rgb", "u1")
    np.testing.assert_array_equal(picture.pixels, pi_heif.open_heif(path))


def test_a_sound_file_of_another_kind_is_not_called_damaged(tmp_path):
    Image.fromarray(RAMP).save(tmp_path / "a.png", "GIF")
    (tmp_path / "b.jpg").write_bytes(imagecodecs.jpeg8_encode(RAMP.astype("u2"), bitspersample=12))
    for name, cause in (("a.png", "a GIF file in spite"), ("b.jpg", r"cannot read \(12 bits")):
        with pytest.raises(ValueError, match=cause):
            read_image(tmp_path / name)


def test_what_burns_out_short_of_the_formats_white_is_white(tmp_path):
    limit = (50734, "2I", 1, (4, 5))  # the sensor is linear up to this share of its range
    light = np.repeat([0.4, 0.82], 32)[:, None] * np.ones((48, 1, 3))
    save_dng(path := tmp_path / "a.dng", light, white=13584, black=2048, tags=[limit])
    picture = read_image(path)
    assert (picture.pixels[:, 40:] >= picture.sensor.white).all()
    np.testing.assert_allclose(picture.pixels[20, 10] / 65535, 0.5, atol=0.005)


CORNER = np.pad(np.full((32, 32), 255, "u1"), [(0, 32), (0, 64)])  # as `save_heif` has it


@pytest.fixture(scope="module", params=[".heic", ".avif"])
def container(request, tmp_path_factory):
    """Reads a file of that kind with the given boxes."""
    path = tmp_path_factory.mktemp("boxes") / f"a{request.param}"
    av1 = imagecodecs.avif_encode(CORNER, 100, speed=10) if request.param == ".avif" else None
    return lambda *given: read_image(save_heif(path, *given, av1=av1))


def is_white(picture):
    return picture.pixels.reshape(*picture.pixels.shape[:2], -1)[..., 0] > 128


def exif_item(orientation, sides=None):
    exif = Image.Exif()
    exif[274] = orientation
    exif.get_ifd(0x8769).update(dict(zip((40962, 40963), sides or (), strict=False)))
    return b"Exif", (6).to_bytes(4) + exif.tobytes()


@pytest.mark.parametrize(
    ("boxes", "sides", "turns"),
    [
        ([], None, -1),
        ([], (96, 64), -1),
        ([], (64, 96), 0),
        ([box(b"irot", b"\3")], None, -1),
        ([box(b"irot", b"\0")], None, 0),
    ],
    ids=["EXIF alone", "as shot", "turned by a converter", "both", "the container decides"],
)
def test_an_orientation_is_applied_once_wherever_it_is_given(container, boxes, sides, turns):
    picture = container(boxes, [exif_item(6, sides)])
    np.testing.assert_array_equal(is_white(picture), np.rot90(CORNER, turns) > 0)
    (exif := Image.Exif()).load(picture.exif)
    assert exif[274] == 1


def test_a_crop_comes_before_the_turn(container):
    crop = box(b"clap", struct.pack(">4IiIiI", 80, 2, 20, 1, -8, 1, -4, 2))
    picture = container([crop, box(b"irot", b"\1")])
    np.testing.assert_array_equal(is_white(picture), np.rot90(CORNER[20:40, 20:60]) > 0)


def test_hdr_keeps_its_label_or_its_loss_is_named(container, tmp_path):
    picture = container([box(b"colr", b"nclx", struct.pack(">3HB", 12, 16, 6, 128))])
    assert other_curve(picture) == "PQ"
    for suffix in (".avif", ".png"):
        write_image(picture, path := tmp_path / f"a{suffix}")
        assert (read_image(path).colour_codes, remarks(path, ".avif")) == ((12, 16), "")
    assert all("HDR colours" in remarks(path, suffix) for suffix in (".tif", ".jpg"))


def test_a_heic_keeps_its_iptc(tmp_path):
    path = save_heif(tmp_path / "a.heic", blocks=[(b"iptc", IPTC)])
    assert IptcImagePlugin.getiptcinfo(Image.open(copied(path, ".jpg")))[2, 116] == b"Harbour C"


def test_a_curve_unlike_srgbs_is_told_from_a_profile_or_a_gamma(tmp_path):
    def grey(gamma):
        return imagecodecs.cms_profile("gray", whitepoint=(0.3127, 0.329, 1), gamma=gamma)

    def tabled(*values):
        tag = struct.pack(f">4s4xI{len(values)}H", b"curv", len(values), *values)
        return bytes(128) + struct.pack(">I4sII", 1, b"gTRC", 144, len(tag)) + tag

    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    profiles = {
        None: [srgb, grey(2.2), tabled(563), tabled(0, 14000, 65535), b"damaged"],
        "linear": [grey(1), tabled(), tabled(0, 65535)],
        "the curve of its ICC profile": [grey(3), tabled(0, 600, 65535)],
    }
    for name, each in profiles.items():
        assert {other_curve(Picture(RAMP, "YXC", "rgb", icc=icc)) for icc in each} == {name}
    for stored, name in {45455: None, 100000: "linear", 25000: "a gamma of 4"}.items():
        (chunks := PngImagePlugin.PngInfo()).add(b"gAMA", stored.to_bytes(4))
        Image.fromarray(RAMP).save(tmp_path / "a.png", pnginfo=chunks)
        assert other_curve(read_image(tmp_path / "a.png")) == name
