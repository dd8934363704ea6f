"""The real window, which `make test-window` runs on a virtual screen."""

import os
import shlex
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import napari
import numpy as np
import pytest
from qtpy.QtCore import Qt, QTimer
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication, QFileDialog, QMessageBox
from scipy.ndimage import gaussian_filter

from pnpd_torch import disk_psf, gaussian_psf
from pnpd_torch.cli import main
from pnpd_torch.files.images import read_image, write_image
from pnpd_torch.files.picture import Picture
from pnpd_torch.viewer.settings import Origin
from pnpd_torch.viewer.window import open_window
from tests.blind.shots import SCENE, shot

pytestmark = pytest.mark.usefixtures("folder")


@pytest.fixture(autouse=True)
def no_traceback(monkeypatch):
    """Qt hands the error of a slot to this hook, and goes on."""
    errors = []
    monkeypatch.setattr(sys, "excepthook", lambda _, error, __: errors.append(error))
    yield
    napari.Viewer.close_all()
    assert errors == []


def wait(widget, until=None):
    """The widget's messages, once its work is done."""
    deadline = time.monotonic() + 300
    QApplication.processEvents()
    while widget.worker.is_busy and not (until and until()):
        assert time.monotonic() < deadline
        QApplication.processEvents()
        time.sleep(0.005)
    return widget.messages.toPlainText()


def opened(name, form="gaussian:1"):
    viewer, widget = open_window(name and Path(name))
    widget.origin.value, widget.form.value, widget.prior.value = Origin.FORM, form, "tv"
    wait(widget)
    return viewer, widget


def click(widget, name):
    getattr(widget, name).click()
    return wait(widget)


def save(widget, name, monkeypatch):
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_, **__: (name, ""))
    return click(widget, "save")


def assert_the_command_writes(widget, name):
    for line in widget.command.toPlainText().split(" && "):
        words = shlex.split(line)
        # napari's use of Numba changes how many threads torch takes on this one, and so the last
        # bit of its sums. A new thread has the default, as a new process and the widget's do.
        with ThreadPoolExecutor(1) as thread:
            assert thread.submit(main, words[1:]).result() == 0
    np.testing.assert_array_equal(read_image(words[4]).pixels, read_image(name).pixels, strict=True)


def test_the_menus_give_the_sample_the_reader_and_the_widget():
    viewer = napari.Viewer()
    _, widget = viewer.window.add_plugin_dock_widget("pnpd-torch", "Deblur")
    assert not widget.preview.isEnabled()
    (cat,) = viewer.open_sample("pnpd-torch", "cat")
    assert widget.picture.value is cat
    assert len(viewer.open("film.ome.tif", plugin="pnpd-torch")) == 2
    widget.picture.value = viewer.layers[-1]
    assert widget.command.toPlainText().startswith("pnpd deblur film.ome.tif -o film-restored.ome")


def test_a_preview_follows_the_strength_and_flips_to_before():
    viewer, widget = opened("a photo.png")
    before = viewer.screenshot(flash=False)
    assert "tv prior" in click(widget, "preview")
    first = viewer.layers[1].data
    assert first.shape == (32, 40, 3)
    assert (viewer.screenshot(flash=False) != before).any()
    widget.before.click()
    np.testing.assert_array_equal(viewer.screenshot(flash=False), before)
    widget.strength.value = 3
    assert "multiplied by 3" in wait(widget)
    assert len(viewer.layers) == 2
    assert viewer.layers[1].visible
    assert (viewer.layers[1].data != first).any()


