"""The PSFs that the searches propose for a scene, each with its score."""

import math
from typing import NamedTuple

from torch.nn import functional

from pnpd_torch.blind import fixed_supports, supports
from pnpd_torch.blind.alternation import CLIPPED
from pnpd_torch.blind.defocus import find_rings
from pnpd_torch.blind.fixed_supports import Draft
from pnpd_torch.blind.forms import Form, Likeness
from pnpd_torch.blind.regions import best_window
from pnpd_torch.blind.scores import Score, Scorer
from pnpd_torch.blind.search import JUDGED_EXTENT, LARGEST, RUIN, ZOOM, Finding, search

_RING_EVIDENCE, _RING_SHARE = 40, 0.27
# Any lens and any sensor leave a sharp picture this soft.
_SHARP_SIGMA = 0.85
# How far an estimate may be from a form. A hand that moves almost straight is not a straight line.
_NEAR = {"softness": 2.5, "defocus": 2.5, "motion": 1.2}
# A PSF that is near a form is still preferred if its misfit of the detail is this share of that's.
_FINER = 0.85
# Scores this close are equal, and the earlier candidate stays.
_TIE = 0.01
# Taking a draft to full size seldom improves its score by more than this.
_IN_REACH = 0.08
# The ratio of a PSF's variances from which a line is tried, and not a disk.
_ELONGATED = 6
# The share of clipped pixels from which a picture has lamps, and of a PSF's light in its core.
_LAMPS, _CORE = 5e-4, 0.4
# The gains at which the judge trusts a PSF, and at which no other search has been seen to beat it.
_LEAST_GAIN, _GOOD_GAIN = 0.55, 0.75


class Candidate(NamedTuple):
    form: Form
    score: Score
    gain: float = math.inf
    """The judge's, as in `Finding`. A form has that of the estimate it was fitted to."""
    artefacts: float = -math.inf

    @property
    def is_trusted(self) -> bool:
        """The judge has seen few long blurs and doubts right ones, so the tests can overrule it."""
        return self.gain >= _LEAST_GAIN or (self.gain > RUIN and self.score.is_convincing)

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


def best_draft(scorer: Scorer, drafts: list[Draft]) -> Draft:
    """At full size the finer drafts have an unfair lead, so the coarsest scale counts as well."""
    top = max(draft.level for draft in drafts)
    scorers = {top: Scorer.of(scorer.scene.resized(ZOOM**-top)), 0: scorer}

    def total(draft: Draft) -> float:
        return sum(
            s(draft.enlarged(draft.level - level)).total for level, s in scorers.items() if s
        )

    return min(drafts, key=total)


def shakes(scorer: Scorer, largest: int) -> list[Candidate]:
    """PSFs of any shape, the best first. A search is spared if one before it leaves no doubt."""
    scene = scorer.scene

    def scored(found: Finding) -> Candidate:
        psf = supports.cropped(supports.centred(found.psf, largest), largest)
        form = Form("shake", (supports.extent(psf),), psf)
        return Candidate(form, scorer(psf), found.gain, found.artefacts)

    first = scored(search(scene, min(largest, LARGEST)))
    # The streaks of lamps pass for sharp lines.
    has_streaks = first.is_mostly_core and (scene.picture >= CLIPPED).float().mean() > _LAMPS
    is_good = first.gain > _GOOD_GAIN and first.score.is_clean
    if is_good and first.form.numbers[0] <= JUDGED_EXTENT and not has_streaks:
        return [first]

    def rank(each: Candidate) -> tuple[bool, bool, float]:
        """Only convincing tests displace a first PSF that is trusted. Streaks fool the edges."""
        may_lead = each is first or has_streaks or each.score.is_convincing or not first.is_trusted
        score = each.score.misfit if has_streaks else each.score.total
        return not each.is_trusted, not may_lead, score - _TIE * (each is first)

    found = [first]
    if drafts := fixed_supports.drafts(scene, largest):
        draft = best_draft(scorer, drafts)
        if has_streaks or scorer(draft.enlarged(draft.level)).total < first.score.total + _IN_REACH:
            found.append(scored(fixed_supports.finished(scene, draft)))
    best = min(found, key=rank)
    is_lost = not (best.is_trusted or first.is_mostly_core)
    if is_lost or (has_streaks and best.is_mostly_core):
        found.append(scored(search(scene, min(largest, LARGEST), wary=True)))
    return sorted(found, key=rank)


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
        found = [shake, near] if shake.score.detail < _FINER * near.score.detail else [near, shake]
    narrow, wide = likeness.variances
    fitted = scorer.fitted(fits["motion" if wide > _ELONGATED * narrow else "defocus"][0])
    exact = shake._replace(form=fitted, score=scorer(fitted.psf))
    is_better = exact.score.total + _TIE < min(each.score.total for each in found)
    return [exact, *found] if is_better else [*found, exact]
