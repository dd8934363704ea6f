"""The PSFs that the searches propose for a scene, each with its score."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

from torch import Tensor
from torch.nn import functional

from pnpd_torch.blind import fixed_supports, supports
from pnpd_torch.blind.alternation import CLIPPED
from pnpd_torch.blind.cartoons import outlined
from pnpd_torch.blind.defocus import find_rings
from pnpd_torch.blind.fixed_supports import Draft
from pnpd_torch.blind.forms import Form, Likeness
from pnpd_torch.blind.pages import Page, ink_of
from pnpd_torch.blind.regions import best_window
from pnpd_torch.blind.scores import Score, Scorer
from pnpd_torch.blind.search import JUDGED_EXTENT, LARGEST, RUIN, ZOOM, Finding, Scene, search
from pnpd_torch.blind.streaks import streaks

_RING_EVIDENCE, _RING_SHARE = 40, 0.27
# Any lens and any sensor leave a sharp picture this soft.
_SHARP_SIGMA = 0.85
# How far an estimate may be from a form. A hand that moves almost straight is not a straight line.
_NEAR = {"softness": 2.5, "defocus": 2.5, "motion": 1.2}
# A PSF that is near a form is still preferred if its misfit is this share of that's.
_FINER = 0.92
# Ranks this close are equal, and the earlier candidate stays.
_TIE = 0.05
# Taking a draft to full size seldom improves its score by more than this.
_IN_REACH = 0.35
# The ratio of a PSF's variances from which a line is tried, and not a disk.
_ELONGATED = 6
# A disk whose radius is below this share of a PSF's extent leaves out branches of that PSF.
_BRANCHED = 0.28
# The share of clipped pixels from which a picture has lights, and of a PSF's light in its core.
_LIGHTS, _CORE = 5e-4, 0.4
_STREAKS = 10
# On generated pages no wrong PSF scored below the first of these, nor a true one above the second.
_CLEAR_INK, _WEAK_INK = -0.3, -0.15
_FINEST_LAM = 3e-4
# The expected gains from which a PSF is used, and no other search has been seen to beat it.
_LEAST_GAIN, _GOOD_GAIN = 0.55, 0.75
_CLEAN_EDGES = 0.15
# With these weights in the rank, the best search was most often first on generated blur.
_WEIGHT_OF_WIDTH, _WEIGHT_OF_GAIN, _WEIGHT_FROM_AFAR = 0.3, 0.15, 2


class Candidate(NamedTuple):
    form: Form
    score: Score
    gain: float = math.inf
    """What the network expects, as in `Finding`. A form has that of the PSF it was fitted to."""
    artefacts: float = -math.inf
    source: str = ""
    """It is "streaks" or "page" for the searches that serve only those."""
    is_disputed: bool = False
    """Whether the test of a page's ink hardly prefers it to no blur."""

    @property
    def rank(self) -> float:
        """Less is better."""
        gain = min(max(self.gain, RUIN), 1)
        return self.score.total + _WEIGHT_OF_WIDTH * self.score.width - _WEIGHT_OF_GAIN * gain

    @property
    def is_confirmed(self) -> bool:
        """The network has seen few long blurs and doubts right ones, so it may only veto."""
        return self.score.evidence > 0 and self.gain > RUIN and not self.is_disputed

    @property
    def is_trusted(self) -> bool:
        return self.is_confirmed or self.gain >= _LEAST_GAIN

    @property
    def is_needless(self) -> bool:
        """The edge test takes streaks for sharp lines, so it has no say in their PSF."""
        return self.score.is_needless and self.source != "streaks"

    @property
    def is_mostly_core(self) -> bool:
        return bool(9 * functional.avg_pool2d(self.form.psf, 3, 1, 1).max() > _CORE)


def ringed_disk(scorer: Scorer, largest: int, insist: bool = False) -> Candidate | None:
    """A disk's dark rings leave no doubt about its radius. To `insist` is to take unclear ones."""
    picture, largest = scorer.scene.picture, min(largest, LARGEST)
    rings = find_rings(picture[0, 0][best_window(picture, 768)], max(largest / 2 - 1, 1))
    is_clear = rings.evidence > _RING_EVIDENCE and rings.share > _RING_SHARE and rings.roundness > 0
    if not (insist or (is_clear and rings.radius < largest / 2)):
        return None
    form = Form.of("defocus", (rings.radius,), picture)
    return Candidate(form, scorer(form.psf))


def from_afar(scene: Scene, level: int) -> Callable[[Tensor], float]:
    """The total score of a PSF in a copy of the scene that is smaller by ZOOM to this power.

    At full size the spot where the hand rested explains the spectrum nearly as well as the whole
    path, since the low frequencies are few.
    """
    scale = ZOOM**-level
    if (scorer := Scorer.of(scene.resized(scale))) is None:
        return lambda _: 0.0

    def total(psf: Tensor) -> float:
        size = math.ceil(supports.extent(psf) * scale) + 8 | 1
        return scorer(supports.zoomed(psf, scale, size)).total

    return total


def best_draft(
    scorer: Scorer, drafts: list[Draft], afar: Callable[[Tensor], float]
) -> tuple[Draft, float, float]:
    """With its totals at full size, where the finer drafts have an unfair lead, and from afar."""
    psfs = [draft.enlarged(draft.level) for draft in drafts]
    totals = [(d, scorer(psf).total, afar(psf)) for d, psf in zip(drafts, psfs, strict=True)]
    return min(totals, key=lambda each: each[1] + _WEIGHT_FROM_AFAR * each[2])


def _scored(scorer: Scorer, largest: int, found: Finding) -> Candidate:
    psf = supports.cropped(supports.centred(found.psf, largest), largest)
    form = Form("shake", (supports.extent(psf),), psf)
    return Candidate(form, scorer(psf), found.gain, found.artefacts)