def test_previews_and_results_lie_where_their_source_does():
    viewer, widget = opened("film.ome.tif")
    source = viewer.layers[1]
    for layer in viewer.layers:
        layer.translate = 0, 5, 7
    viewer.dims.set_current_step(0, 1)
    corners = [source.data_to_world([0, *each])[1:] for each in ([3.5, 5.5], [20.5, 30.5])]
    widget.region.value = viewer.add_shapes([np.array(corners)], shape_type="rectangle")
    click(widget, "preview")
    preview = viewer.layers[f"{source.name} preview"]
    assert preview.data.shape == (1, 17, 25)
    np.testing.assert_allclose(preview.data_to_world([0, 0, 0]), source.data_to_world([1, 4, 6]))

    assert "The misfit is" in click(widget, "restore")
    assert not preview.visible
    result, misfit = (viewer.layers[f"{source.name} {role}"] for role in ("restored", "misfit"))
    np.testing.assert_allclose(preview.data, result.data[1:, 4:21, 6:31].astype(int), atol=1)
    assert result.colormap == source.colormap
    for layer in (result, misfit):
        np.testing.assert_allclose(layer.extent.world, source.extent.world)
        assert (layer.axis_labels, layer.units) == (source.axis_labels, source.units)

    widget.region.value = None
    viewer.reset_view()
    wait(widget)
    viewer.screenshot(flash=False)
    click(widget, "preview")
    assert viewer.layers[-1] is preview
    assert (preview.visible, result.visible, preview.data.shape) == (True, False, (1, 32, 40))
    np.testing.assert_allclose(preview.data_to_world([0, 0, 0]), source.data_to_world([1, 0, 0]))


def test_painted_labels_and_a_psf_layer_serve_a_layer_of_another_reader():
    viewer, widget = opened(None)
    source = viewer.add_image(read_image("film.ome.tif").pixels[0, 0])
    widget.origin.value = Origin.LAYER
    widget.psf_layer.value = viewer.add_image(gaussian_psf(1.0).numpy())
    widget.only.value = labels = viewer.add_labels(np.zeros((32, 40), int))
    assert "paint the region" in click(widget, "restore")
    labels.data[4:20, 10:30] = 1
    click(widget, "restore")
    changed = viewer.layers[f"{source.name} restored"].data != source.data
    assert changed.any()
    assert not changed[labels.data == 0].any()
    assert widget.command.toPlainText().startswith("No command")


def test_saving_asks_before_it_replaces_and_spares_the_input(monkeypatch):
    _, widget = opened("a photo.png")
    assert "overwrite the input" in save(widget, "a photo.png", monkeypatch)
    Path("out.png").write_bytes(b"mine")
    monkeypatch.setattr(QMessageBox, "question", lambda *_: QMessageBox.StandardButton.No)
    save(widget, "out.png", monkeypatch)
    assert Path("out.png").read_bytes() == b"mine"
    monkeypatch.setattr(QMessageBox, "question", lambda *_: QMessageBox.StandardButton.Yes)
    assert "Saved as out.png" in save(widget, "out.png", monkeypatch)
    assert_the_command_writes(widget, "out.png")


def test_the_command_gives_the_result_of_an_estimate(monkeypatch):
    from pnpd_torch.viewer.plugin import blurred_cat

    write_image(Picture(blurred_cat()[0][0][40:200, 100:300], "YXC", "rgb"), "cat.png")
    _, widget = opened("cat.png")
    widget.origin.value, widget.strength.value = Origin.ESTIMATE, 1.5
    assert "tv prior" in save(widget, "out.png", monkeypatch)
    assert not widget.thumbnail.pixmap().isNull()
    assert_the_command_writes(widget, "out.png")


def test_a_drawn_region_is_estimated_from_and_its_candidates_are_clicked_through(monkeypatch):
    picture = np.hstack([SCENE[:220], shot(disk_psf(5))[1]])
    write_image(Picture(np.uint8(255 * picture), "YX"), "half.png")
    viewer, widget = opened("half.png")
    widget.origin.value, widget.kind.value = Origin.ESTIMATE, "defocus"
    widget.only.value = shapes = viewer.add_shapes()
    assert "has no shape" in widget.command.toPlainText()
    shapes.add_rectangles(np.array([[-5, 229.5], [300, 500]]))
    QTest.qWait(500)
    assert "--kind defocus --only 0:220,230:450" in widget.command.toPlainText()
    assert "defocus of radius" in click(widget, "preview")
    row, preview = widget.candidates, viewer.layers["half.png preview"]
    assert (preview.data != viewer.layers[0].data[:, 230:]).mean() > 0.5

    def choose(index):
        place = row.visualItemRect(row.item(index)).center()
        QTest.mouseClick(row.viewport(), Qt.MouseButton.LeftButton, pos=place)
        return wait(widget)

    assert "no blur chosen" in choose(row.count() - 1)
    np.testing.assert_array_equal(preview.data, viewer.layers[0].data[:, 230:])
    assert "a candidate of the estimate" in choose(1)
    assert "--psf disk:" in widget.command.toPlainText()

    widget.only.value = labels = viewer.add_labels(np.zeros(picture.shape, int))
    labels.brush_size = 190
    labels.paint((110, 340), 1)
    QTest.qWait(500)
    assert row.count() == 0
    assert widget.command.toPlainText().startswith("# Save first")
    Path("elsewhere").mkdir()
    assert "the guard kept" in save(widget, "elsewhere/out.png", monkeypatch)
    assert_the_command_writes(widget, "elsewhere/out.png")


