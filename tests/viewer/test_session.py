import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from pnpd_torch import gaussian_psf
from pnpd_torch.cli import main
from pnpd_torch.files.images import read_image, write_image
from pnpd_torch.files.picture import Picture
from pnpd_torch.viewer import regions
from pnpd_torch.viewer.documents import Document
from pnpd_torch.viewer.session import Session
from pnpd_torch.viewer.settings import Origin, Settings, command

TV = Settings(Origin.FORM, "gaussian:1", prior="tv")
pytestmark = pytest.mark.usefixtures("folder")


def quiet(*_):
    pass


def session_of(name):
    return Session(Document.open(Path(name)))


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("a photo.png", replace(TV, strength=1.5)),
        ("film.ome.tif", replace(TV, origin=Origin.FILE, psf="psf.npy", floats=True)),
    ],
)
def test_the_command_writes_what_the_window_saves(name, settings):
    np.save("psf.npy", gaussian_psf(1.0).numpy())
    session = session_of(name)
    ours = Path("window" + name[name.index(".") :])
    session.save(settings, None, ours, False, quiet)
    words = shlex.split(command(session.document, settings))
    assert main(words[1:]) == 0
    saved, written, source = read_image(ours), read_image(words[4]), session.document.picture
    np.testing.assert_array_equal(saved.pixels, written.pixels, strict=True)
    assert np.abs(saved.pixels.astype(float) - source.pixels).max() > 10
    for kept in ("dpi", "spacing", "channel_names"):
        assert getattr(saved, kept) == getattr(source, kept)
    assert "--prior tv" in saved.records[-1]


def test_a_preview_is_that_part_of_the_whole_and_a_drawn_region_changes_nothing_else():
    session, corners = session_of("film.ome.tif"), np.array([[4, 6], [4, 30], [24, 30], [24, 6]])
    region, source = (
        regions.drawn([("ellipse", corners)], (32, 40)),
        session.document.picture.pixels,
    )
    whole = session.restore(TV, None, quiet)
    preview = session.preview(TV, region, [1], quiet)
    assert preview.start == [1, 4, 6]
    expected = whole.result.image[1:, :, 4:25, 6:31].astype(int)
    np.testing.assert_allclose(preview.result.image, expected, atol=1)
    smoother = session.preview(replace(TV, strength=4), region, [1], quiet)
    assert smoother.plan is whole.plan
    assert (smoother.result.image != preview.result.image).any()

    inside = np.zeros((32, 40), bool)
    inside[region.box] = region.mask
    assert inside[14, 18]
    assert not inside[5, 7]
    part = session.restore(TV, region, quiet).result
    expected = np.where(inside, whole.result.image, source).astype(int)
    np.testing.assert_allclose(part.image, expected, atol=1)
    assert (np.isfinite(part.misfit_map) == inside).all()


def test_saving_spares_the_input_and_replaces_only_with_consent():
    session, there = session_of("a photo.png"), Path("there.png")
    there.write_bytes(b"mine")
    with pytest.raises(ValueError, match="overwrite the input"):
        session.save(TV, None, Path("a photo.png").resolve(), True, quiet)
    with pytest.raises(OSError, match="exists"):
        session.save(TV, None, there, False, quiet)
    assert there.read_bytes() == b"mine"


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"psf": "disc:3"}, "disk:RADIUS"),
        ({"psf": ""}, "disk:RADIUS"),
        ({"origin": Origin.FILE, "psf": "lost.tif"}, "no file 'lost.tif'"),
        ({"origin": Origin.LAYER}, "no layer"),
        ({"axes": "YX"}, "do not fit"),
    ],
)
def test_bad_settings_are_named(changes, words):
    with pytest.raises(ValueError, match=words):
        session_of("a photo.png").plan(replace(TV, **changes), quiet)


def test_an_edited_psf_file_is_read_again():
    write_image(Picture(np.ones((16, 16), "f4").cumsum(0), "YX"), "ramp.npy")
    session, settings = session_of("ramp.npy"), replace(TV, origin=Origin.FILE, psf="psf.npy")
    for size in (5, 7):
        np.save("psf.npy", gaussian_psf(0.6, size=size).numpy())
        assert session.plan(settings, quiet).psf.shape == (size, size)