def best_streak(scorer: Scorer, largest: int) -> Candidate | None:
    """Windows and letters repeat too, so it is trusted only if the spectrum confirms it."""
    if not (psfs := streaks(scorer.scene.picture, largest, _STREAKS)):
        return None
    found = _scored(scorer, largest, Finding(min(psfs, key=scorer.misfit), 0.0, 0.0))
    return found._replace(source="streaks")


def _searched(scorer: Scorer, largest: int) -> list[Candidate]:
    """The best first. A search is spared if one before it leaves no doubt."""
    scene, scored = scorer.scene, partial(_scored, scorer, largest)
    first = scored(search(scene, min(largest, LARGEST)))
    # The streaks of lights pass for sharp lines.
    has_lights = first.is_mostly_core and (scene.picture >= CLIPPED).float().mean() > _LIGHTS
    is_good = first.is_confirmed and first.gain > _GOOD_GAIN and first.score.edges < _CLEAN_EDGES
    if is_good and first.form.numbers[0] <= JUDGED_EXTENT and not has_lights:
        return [first]

    drafts = fixed_supports.drafts(scene, largest)
    afar = cache(from_afar(scene, drafts[0].level)) if drafts else lambda _: 0.0

    def order(each: Candidate) -> tuple[bool, float]:
        rank = each._replace(score=each.score._replace(edges=0)).rank if has_lights else each.rank
        return not each.is_trusted, rank + _WEIGHT_FROM_AFAR * afar(each.form.psf)

    found = [first]
    if drafts:
        draft, near, far = best_draft(scorer, drafts, afar)
        if has_lights or near < first.score.total + _IN_REACH or far < afar(first.form.psf):
            found.append(scored(fixed_supports.finished(scene, draft)))
    best, streak = min(found, key=order), best_streak(scorer, largest)
    if streak and streak.score.evidence > max(0, *(each.score.evidence for each in found)):
        return [streak, *sorted(found, key=order)]
    is_lost = not (best.is_trusted or first.is_mostly_core)
    if is_lost or (has_lights and best.is_mostly_core):
        found.append(scored(search(scene, min(largest, LARGEST), wary=True)))
    return sorted(found, key=order) + (
        [streak] if streak and (has_lights or streak.is_trusted) else []
    )


def shakes(scorer: Scorer, largest: int) -> list[Candidate]:
    """PSFs of any shape, the best first."""
    if largest < supports.LEAST_SIZE or (ink := ink_of(scorer.scene)) is None:
        return _searched(scorer, largest)
    page = Page(ink, largest)
    energy = page.test(psf := page.best_psf())
    own = _scored(scorer, largest, Finding(psf, -1.0, _LEAST_GAIN))
    score = own.score._replace(edges=energy)
    own = own._replace(score=score, source="page", is_disputed=energy > _WEAK_INK)
    if energy < _CLEAR_INK and own.is_confirmed:
        return [own]
    found = _searched(scorer, largest)
    return [own, *found] if energy < min(page.test(found[0].form.psf), -_TIE) else found


def polished(scorer: Scorer, largest: int, shake: Candidate) -> Candidate:
    """After one more round with the finest edges, if the tests prefer that."""
    if shake.source:
        return shake
    start = functional.pad(shake.form.psf, [2] * 4) + 1e-12
    psf = outlined(scorer.scene.view(start.shape[-1]), start, 1, _FINEST_LAM)
    found = Finding(supports.without_specks(psf), shake.artefacts, shake.gain)
    return min(shake, _scored(scorer, largest, found), key=lambda each: each.score.total)


def nearest_form(scorer: Scorer, shake: Candidate, kind: str) -> Candidate:
    """Of that kind. A Gaussian has no dark lines by which the spectrum could place it better."""
    form = Likeness(shake.form.psf).nearest(kind)[0]
    form = form if kind == "softness" else scorer.fitted(form)
    return shake._replace(form=form, score=scorer(form.psf))


def with_forms(scorer: Scorer, shake: Candidate) -> list[Candidate]:
    """The shake and the forms near it, the best first; nothing if it is about a point.

    A form of one or two numbers has none of an estimate's noise.
    """
    likeness = Likeness(shake.form.psf)
    bell, misfit = likeness.nearest("softness")
    # Haze and soft backgrounds add a faint skirt, which widens the bell and is no blur.
    if bell.numbers[0] < _SHARP_SIGMA + 0.1 * min(misfit, 1.5):
        return []
    fits = {"softness": (bell, misfit)} | {k: likeness.nearest(k) for k in ("defocus", "motion")}
    form, distance = min(fits.values(), key=lambda each: each[1])
    found = [shake]
    if distance < min(bell.numbers[0] * 1.2, _NEAR[form.kind]):
        near = shake._replace(form=form, score=scorer(form.psf))
        found = [shake, near] if shake.score.misfit < _FINER * near.score.misfit else [near, shake]
    (narrow, wide), extent = likeness.variances, shake.form.numbers[0]
    fitted = scorer.fitted(fits["motion" if wide > _ELONGATED * narrow else "defocus"][0])
    exact = shake._replace(form=fitted, score=scorer(fitted.psf))
    is_better = exact.score.total + _TIE < min(each.score.total for each in found)
    # A search often adds false branches to a disk, and the edge test, which it was fitted to,
    # prefers them. So the spectrum decides here.
    if len(found) == 1 and fitted.kind == "defocus" and fitted.numbers[0] < _BRANCHED * extent:
        is_better |= exact.score.evidence > max(shake.score.evidence - _TIE, 0)
    return [exact, *found] if is_better else [*found, exact]