def test_the_commands_give_the_result_of_stars(monkeypatch):
    stars = np.zeros((120, 120))
    stars[20::40, 20::40] = 20000
    counts = np.random.default_rng(0).poisson(gaussian_filter(stars, 1.5) + 20)
    write_image(Picture(counts.astype(np.uint16), "YX"), "stars.fits")
    _, widget = opened("stars.fits")
    widget.origin.value, widget.prior.value = Origin.POINTS, "auto"
    assert "used 9 points" in save(widget, "out.fits", monkeypatch)
    assert_the_command_writes(widget, "out.fits")


def test_a_lazy_volume_is_previewed_and_saved_under_a_microscopes_psf(monkeypatch):
    random = np.random.default_rng(0)
    counts = random.poisson(gaussian_filter(random.random((12, 32, 40)) ** 20, 1.5) * 2000 + 10)
    spacing = {"Z": 0.3, "Y": 0.1, "X": 0.1}
    write_image(Picture(counts.astype(np.uint16), "ZYX", spacing=spacing, unit="µm"), "in.zarr")
    form = "confocal:na=1.4,wavelength=520,index=1.515,excitation=488,pinhole=1"
    viewer, widget = opened("in.zarr", form)
    assert not isinstance(viewer.layers[0].data, np.ndarray)
    click(widget, "preview")
    assert viewer.layers[1].data.shape == (1, 32, 40)
    assert "Saved as" in save(widget, "out.zarr", monkeypatch)
    assert_the_command_writes(widget, "out.zarr")


@pytest.mark.parametrize("name", ["long.npy", "long.zarr"])
def test_cancel_stops_a_restoration_while_the_window_answers(name):
    frames = np.tile(read_image("film.ome.tif").pixels[:, 0], (20, 3, 3))
    write_image(Picture(frames, "TYX"), name)
    viewer, widget = opened(name)
    widget.restore.click()
    wait(widget, until=lambda: widget.stage.text() == "Restoring" and widget.bar.value() > 0)
    assert not widget.restore.isEnabled()
    assert click(widget, "cancel") == "Cancelled."
    assert len(viewer.layers) == 1
    assert widget.restore.isEnabled()


def test_bad_input_is_a_message_and_a_removed_picture_is_forgotten():
    viewer, widget = opened("a photo.png", "disk:900")
    assert "larger than the image" in click(widget, "preview")
    widget.form.value, widget.axes.value = "disk:2", "ZZ"
    assert "must have Y and X" in click(widget, "restore")
    widget.axes.value = ""
    widget.restore.click()
    viewer.layers.clear()
    wait(widget)
    assert len(viewer.layers) == 0
    assert not widget.restore.isEnabled()


def test_the_command_runs_until_the_window_is_closed():
    titles = set()

    def close():
        if (viewer := napari.current_viewer()) is not None and viewer.layers:
            titles.update([*viewer.window.dock_widgets, viewer.layers[0].name])
            QApplication.exit()

    (timer := QTimer(napari.qt.get_qapp())).timeout.connect(close)
    timer.start(50)
    status = main(["view", "a photo.png"])
    timer.stop()
    assert (status, titles) == (0, {"Deblur", "a photo.png"})


def test_a_screen_that_qt_cannot_use_is_named():
    environment = os.environ | {"QT_QPA_PLATFORM": "none-such"}
    words = [sys.executable, "-m", "pnpd_torch", "view"]
    done = subprocess.run(words, env=environment, capture_output=True, text=True)
    assert done.returncode == 1
    assert done.stderr.startswith("pnpd: error: Qt cannot open a window")
