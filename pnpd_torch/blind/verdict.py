"""The estimate of a scene's blur: its kind, and how far it can be trusted."""

import math
from typing import NamedTuple

from torch import Tensor
from torch.nn import functional

from pnpd_torch.blind import supports
from pnpd_torch.blind.alternation import CLIPPED
from pnpd_torch.blind.crispness import crispness
from pnpd_torch.blind.defocus import find_rings
from pnpd_torch.blind.forms import Form, Likeness
from pnpd_torch.blind.regions import best_window
from pnpd_torch.blind.search import LARGEST, Finding, Scene, search

_LEAST_SIDE = 48
_RING_EVIDENCE, _RING_SHARE = 40, 0.27
# Any lens and any sensor leave a sharp picture this soft.
_SHARP_SIGMA = 0.85
# How far an estimate may be from a form. A hand that moves almost straight is not a straight line.
_NEAR = {"softness": 2.5, "defocus": 2.5, "motion": 1.2}
_LEAST_GAIN = 0.55
# The share of clipped pixels from which a picture has lamps, and of a PSF's light in its core.
_LAMPS, _CORE = 5e-4, 0.4
# Generated blurs leave edges of up to 0.55. Above the first of these the arms of a PSF are lines
# of the scene, and above the second any blur is that of a background.
_CRISP, _SURELY_CRISP = 0.6, 0.66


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


def _defocus(scene: Scene, largest: int) -> Form | None:
    """A disk's dark rings leave no doubt about its radius."""
    window = scene.picture[0, 0][best_window(scene.picture, 768)]
    rings = find_rings(window, max(largest / 2 - 1, 1))
    is_clear = rings.evidence > _RING_EVIDENCE and rings.share > _RING_SHARE and rings.roundness > 0
    fits = rings.radius < largest / 2
    return Form.of("defocus", (rings.radius,), scene.picture) if is_clear and fits else None


def _is_mostly_core(psf: Tensor) -> bool:
    return bool(9 * functional.avg_pool2d(psf, 3, 1, 1).max() > _CORE)


def _best_finding(scene: Scene, largest: int) -> Finding:
    """A second search follows one that got lost, or that may have taken streaks for sharp lines."""
    first = search(scene, largest)
    if first.gain < _LEAST_GAIN and not _is_mostly_core(first.psf):
        return max(first, search(scene, largest, wary=True), key=lambda each: each.gain)
    if _is_mostly_core(first.psf) and (scene.picture >= CLIPPED).float().mean() > _LAMPS:
        second = search(scene, largest, wary=True)
        if second.gain >= _LEAST_GAIN and not _is_mostly_core(second.psf):
            return second
    return first


def _simplest(psf: Tensor) -> Form | None:
    """A form of one or two numbers has none of an estimate's noise. A sharp picture has none."""
    likeness = Likeness(psf)
    bell, misfit = likeness.nearest("softness")
    # Haze and soft backgrounds add a faint skirt, which widens the bell and is no blur.
    if bell.numbers[0] < _SHARP_SIGMA + 0.1 * min(misfit, 1.5):
        return None
    fits = [(bell, misfit), likeness.nearest("defocus"), likeness.nearest("motion")]
    form, distance = min(fits, key=lambda each: each[1])
    is_near = distance < min(bell.numbers[0] * 1.2, _NEAR[form.kind])
    return form if is_near else Form("shake", (supports.extent(psf),), psf)


def estimate(scene: Scene, size: int | None) -> Estimate:
    """`size` bounds the PSF's."""
    sharp = Estimate(scene.picture.new_ones(1, 1), "no blur found")
    largest = scene.room(min(size or LARGEST, 2 * LARGEST))
    if min(scene.picture.shape[2:]) < _LEAST_SIDE:
        return sharp._replace(
            doubt=f"a picture needs {_LEAST_SIDE} pixels each way to show its blur"
        )
    if scene.picture.min() == scene.picture.max() or largest == 1:
        return sharp
    gaps = scene.missing
    edges = crispness(scene.picture if gaps is None else scene.picture.masked_fill(gaps, 1))
    if edges > _SURELY_CRISP:
        return sharp
    if disk := _defocus(scene, largest):
        return Estimate(supports.cropped(disk.psf, largest)[0, 0], str(disk))
    found = _best_finding(scene, largest)
    if edges > _CRISP and _is_mostly_core(found.psf):
        return sharp
    if (form := _simplest(supports.centred(found.psf, largest))) is None:
        return sharp
    psf = supports.cropped(form.psf, largest)[0, 0]
    if found.gain < _LEAST_GAIN:
        reason = f"the best guess, {form}, would add about as much error as it removes"
        return Estimate(psf, f"{form}, in doubt", reason)
    return Estimate(psf, str(form), caution=max(math.exp((found.artefacts + 1) / 3), 1))
