"""The widget: it turns its controls into settings, and shows what the session gives back."""

import html
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import napari
import numpy as np
from magicgui import widgets
from qtpy import QtCore, QtWidgets

from pnpd_torch.blind.verdict import KINDS
from pnpd_torch.pictures.forms import FORMS
from pnpd_torch.restore.selection import Selection
from pnpd_torch.viewer.canvas import Canvas, document_of
from pnpd_torch.viewer.regions import PREVIEW_SIDE, in_view
from pnpd_torch.viewer.session import Restored, Session
from pnpd_torch.viewer.settings import PRIORS, Origin, Settings, command, usual_output
from pnpd_torch.viewer.thumbnails import CandidateRow, thumbnail
from pnpd_torch.viewer.worker import Worker, sentence

_POLL_MILLISECONDS, _REDRAWN_MILLISECONDS = 30, 200
_THUMBNAIL_SIDE = 96
_WIDTH = 380
_NO_COMMAND = "No command does the same: it needs the picture and the PSF in files."


class DeblurWidget(QtWidgets.QWidget):
    def __init__(self, napari_viewer: "napari.Viewer") -> None:
        super().__init__()
        self._canvas, self.worker = Canvas(napari_viewer), Worker()
        self._session: Session | None = None
        self._previewed: tuple[Selection, list[int]] | None = None
        self._shown: Restored | None = None
        self._saved: Path | None = None
        self._drawn: dict[tuple[Any, Any], Selection] = {}  # by the picture's layer and their own
        self._searched: object = None  # the search that the candidates are of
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
            label="Preview",
            choices=partial(self._regions, "The part in view"),
            tooltip=f"The middle {PREVIEW_SIDE} pixels in view, or a layer of shapes or labels",
        )
        self.kind = widgets.ComboBox(
            label="Kind", choices=[("any", None), *((k, k) for k in KINDS)]
        )
        self.estimate_from = widgets.ComboBox(
            label="Estimate from",
            choices=partial(self._regions, "What is restored"),
            tooltip="A layer of shapes or labels that marks where the blur shows",
        )
        self.only = widgets.ComboBox(
            label="Restore",
            choices=partial(self._regions, "The whole picture"),
            tooltip="A layer of shapes or labels, outside of which nothing is changed",
        )
        self.guard = widgets.CheckBox(text="Guard against a PSF that does not fit", value=True)
        self.floats = widgets.CheckBox(text="Keep floats, which do not saturate (--float)")
        self.fills_blanks = widgets.CheckBox(text="Fill in blank pixels (--missing nan)")
        self._controls = widgets.Container(
            widgets=[
                *(self.picture, self.axes, self.origin, self.form, self.psf_layer, self.psf_file),
                *(self.kind, self.estimate_from, self.prior, self.strength, self.region, self.only),
                *(self.guard, self.floats, self.fills_blanks),
            ]
        )
        # A long name must not widen the widget.
        for box in (self.picture, self.psf_layer, self.estimate_from, self.region, self.only):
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
        self.candidates = CandidateRow()
        self.command = QtWidgets.QPlainTextEdit()
        self.command.setReadOnly(True)
        self.command.setMaximumHeight(5 * self.fontMetrics().lineSpacing() + 12)
        self.setMinimumWidth(_WIDTH)
        column = QtWidgets.QVBoxLayout(self)
        for row in (
            [self._controls.native],
            [self.preview, self.before, self.restore, self.save],
            [self.stage, self.bar, self.cancel],
            [self.candidates],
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
        followed = self.prior.changed, self.strength.changed, self.guard.changed
        for signal in (*followed, self.candidates.currentRowChanged):
            signal.connect(lambda: self._attempt(self._follow))
        self.candidates.currentRowChanged.connect(self._refresh)
        self._redrawn = QtCore.QTimer(self, singleShot=True, interval=_REDRAWN_MILLISECONDS)
        self._redrawn.timeout.connect(self._read_drawings)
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

    def _regions(self, default: str, _: object) -> list[tuple[str, Any]]:
        return [(default, None), *((each.name, each) for each in self._canvas.drawings())]

    def _on_layers(self) -> None:
        for layer in self._canvas.drawings():  # napari connects each callback only once
            for name in ("data", "paint", "reload", "labels_update"):
                if name in layer.events.emitters:
                    layer.events[name].connect(self._on_drawing)
        self._controls.reset_choices()
        self._read_drawings()

    def _on_drawing(self) -> None:
        """A brush sends many events, and some come before the change is made."""
        self._redrawn.start()

    def _read_drawings(self) -> None:
        self._drawn.clear()
        self._refresh()

    def _selection(self, drawing: Any) -> Selection | None:
        if drawing is None or (layer := self.picture.value) is None:
            return None
        if (layer, drawing) not in self._drawn:
            self._drawn[layer, drawing] = self._canvas.region(layer, drawing)
        return self._drawn[layer, drawing]

    def _on_picture(self) -> None:
        layer, session = self.picture.value, self._session
        if session is not None and (layer is None or document_of(layer) is not session.document):
            self.worker.cancel()
            self._session = self._previewed = self._shown = self._saved = self._searched = None
            self.candidates.offer(None)
            self.axes.value = ""
            self.thumbnail.clear()
            self.say()

    def _on_flip(self, is_before: bool) -> None:
        self._canvas.show_before(is_before)
        self.before.setText("Show after" if is_before else "Show before")

    def settings(self) -> Settings:
        origin, layer = Origin(self.origin.value), self.psf_layer.value
        texts = {Origin.FORM: self.form.value, Origin.FILE: self.psf_file.line_edit.value}
        settings = Settings(
            origin,
            texts.get(origin, "").strip(),
            document_of(layer) if origin is Origin.LAYER and layer is not None else None,
            self.prior.value,
            round(self.strength.value, 2),
            self.axes.value.strip().upper(),
            self.floats.value,
            self.fills_blanks.value,
            self.kind.value,
            self._selection(self.estimate_from.value if origin is Origin.ESTIMATE else None),
            self._selection(self.only.value),
            self.guard.value,
        )
        if settings.search != self._searched:
            self.candidates.offer(None)
        return replace(settings, candidate=self.candidates.chosen)

    def _settings_to_run(self) -> Settings:
        self._drawn.clear()  # a script can change labels without any event
        settings = self.settings()
        self._searched = settings.search
        return settings

    def _command(self) -> str:
        if (layer := self.picture.value) is None:
            return ""
        self.axes.native.setPlaceholderText((document := document_of(layer)).picture.axes)
        try:
            settings = self.settings()
        except ValueError as error:  # a region that is still to be drawn
            return f"# {error}"
        output = usual_output(document, settings)
        if self._saved is not None and settings.side_files(document, output):
            output = self._saved.with_name(output.name)
        return command(document, settings, output) or _NO_COMMAND

    def _refresh(self) -> None:
        """Enable what can be used now, and spell the command."""
        origin = Origin(self.origin.value)
        self.kind.visible = self.estimate_from.visible = origin is Origin.ESTIMATE
        self.form.visible = origin is Origin.FORM
        self.psf_layer.visible = origin is Origin.LAYER
        self.psf_file.visible = origin is Origin.FILE
        self.guard.visible = origin is Origin.ESTIMATE or self.only.value is not None
        self._controls.enabled = not self._is_restoring
        for each in (self.preview, self.restore, self.save, self.candidates):
            each.setEnabled(self.picture.value is not None and not self._is_restoring)
        for each in (self.stage, self.bar, self.cancel):
            each.setVisible(self.worker.is_busy)
        self.command.setPlainText(self._command())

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

    def _submit(
        self, task: Any, then: Callable[[Restored], Any], is_restoring: bool = True
    ) -> None:
        self.worker.submit(task, then)
        self._is_restoring = is_restoring
        self._timer.start()
        self._refresh()

    def _start_preview(self) -> None:
        layer, only = self.picture.value, self._settings_to_run().only
        if self.region.value is None and only is not None:
            corners = np.array([(each.start, each.stop - 1) for each in only.box]).T
            region = in_view(corners, only.plane)
        else:
            region = self._canvas.region(layer, self.region.value)
        self._previewed = region, self._canvas.plane(layer)
        self._follow()

    def _follow(self) -> None:
        """Preview the last region again, under the settings as they are now."""
        if self._previewed is not None and not self._is_restoring:
            session = self._open_session()
            task = partial(session.preview, self._settings_to_run(), *self._previewed)
            self._submit(task, partial(self._show_preview, session), False)

    def _start_restoring(self) -> None:
        session, settings = self._open_session(), self._settings_to_run()
        self._submit(partial(session.restore, settings), partial(self._show_result, session, None))

    def _start_saving(self) -> None:
        session, settings = self._open_session(), self._settings_to_run()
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
        task = partial(session.save, settings, output, replaces)
        self._submit(task, partial(self._show_result, session, output))

    def _show_preview(self, session: Session, restored: Restored) -> list[str]:
        self.before.setChecked(False)
        self._canvas.show_preview(session.document, restored)
        self._shown = None
        return []

    def _show_result(self, session: Session, output: Path | None, restored: Restored) -> list[str]:
        if output is None or restored is not self._shown:
            self.before.setChecked(False)
            self._canvas.show_result(session.document, restored)
        self._shown, self._saved = restored, output or self._saved
        saved = [] if output is None else [f"Saved as {output}"]
        return [*saved, f"The misfit is {restored.misfit:.2f} times the noise."]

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
        self.thumbnail.clear()
        if plan.psf is not None:
            self.thumbnail.setPixmap(thumbnail(plan.psf, _THUMBNAIL_SIDE))
        if self.candidates.chosen is None:
            self.candidates.offer(plan.estimate)
        self.say([*notes, *outcome.value.notes], dict.fromkeys([*outcome.warnings, *plan.warnings]))


def _cancel(worker: Worker, *_: object) -> None:
    worker.cancel()
