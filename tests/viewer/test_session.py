import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from pnpd_torch import gaussian_psf
from pnpd_torch.blind.forms import Form
from pnpd_torch.cli import main
from pnpd_torch.files.images import read_image, write_image
from pnpd_torch.files.picture import Picture
from pnpd_torch.pictures.proposals import proposals
from pnpd_torch.restore.opening import open_job
from pnpd_torch.viewer import estimates, regions
from pnpd_torch.viewer.documents import Document
from pnpd_torch.viewer.session import Session
from pnpd_torch.viewer.settings import Origin, Settings, command
from tests.estimates import found_among

CORNERS = np.array([[4, 6], [4, 30], [24, 30], [24, 6]])
BOX = regions.drawn([("rectangle", CORNERS)], (32, 40))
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
    session.save(settings, ours, False, quiet)
    words = shlex.split(command(session.document, settings))
    assert main(words[1:]) == 0
    saved, written, source = read_image(ours), read_image(words[4]), session.document.picture
    np.testing.assert_array_equal(saved.pixels, written.pixels, strict=True)
    assert np.abs(saved.pixels.astype(float) - source.pixels).max() > 10
    for kept in ("dpi", "spacing", "channel_names"):
        assert getattr(saved, kept) == getattr(source, kept)
    assert "--prior tv" in saved.records[-1]


def test_a_preview_is_that_part_of_the_whole_and_a_drawn_region_changes_nothing_else():
    session = session_of("film.ome.tif")
    region, source = (
        regions.drawn([("ellipse", CORNERS)], (32, 40)),
        session.document.picture.pixels,
    )
    whole = session.restore(TV, quiet)
    preview = session.preview(TV, region, [1], quiet)
    assert preview.start == [1, 4, 6]
    expected = whole.result.image[1:, :, 4:25, 6:31].astype(int)
    np.testing.assert_allclose(preview.result.image, expected, atol=1)
    smoother = session.preview(replace(TV, strength=4), region, [1], quiet)
    assert smoother.plan is whole.plan
    assert (smoother.result.image != preview.result.image).any()

    inside = region.as_mask()
    assert inside[14, 18]
    assert not inside[5, 7]
    part = session.restore(replace(TV, only=region), quiet).result
    assert not (part.image != source)[..., ~inside].any()
    assert (part.image != source)[..., inside].mean() > 0.5
    assert (np.isfinite(part.misfit_map) == inside).all()


@pytest.fixture
def searches(monkeypatch):
    """Each search is listed here, and finds a shake and then a disk."""
    made, shake = [], torch.tensor([[[[0, 0, 0], [1.0, 4, 0], [0, 2, 0]]]]) / 7

    def estimate(scene, size, kind, picture):
        made.append((kind, scene.picture.shape[2:]))
        return found_among(Form("shake", (3,), shake), Form.of("defocus", (1.504,), shake))

    monkeypatch.setattr(estimates, "estimate_over", estimate)
    monkeypatch.setitem(open_job.__kwdefaults__, "estimator", estimate)
    return made


def test_only_another_kind_or_region_needs_a_new_estimate(searches):
    session, settings = session_of("a photo.png"), Settings(prior="tv")
    for changes in ({}, {"prior": "learned"}, {"guard": False}, {"kind": "motion"}, {"only": BOX}):
        session.plan(replace(settings, **changes), quiet)
    assert searches == [(None, (32, 40)), ("motion", (32, 40)), (None, (21, 25))]


@pytest.mark.parametrize("candidate", [None, 0, 1])
def test_the_command_writes_what_a_steered_window_saves(searches, candidate):
    session, oval = session_of("a photo.png"), regions.drawn([("ellipse", CORNERS)], (32, 40))
    settings = Settings(prior="tv", kind="shake", estimate_from=BOX, only=oval, guard=False)
    if candidate is not None:
        found = session.plan(settings, quiet).estimate
        settings = replace(settings, candidate=proposals(found)[candidate])
    assert command(session.document, settings).startswith("# Save first")
    session.save(settings, Path("window.png"), False, quiet)
    words = shlex.split(command(session.document, settings))
    assert main(words[1:]) == 0
    np.testing.assert_array_equal(read_image("window.png").pixels, read_image(words[4]).pixels)
    assert searches == [("shake", (21, 25))] * (1 + (candidate is None))
    assert ("disk:1.5" in words, "--guard" in words) == (candidate == 1, True)


def test_the_candidate_of_no_blur_changes_nothing(searches):
    session = session_of("a photo.png")
    *_, sharp = proposals(session.plan(Settings(prior="tv"), quiet).estimate)
    result = session.restore(Settings(candidate=sharp), quiet).result
    np.testing.assert_array_equal(result.image, session.document.picture.pixels)


def test_measuring_a_lazy_store_can_be_cancelled_at_a_step_of_the_search(monkeypatch):
    pytest.importorskip("zarr")
    write_image(Picture(read_image("a photo.png").pixels[..., 0], "YX"), "lazy.zarr")
    steps = []

    def estimate(scene, size, kind, picture):
        for step in range(9):
            steps.append(step)
            scene.tick()

    def cancel(*_):
        if len(steps) == 3:
            raise InterruptedError

    monkeypatch.setattr(estimates, "estimate_over", estimate)
    with pytest.raises(InterruptedError):
        session_of("lazy.zarr").plan(Settings(), cancel)
    assert len(steps) == 3


def test_saving_spares_the_input_and_replaces_only_with_consent():
    session, there = session_of("a photo.png"), Path("there.png")
    there.write_bytes(b"mine")
    with pytest.raises(ValueError, match="overwrite the input"):
        session.save(TV, Path("a photo.png").resolve(), True, quiet)
    with pytest.raises(OSError, match="exists"):
        session.save(TV, there, False, quiet)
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


def test_a_volume_is_sent_to_the_windows_other_psfs():
    with pytest.raises(ValueError, match='set PSF to "A shape'):
        session_of("film.ome.tif").plan(Settings(axes="ZCYX"), quiet)


def test_an_edited_psf_file_is_read_again():
    write_image(Picture(np.ones((16, 16), "f4").cumsum(0), "YX"), "ramp.npy")
    session, settings = session_of("ramp.npy"), replace(TV, origin=Origin.FILE, psf="psf.npy")
    for size in (5, 7):
        np.save("psf.npy", gaussian_psf(0.6, size=size).numpy())
        assert session.plan(settings, quiet).psf.shape == (size, size)
