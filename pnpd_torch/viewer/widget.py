"""The widget: it turns its controls into settings, and shows what the session gives back."""

import html
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import napari
from magicgui import widgets
from qtpy import QtCore, QtGui, QtWidgets

from pnpd_torch.pictures.forms import FORMS
from pnpd_torch.viewer.canvas import Canvas, document_of
from pnpd_torch.viewer.regions import PREVIEW_SIDE, Region
from pnpd_torch.viewer.session import Restored, Session, psf_thumbnail
from pnpd_torch.viewer.settings import PRIORS, Origin, Settings, command, usual_output
from pnpd_torch.viewer.worker import Worker, sentence

_POLL_MILLISECONDS = 30
_THUMBNAIL_SIDE = 96
_WIDTH = 380
_NO_COMMAND = "No command does the same: it needs the picture and the PSF in files, and no region."


class DeblurWidget(QtWidgets.QWidget):
    def __init__(self, napari_viewer: "napari.Viewer") -> None:
        super().__init__()
        self._canvas, self.worker = Canvas(napari_viewer), Worker()
        self._session: Session | None = None
        self._previewed: tuple[Region, list[int]] | None = None
        self._shown: Restored | None = None
        self._is_restoring = False
        self._add_controls()
        self._add_reports()
        self._connect(napari_viewer.layers.events)
        self._on_layers()

    def _add_controls(self) -> None:
        self.picture = widgets.ComboBox(label="Picture", choices=self._pictures)
        self.axes = widgets.LineEdit(label="Axes", tooltip="In place of the file's, such as ZYX")
        self.origin = widgets.ComboBox(label="PSF", choices=[(str(o), o) for o in Origin])
        self.form = widgets.LineEdit(label="Form", value="gaussian:2", tooltip=FORMS)
        self.psf_layer = widgets.ComboBox(label="Layer", choices=self._pictures)
        self.psf_file = widgets.FileEdit(label="File")
        self.prior = widgets.ComboBox(label="Prior", choices=PRIORS)
        self.strength = widgets.FloatSlider(
            label="Strength", value=1, min=0.2, max=4, step=0.05, tooltip="Above 1 is smoother"
        )
        self.region = widgets.ComboBox(
            label="Region",
            choices=self._regions,
            tooltip=f"The middle {PREVIEW_SIDE} pixels in view, or a layer of shapes or labels",
        )
        self.only_region = widgets.CheckBox(text="Restore only the drawn region")
        self.floats = widgets.CheckBox(text="Keep floats, which do not saturate (--float)")
        self.fills_blanks = widgets.CheckBox(text="Fill in blank pixels (--missing nan)")
        self._controls = widgets.Container(
            widgets=[
                *(self.picture, self.axes, self.origin, self.form, self.psf_layer, self.psf_file),
                *(self.prior, self.strength, self.region),
                *(self.only_region, self.floats, self.fills_blanks),
            ]
        )
        for box in (self.picture, self.psf_layer, self.region):  # a long name must not widen it
            box.native.setSizeAdjustPolicy(
                QtWidgets.QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
            )
        self.preview, self.before, self.restore, self.save, self.cancel = map(
            QtWidgets.QPushButton, ("Preview", "Show before", "Restore", "Save…", "Cancel")
        )
        self.before.setCheckable(True)

    def _add_reports(self) -> None:
        self.bar, self.stage = QtWidgets.QProgressBar(), QtWidgets.QLabel()
        self.thumbnail, self.messages = QtWidgets.QLabel(), QtWidgets.QTextBrowser()
        self.thumbnail.setToolTip("The PSF; a volume from above and from the side")
        self.thumbnail.setAlignment(QtCore.Qt.AlignmentFlag.AlignTop)
        self.command = QtWidgets.QPlainTextEdit()
        self.command.setReadOnly(True)
        self.command.setMaximumHeight(5 * self.fontMetrics().lineSpacing() + 12)
        self.setMinimumWidth(_WIDTH)
        column = QtWidgets.QVBoxLayout(self)
        for row in (
            [self._controls.native],
            [self.preview, self.before, self.restore, self.save],
            [self.stage, self.bar, self.cancel],
            [self.thumbnail, self.messages],
            [QtWidgets.QLabel("The same as a command:")],
            [self.command],
        ):
            column.addLayout(line := QtWidgets.QHBoxLayout(), stretch=self.messages in row)
            for each in row:
                line.addWidget(each)

    def _connect(self, layer_events: Any) -> None:
        for event in (layer_events.inserted, layer_events.removed, layer_events.renamed):
            event.connect(self._on_layers)
        self._controls.changed.connect(self._refresh)
        self.picture.changed.connect(self._on_picture)
        for control in (self.prior, self.strength):
            control.changed.connect(self._follow)
        self.form.native.returnPressed.connect(self.preview.click)
        self.preview.clicked.connect(lambda: self._attempt(self._start_preview))
        self.restore.clicked.connect(lambda: self._attempt(self._start_restoring))
        self.save.clicked.connect(lambda: self._attempt(self._start_saving))
        self.before.toggled.connect(self._on_flip)
        self.cancel.clicked.connect(self.worker.cancel)
        self.destroyed.connect(partial(_cancel, self.worker))
        self._timer = QtCore.QTimer(self)
        self._timer.setInterval(_POLL_MILLISECONDS)
        self._timer.timeout.connect(self._poll)

    def _pictures(self, _: object) -> list[tuple[str, Any]]:
        return [(layer.name, layer) for layer in self._canvas.pictures()]

    def _regions(self, _: object) -> list[tuple[str, Any]]:
        return [
            ("The part in view", None),
            *((each.name, each) for each in self._canvas.drawings()),
        ]

    def _on_layers(self) -> None:
        self._controls.reset_choices()
        self._refresh()

    def _on_picture(self) -> None:
        layer, session = self.picture.value, self._session
        if session is not None and (layer is None or document_of(layer) is not session.document):
            self.worker.cancel()
            self._session = self._previewed = self._shown = None
            self.axes.value = ""
            self.thumbnail.clear()
            self.say()

    def _on_flip(self, is_before: bool) -> None:
        self._canvas.show_before(is_before)
        self.before.setText("Show after" if is_before else "Show before")

    def settings(self) -> Settings:
        origin, layer = Origin(self.origin.value), self.psf_layer.value
        texts = {Origin.FORM: self.form.value, Origin.FILE: self.psf_file.line_edit.value}
        return Settings(
            origin,
            texts.get(origin, "").strip(),
            document_of(layer) if origin is Origin.LAYER and layer is not None else None,
            self.prior.value,
            round(self.strength.value, 2),
            self.axes.value.strip().upper(),
            self.floats.value,
            self.fills_blanks.value,
        )

    def _refresh(self) -> None:
        """Enable what can be used now, and spell the command."""
        settings, layer = self.settings(), self.picture.value
        self.form.visible = settings.origin is Origin.FORM
        self.psf_layer.visible = settings.origin is Origin.LAYER
        self.psf_file.visible = settings.origin is Origin.FILE
        self.only_region.enabled = self.region.value is not None
        self._controls.enabled = not self._is_restoring
        for button in (self.preview, self.restore, self.save):
            button.setEnabled(layer is not None and not self._is_restoring)
        for each in (self.stage, self.bar, self.cancel):
            each.setVisible(self.worker.is_busy)
        line = ""
        if layer is not None:
            self.axes.native.setPlaceholderText(document_of(layer).picture.axes)
            line = command(document_of(layer), settings) or _NO_COMMAND
        self.command.setPlainText(_NO_COMMAND if self._is_partial else line)

    @property
    def _is_partial(self) -> bool:
        return self.only_region.value and self.region.value is not None

    def say(self, notes: Iterable[str] = (), warnings: Iterable[str] = (), error: str = "") -> None:
        lines = [f'<b style="color:#ff6b5e">Error:</b> {html.escape(error)}'] * bool(error)
        lines += [f'<b style="color:#e3a617">Warning:</b> {html.escape(w)}' for w in warnings]
        lines += map(html.escape, notes)
        self.messages.setHtml("".join(f"<p>{line}</p>" for line in lines))

    def _attempt(self, action: Callable[[], None]) -> None:
        try:
            action()
        except Exception as error:
            self.say(error=sentence(error))

    def _open_session(self) -> Session:
        document = document_of(self.picture.value)
        if self._session is None or self._session.document is not document:
            self._session = Session(document)
        return self._session

    def _submit(self, task: Any, then: Callable[[Restored], Any], is_restoring: bool) -> None:
        self.worker.submit(task, then)
        self._is_restoring = is_restoring
        self._timer.start()
        self._refresh()

    def _start_preview(self) -> None:
        layer = self.picture.value
        self._previewed = self._canvas.region(layer, self.region.value), self._canvas.plane(layer)
        self._follow()

    def _follow(self) -> None:
        """Preview the last region again, under the settings as they are now."""
        if self._previewed is not None and not self._is_restoring:
            session = self._open_session()
            task = partial(session.preview, self.settings(), *self._previewed)
            self._submit(task, partial(self._show_preview, session), False)

    def _region_to_restore(self) -> Region | None:
        if not self._is_partial:
            return None
        return self._canvas.region(self.picture.value, self.region.value)

    def _start_restoring(self) -> None:
        session = self._open_session()
        task = partial(session.restore, self.settings(), self._region_to_restore())
        self._submit(task, partial(self._show_result, session, None), True)

    def _start_saving(self) -> None:
        session, settings, region = self._open_session(), self.settings(), self._region_to_restore()
        name, _ = QtWidgets.QFileDialog.getSaveFileName(
            self,
            "Save the restored picture",
            str(usual_output(session.document, settings)),
            options=QtWidgets.QFileDialog.Option.DontConfirmOverwrite,
        )
        if not name:
            return
        session.check_output(settings, output := Path(name))
        if replaces := output.exists():
            answer = QtWidgets.QMessageBox.question(self, "Save", f"Replace {output.name}?")
            if answer != QtWidgets.QMessageBox.StandardButton.Yes:
                return
        task = partial(session.save, settings, region, output, replaces)
        self._submit(task, partial(self._show_result, session, output), True)

    def _show_preview(self, session: Session, restored: Restored) -> list[str]:
        self.before.setChecked(False)
        self._canvas.show_preview(session.document, restored)
        self._shown = None
        return []

    def _show_result(self, session: Session, output: Path | None, restored: Restored) -> list[str]:
        if output is None or restored is not self._shown:
            self.before.setChecked(False)
            self._canvas.show_result(session.document, restored)
        self._shown = restored
        saved = [] if output is None else [f"Saved as {output}"]
        return [*saved, f"The misfit is {restored.misfit:.2f} times the noise."]

    def _show_psf(self, psf: Any) -> None:
        if psf is None:
            self.thumbnail.clear()
            return
        grey = psf_thumbnail(psf)
        rows, columns = grey.shape
        image = QtGui.QImage(
            grey.data, columns, rows, columns, QtGui.QImage.Format.Format_Grayscale8
        )
        keep = QtCore.Qt.AspectRatioMode.KeepAspectRatio
        image = image.scaled(_THUMBNAIL_SIDE, 2 * _THUMBNAIL_SIDE, keep)
        self.thumbnail.setPixmap(QtGui.QPixmap.fromImage(image.copy()))

    def _poll(self) -> None:
        stage, done, total = self.worker.progress
        self.stage.setText(stage)
        self.bar.setRange(0, total)
        self.bar.setValue(done)
        if (outcome := self.worker.poll()) is None:
            return
        self._timer.stop()
        self._is_restoring = False
        if outcome.is_cancelled or outcome.error:
            self.say(["Cancelled."] * outcome.is_cancelled, outcome.warnings, outcome.error)
        elif self._session is not None:
            self._attempt(partial(self._finish, outcome))
        self._refresh()

    def _finish(self, outcome: Any) -> None:
        notes, plan = outcome.then(outcome.value), outcome.value.plan
        self._show_psf(plan.psf)
        self.say([*notes, *outcome.value.notes], dict.fromkeys([*outcome.warnings, *plan.warnings]))


def _cancel(worker: Worker, *_: object) -> None:
    worker.cancel()
