"""Every output says how it was made, and keeps what its input said."""

import io
from dataclasses import replace
from xml.etree import ElementTree

import imagecodecs
import numpy as np
import pytest
from PIL import Image

from pnpd_torch.files import formats
from pnpd_torch.files.images import read_image, write_image
from pnpd_torch.files.picture import Picture
from tests.files.samples import noise, remarks

SUFFIXES = formats.SUFFIXES.split(", ")
GREY = Picture(noise((9, 11)), "YX")
FIRST = (
    "pnpd-torch 0.1.0: deblur <a> & b.png --psf disk:3; PNPD with the deep prior" + ", 9 of 9" * 5
)
SECOND = "pnpd-torch 0.2.0: deblur \\xe4.png"
RDF = 'xmlns:r="http://www.w3.org/1999/02/22-rdf-syntax-ns#"'
MEDIA = 'xmlns:m="http://ns.adobe.com/xap/1.0/mm/"'
EVENT = 'xmlns:e="http://ns.adobe.com/xap/1.0/sType/ResourceEvent#"'


def restored(path, record, suffix=None):
    output = path.with_name(f"{path.stem}+{suffix or path.suffix}")
    write_image(replace(read_image(path), record=record), output)
    return output


def events(xmp):
    (history,) = ElementTree.fromstring(xmp.rstrip(b"\0")).iterfind("*/{*}History")
    return [[*each.attrib.values(), *each.itertext()] for each in history.iterfind("{*}Seq/{*}li")]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_records_pile_up_within_a_format_and_pass_to_another(tmp_path, suffix):
    write_image(replace(GREY, record=FIRST), path := tmp_path / f"a{suffix}")
    twice = restored(restored(path, SECOND), SECOND)
    assert read_image(twice).records == (FIRST, SECOND, SECOND)
    assert "XMP" not in remarks(twice, ".npy")  # of the user's there is none to lose
    there_and_back = restored(restored(twice, None, ".tif"), None, suffix)
    assert read_image(there_and_back).records == (FIRST, SECOND, SECOND)


def test_other_readers_show_the_record_or_pass_over_it(tmp_path):
    for suffix in (".png", ".jpg", ".webp", ".avif", ".bmp", ".npy"):
        write_image(replace(GREY, record=FIRST), tmp_path / f"a{suffix}")
    assert Image.open(tmp_path / "a.png").info["pnpd-torch"] == FIRST
    assert Image.open(tmp_path / "a.jpg").info["comment"] == FIRST.encode()
    for name in ("a.png", "a.jpg", "a.webp", "a.avif"):
        packet = ElementTree.fromstring(Image.open(tmp_path / name).info["xmp"])
        said = [packet.findtext(".//{*}" + field) for field in ("softwareAgent", "parameters")]
        assert ": ".join(said) == FIRST
    bmp, npy = ((tmp_path / name).read_bytes() for name in ("a.bmp", "a.npy"))
    assert bmp.splitlines()[-1] == npy.splitlines()[-1] == FIRST.encode()
    assert int.from_bytes(bmp[2:6], "little") == len(bmp)
    mapped, decoded = np.load(tmp_path / "a.npy", "r"), imagecodecs.bmp_decode(bmp)
    for pixels in (np.load(io.BytesIO(npy)), mapped, decoded, Image.open(io.BytesIO(bmp))):
        np.testing.assert_array_equal(pixels, GREY.pixels)


@pytest.mark.parametrize(
    ("history", "theirs"),
    [
        ("", []),
        ("<m:History><r:Seq/></m:History>", []),
        ("<m:History><r:Seq ></r:Seq></m:History>", []),
        ('<m:History><r:Seq><r:li e:action="saved"/></r:Seq></m:History>', [["saved"]]),
        ("<m:Pantry><m:History><r:Seq></r:Seq></m:History></m:Pantry>", []),
    ],
)
def test_the_record_joins_an_editors_history_and_the_rest_stays(tmp_path, history, theirs):
    start = f'<r:RDF {RDF}><r:Description {MEDIA} {EVENT} m:title="Café&#10;2">'.encode()
    xmp = start + f"{history}</r:Description></r:RDF>\0".encode()
    write_image(replace(GREY, xmp=xmp), path := tmp_path / "a.jpg")
    found = Image.open(restored(restored(path, FIRST), SECOND, ".webp")).info["xmp"]
    ours = [["Resource", "edited", *record.split(": ", 1)] for record in (FIRST, SECOND)]
    assert (events(found), found[: len(start)]) == (theirs + ours, start)


def test_a_comment_of_the_users_stays_the_one_that_is_shown(tmp_path):
    Image.fromarray(GREY.pixels).save(path := tmp_path / "a.jpg", comment="A quay")
    output = restored(path, FIRST)
    assert [text for name, text in Image.open(output).applist if name == "COM"] == [b"A quay"]
    assert read_image(output).records == (FIRST,)


@pytest.mark.parametrize("xmp", [b"<cut", f"<r:RDF {RDF}>{' ' * 65300}</r:RDF>".encode()], ids=len)
def test_xmp_without_room_stays_and_the_comment_has_the_record(tmp_path, xmp):
    Image.fromarray(GREY.pixels).save(path := tmp_path / "a.jpg", comment="A quay", xmp=xmp)
    found = read_image(restored(path, FIRST))
    assert (found.xmp, found.records, found.native) == (xmp, (FIRST,), ("JPEG comment",))
    assert read_image(restored(path, FIRST, ".webp")).records == (FIRST,)
    assert ("damaged XMP" in remarks(path, ".webp")) == (xmp == b"<cut")


def test_mrc_says_when_its_labels_are_taken(tmp_path):
    write_image(replace(GREY, earlier_records=(SECOND,) * 12, record=FIRST), tmp_path / "a.mrc")
    assert read_image(tmp_path / "a.mrc").records == (*[SECOND] * 8, FIRST)
    assert "without the record of this run" in remarks(tmp_path / "a.mrc")
