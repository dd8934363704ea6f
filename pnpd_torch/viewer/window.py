"""Opening napari with a picture and the widget, or saying what that needs."""

import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from pnpd_torch.viewer.documents import Document
from pnpd_torch.viewer.worker import collected_warnings

_TRIAL = "from qtpy.QtWidgets import QApplication; QApplication([])"


def check_screen() -> None:
    if not all(map(find_spec, ("napari", "magicgui", "qtpy"))):
        raise ImportError("the window needs napari and Qt: pip install 'pnpd-torch[napari]'")
    if sys.platform != "linux":
        return
    if not any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"))):
        raise OSError(
            "there is no display for the window; run this on a desktop or through ssh -X, or "
            "draw before and after with pnpd deblur --compare"
        )
    # Qt aborts the process where it cannot start, so another process tries first.
    trial = subprocess.run([sys.executable, "-P", "-c", _TRIAL], capture_output=True, text=True)
    if trial.returncode:
        lines = trial.stderr.strip().splitlines() or ["no reason is given"]
        cause = lines[-1] if lines[0].startswith("Traceback") else lines[0]
        raise OSError(
            f"Qt cannot open a window ({cause.strip()}); check DISPLAY, and install the system's "
            "libraries that docs/viewer.md lists"
        )


def open_window(path: Path | None, image: str | None = None, axes: str | None = None) -> Any:
    """The viewer and its widget. The file is read first, so that a bad one is named at once."""
    said: list[str] = []
    with collected_warnings(said):
        layers = [] if path is None else Document.open(path, image, axes).layers()
    import napari
    from qtpy.QtWidgets import QApplication

    from pnpd_torch.viewer.widget import DeblurWidget

    viewer = napari.Viewer(title="pnpd")
    widget = DeblurWidget(viewer)
    viewer.window.add_dock_widget(widget, name="Deblur", add_vertical_stretch=False)
    QApplication.processEvents()  # the picture is fitted to the room that the widget leaves
    for data, options, _ in layers:
        viewer.add_image(data, **options)
    widget.say(warnings=said)
    return viewer, widget


def view(path: Path | None, image: str | None, axes: str | None) -> None:
    """It returns when the window is closed."""
    check_screen()
    _, widget = open_window(path, image, axes)
    import napari

    napari.run()
    widget.worker.cancel()
