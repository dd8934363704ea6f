"""Small pictures of PSFs, and the row of an estimate's candidates."""

import numpy as np
import scipy
from numpy.typing import NDArray
from qtpy import QtCore, QtGui, QtWidgets

from pnpd_torch.blind.verdict import Estimate
from pnpd_torch.pictures.estimating import overview
from pnpd_torch.pictures.proposals import Proposal, proposals

_ICON_SIDE = 40
# The share of the peak below which a rim looks black, and is left off.
_VISIBLE = 1e-3


def thumbnail(psf: NDArray, width: int) -> QtGui.QPixmap:
    """By its root, so that the wings show. A volume is seen from above and from the side."""
    psf = psf[scipy.ndimage.find_objects((psf > _VISIBLE * psf.max()).view(np.uint8))[0]]
    views = [psf] if psf.ndim == 2 else [psf.max(axis=0), psf.max(axis=1)]
    plane = np.concatenate(views).clip(0)
    spare = max(plane.shape) + 4 - np.array(plane.shape)
    plane = np.pad(plane, np.transpose([spare // 2, spare - spare // 2]))
    grey = np.ascontiguousarray(255 * np.sqrt(plane / plane.max()), np.uint8)
    rows, columns = grey.shape
    image = QtGui.QImage(grey.data, columns, rows, columns, QtGui.QImage.Format.Format_Grayscale8)
    image = image.scaled(width, width)
    return QtGui.QPixmap.fromImage(image.copy())


class CandidateRow(QtWidgets.QListWidget):
    """The first item leaves the choice to the estimate. It is hidden while it has no items."""

    def __init__(self) -> None:
        super().__init__()
        self.setViewMode(QtWidgets.QListView.ViewMode.IconMode)
        self.setMovement(QtWidgets.QListView.Movement.Static)
        self.setWrapping(False)
        self.setIconSize(QtCore.QSize(_ICON_SIDE, _ICON_SIDE))
        self.setFixedHeight(_ICON_SIDE + self.fontMetrics().lineSpacing() + 20)
        self._found: Estimate | None = None
        self._proposals: list[Proposal] = []
        self.hide()

    @property
    def chosen(self) -> Proposal | None:
        return self._proposals[self.currentRow() - 1] if self.currentRow() > 0 else None

    def offer(self, found: Estimate | None) -> None:
        if found is self._found:
            return
        self._found, self._proposals = found, [] if found is None else proposals(found)
        with QtCore.QSignalBlocker(self):
            self.clear()
            if found is not None:
                self._add("Auto", found.summary, overview(found))
            for number, each in enumerate(self._proposals, 1):
                self._add("None" if each.is_sharp else str(number), each.title, each.psf)
            self.setCurrentRow(0)
        self.setVisible(found is not None)

    def _add(self, label: str, title: str, psf: NDArray) -> None:
        item = QtWidgets.QListWidgetItem(QtGui.QIcon(thumbnail(psf, _ICON_SIDE)), label)
        item.setToolTip(title)
        self.addItem(item)
