"""The estimate of a scene's blur: its kind, and how far it can be trusted."""

import math
from typing import NamedTuple

from torch import Tensor

from pnpd_torch.blind import supports
from pnpd_torch.blind.alternation import View, one_round
from pnpd_torch.blind.defocus import find_rings
from pnpd_torch.blind.forms import Form, Likeness
from pnpd_torch.blind.network import trained
from pnpd_torch.blind.regions import best_window
from pnpd_torch.blind.search import LARGEST, Scene, search

_LEAST_SIDE = 48
_RING_EVIDENCE, _RING_SHARE = 40, 0.35
# Any lens and any sensor leave a sharp picture this soft.
_SHARP_SIGMA = 0.8
_NEAR = 0.6


class Estimate(NamedTuple):
    psf: Tensor
    """(size, size)"""
    summary: str
    doubt: str = ""
    """Why it is not to be trusted, if so."""
    caution: float = 1.0
    """The factor on the restoration's strength."""

    @property
    def is_sharp(self) -> bool:
        return self.psf.numel() == 1


class Judgement(NamedTuple):
    """Logarithms of the squared errors that the judge expects with a PSF."""

    artefacts: float
    restored: float
    blurred: float


def judged(view: View, psf: Tensor) -> Judgement:
    network = trained(psf.device)
    start = one_round(network, view, psf, None).restored
    return Judgement(*one_round(network, view, psf, start).errors[0].tolist())


def _defocus(scene: Scene, largest: int) -> Form | None:
    """A disk's dark rings leave no doubt about its radius."""
    window = scene.picture[0, 0][best_window(scene.picture, 768)]
    rings = find_rings(window, max(scene.room(largest) / 2 - 1, 1))
    if rings.evidence < _RING_EVIDENCE or rings.share < _RING_SHARE:
        return None
    return Form.of("defocus", (rings.radius,), scene.picture)


def _simplest(psf: Tensor) -> Form:
    """A form of one or two numbers has none of an estimate's noise."""
    likeness = Likeness(psf)
    form, distance = min(map(likeness.nearest, ("softness", "motion")), key=lambda each: each[1])
    return form if distance < _NEAR else Form("shake", (supports.extent(psf),), psf)


def estimate(scene: Scene, size: int | None) -> Estimate:
    """`size` bounds the PSF's."""
    point, largest = scene.picture.new_ones(1, 1), min(size or LARGEST, 2 * LARGEST) - 1 | 1
    if min(scene.picture.shape[2:]) < _LEAST_SIDE:
        reason = f"a picture needs {_LEAST_SIDE} pixels each way to show its blur"
        return Estimate(point, "no blur found", reason)
    if scene.picture.min() == scene.picture.max() or largest == 1:
        return Estimate(point, "no blur found")
    form = _defocus(scene, largest) or _simplest(search(scene, largest))
    if form.kind == "softness" and form.numbers[0] < _SHARP_SIGMA:
        return Estimate(point, "no blur found")
    psf = supports.cropped(form.psf, scene.room(largest))
    errors = judged(scene.view(psf.shape[-1]), psf)
    if form.kind != "defocus" and errors.restored > errors.blurred - 0.3:
        reason = f"the best guess, {form}, would add about as much error as it removes"
        return Estimate(psf[0, 0], f"{form}, in doubt", reason)
    return Estimate(psf[0, 0], str(form), caution=max(math.exp(errors.artefacts / 3), 1))
